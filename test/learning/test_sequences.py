"""Tasks of several objects and of two hands, judged by what the dry run does."""

import logging

import numpy as np
import pytest
from support.furniture import Show, X, Y, at, block, chest_and, cuboid, drawer, shares, stowing, tube, turned_about
from support.synthetic import tool

import kvil_ros as kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, rotation_from, rotation_vector_of, transform
from kvil_ros.planning.admission import beyond_one_arm
from kvil_ros.skill.file import skill_from_bytes, skill_to_bytes

TALL = (0.25, 0.42)  # the width and the height of a chest
INSIDE = np.array([0, 0.08, TALL[1] - 0.09])


def learned(shown):
    skill = skill_from_bytes(skill_to_bytes(kvil.learn(shown)))
    assert not skill.doubts and not skill.left_out, skill.advice
    return skill


def places(skill, show):
    """(T, 3) by name."""
    return {name: poses[:, :3, 3] for name, poses in show.poses_in(kvil.rollout(skill, show.scene())).items()}


def order_of(skill):
    return [(step["object"], step["master"]) for step in skill.summary()["sequence"]]


def blocks(rng, scales):
    sides = dict(zip("abc", np.multiply((0.07, 0.055, 0.04), scales)))
    starts = {
        name: at(0.25, y + rng.uniform(-0.05, 0.05), 0, rng.uniform(-0.5, 0.5))
        for name, y in (("b", 0.15), ("c", -0.15))
    }
    return Show(rng, {name: block(side) for name, side in sides.items()}, **starts), 0.9 * sides["a"], 0.9 * sides["b"]


@pytest.fixture(scope="module")
def stacking():
    rng = np.random.default_rng(0)
    shown = [blocks(rng, rng.uniform(0.93, 1.07, 3)) for _ in range(3)]
    return learned([show.put("b", at(z=a)).put("c", at(z=a + b)).tracks() for show, a, b in shown])


def test_a_block_is_put_on_one_that_an_earlier_step_has_moved(stacking):
    assert order_of(stacking) == [("b", "a"), ("c", "b")] and not beyond_one_arm(stacking)
    show, a, b = blocks(np.random.default_rng(1), (1.3, 0.75, 1.25))
    poses = show.poses_in(kvil.rollout(stacking, show.scene()))
    for name, height in (("b", a), ("c", a + b)):
        assert abs(poses[name][-1, 2, 3] - height) < 0.003 and lengths(poses[name][-1, :2, 3]) < 0.008
        assert lengths(rotation_vector_of(poses[name][-1])) < 0.05 and poses[name][:, 2, 3].min() > -0.002


def test_a_step_that_is_done_already_is_skipped(stacking, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("kvil_ros"), "propagate", True)
    show, a, b = blocks(np.random.default_rng(1), (1, 1, 1))
    moved = places(stacking, show.put("b", at(z=a), miss=0))
    assert np.ptp(moved["b"], axis=0).max() < 1e-6 and moved["c"][-1, 2] == pytest.approx(a + b, abs=0.003)
    assert "done already, and skipped: Bring" in caplog.text


def test_steps_may_come_in_any_order_where_the_demonstrations_differ():
    rng, shown = np.random.default_rng(0), []
    for order in ("bc", "cb", "bc"):
        show = blocks(rng, (3, 1, 1))[0]
        for name in order:
            show.put(name, at(0, 0.06 if name == "b" else -0.06, 0.189))
        shown.append(show.tracks())
    assert order_of(learned(shown)) == [("b", "a"), ("c", "a")]


@pytest.fixture(scope="module")
def stow():
    return learned(stowing(0))


def tall_chest(**starts):
    return Show(None, chest_and(None, drawer, TALL, toy=block(0.05)), **starts)


@pytest.mark.parametrize("begins", [0.0, 0.1, 0.22])
def test_a_toy_is_put_into_a_drawer_and_rides_in_it(stow, begins):
    assert order_of(stow) == [("drawer", "chest"), ("toy", "drawer"), ("drawer", "chest")]
    assert stow.steps()[-1].startswith("Push the drawer in") and stow.steps()[-1].endswith("The toy goes along.")
    moved = places(stow, tall_chest(toy=at(0.1, -0.45), drawer=at(y=-begins)))
    arrives = (lengths(moved["toy"] - moved["drawer"] - INSIDE) < 0.015).argmax()
    assert -moved["drawer"][arrives, 1] == pytest.approx(max(begins, 0.2), abs=0.012)
    assert lengths(moved["drawer"][-1]) < 0.003 and lengths(moved["toy"][-1] - INSIDE) < 0.01


def test_a_task_that_is_done_moves_nothing(stow):
    assert len(kvil.rollout(stow, tall_chest(toy=at(*INSIDE)).scene()).time) == 1


def test_a_toy_that_is_hidden_in_the_shut_drawer_still_rides():
    shown = stowing(1)
    for tracks in shown:
        tracks.points["toy"][-40:] = np.nan
    assert kvil.learn(shown).summary()["sequence"][-1]["riders"] == ["toy"]


def test_what_is_taken_out_is_put_on_the_table_and_not_at_the_drawers_height():
    rng, shown = np.random.default_rng(0), []
    for _ in range(4):
        shapes = chest_and(rng, drawer, toy=block(0.04))
        show = Show(rng, shapes, toy=at(0, 0.08, shapes["drawer"][:, 2].min())).slide("drawer", -0.2 * Y, ["toy"])
        shown.append(show.put("toy", at(0, -0.35), miss=0.01).slide("drawer", 0.2 * Y).tracks())
    toy = places(learned(shown), tall_chest(toy=at(*INSIDE)))["toy"]
    assert abs(toy[-1, 2]) < 0.005 and toy[(toy[:, 2] > INSIDE[2] + 0.01).argmax(), 1] < -0.1


def test_a_tray_carries_what_was_put_on_it():
    rng, shapes = (
        np.random.default_rng(0),
        {"tray": cuboid((-0.1, -0.08, 0), (0.1, 0.08, 0.02), 7), "cube": block(0.04)},
    )
    shown = [Show(rng, shapes, cube=at(x, 0.25)).put("cube", at(z=0.02)) for x in (-0.1, 0.0, 0.1)]
    skill = learned([show.put("tray", at(0.3), ["cube"]).tracks() for show in shown])
    assert skill.steps()[-1].startswith("Move the tray 30 cm from where it was")
    moved = places(skill, Show(None, shapes, tray=at(0, -0.1), cube=at(0.05, 0.2)))
    np.testing.assert_allclose([moved["tray"][-1], moved["cube"][-1]], [(0.3, -0.1, 0), (0.3, -0.1, 0.02)], atol=0.005)


def test_a_thing_that_is_swept_along_for_a_while_is_doubted():
    rng, shown = np.random.default_rng(0), []
    shapes = {"bin": block(0.15) - 0.4 * X, "brush": block(0.1), "crumb": block(0.03)}
    for y in (-0.1, 0.0, 0.1):
        show = Show(rng, shapes, brush=at(0.4, y)).put("brush", at(0.08)).slide("brush", -0.25 * X, ["crumb"])
        shown.append(show.tracks())
    assert any("pushed or scooped up" in doubt for doubt in kvil.learn(shown).doubts)


CUP, JUG, OVER = tube(0.04, 0.09), tool(150), np.array([0.02, 0, 0.11])


def pouring_in_the_air(rng, lifted):
    """The jug's tip stays over the cup, which is held where `lifted` says, while the jug is tipped."""
    show = Show(rng, {"cup": CUP, "jug": JUG}, jug=at(rng.uniform(0.35, 0.45), rng.uniform(-0.1, 0.1)))
    meet = {"cup": show.way("cup", lifted), "jug": show.way("jug", at(*transform(lifted, OVER)), 1.8)}
    tipping = turned_about(transform(lifted, OVER), np.outer(shares(1.2), rng.uniform(0.9, 1.3) * Y)) @ meet["jug"][-1]
    return show.then(**meet).then(jug=tipping).then(jug=tipping[::-1]).then(**{k: way[::-1] for k, way in meet.items()})


def test_two_hands_keep_time_and_one_arm_refuses():
    rng = np.random.default_rng(0)
    lifts = [pose_from(rotation_from(0.3 * Y), rng.normal((0.08, 0, 0.15), 0.025)) for _ in range(4)]
    skill = learned([pouring_in_the_air(rng, lifted).tracks() for lifted in lifts])
    assert [(step["object"], step["second_hand"]) for step in skill.summary()["sequence"]] == [
        ("cup", False),
        ("jug", True),
    ]
    show = Show(None, {"cup": CUP, "jug": JUG}, jug=at(0.5, 0.1))
    cup, jug = show.poses_in(kvil.rollout(skill, show.scene())).values()
    pouring = jug[:, 2, 2] < np.cos(0.4)
    assert pouring.sum() > 10 and lengths((invert(cup) @ jug)[pouring, :3, 3] - OVER).max() < 0.012
    assert cup[pouring, 2, 3].min() > 0.1 and np.allclose(rotation_vector_of(cup[pouring]), 0.3 * Y, atol=0.05)
    assert (
        (lengths(np.diff(cup[:, :3, 3], axis=0)) > 1e-3) & (lengths(np.diff(jug[:, :3, 3], axis=0)) > 1e-3)
    ).sum() > 20
    np.testing.assert_allclose([cup[-1], jug[-1]], [np.eye(4), at(0.5, 0.1)], atol=0.005)
    assert beyond_one_arm(skill, "jug") == "it needs two arms: one hand moves the cup while the other moves the jug"


def test_a_second_hand_that_only_holds_the_target_needs_no_second_arm():
    rng = np.random.default_rng(0)
    skill = learned([pouring_in_the_air(rng, at(*rng.normal(0, 0.015, 3))).tracks() for _ in range(4)])
    assert order_of(skill) == [("jug", "cup")] and not beyond_one_arm(skill)


def test_what_one_hand_takes_from_the_other_and_puts_down_elsewhere_is_doubted():
    rng, shown = np.random.default_rng(0), []
    for _ in range(3):
        show = Show(rng, {"jar": tube(0.05, 0.12), "cap": block(0.04)}, cap=at(z=0.12))
        show.then(["cap"], jar=show.way("jar", at(*rng.normal((0.05, 0, 0.15), 0.005)))).put("cap", at(0.3, 0.1))
        shown.append(show.then(jar=show.way("jar", at())).tracks())
    assert any("two hands' steps cannot represent" in doubt for doubt in kvil.learn(shown).doubts)
