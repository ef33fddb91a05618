"""The order in which grasps are tried with the variants of a skill."""

from itertools import islice

from kvil_ros.planning.options import Variant, search_order


def order(costs, variants, can_take=lambda index: True, rules_out=lambda variant: False):
    return search_order({variant: list(range(len(costs))) for variant in variants}, costs, can_take, rules_out)


def test_grasps_that_are_about_as_good_take_turns():
    tried = islice(order([0.07 + 0.001 * n for n in range(30)], [Variant() for _ in range(7)]), 15)
    assert [index for _, index in tried] == list(range(15))


def test_much_better_grasps_are_tried_with_every_variant_before_the_others():
    tried = islice(order([0.05] * 3 + [0.3] * 10, [Variant() for _ in range(7)]), 21)
    assert [index for _, index in tried] == [0, 1, 2] * 7


def test_each_pair_comes_once_unless_its_grasp_or_its_variant_is_hopeless():
    good, hopeless = Variant(), Variant()
    tried = list(order([0.1] * 8, [hopeless, good], lambda index: index != 2, lambda variant: variant is hopeless))
    assert tried == [(good, index) for index in (0, 1, 3, 4, 5, 6, 7)]
