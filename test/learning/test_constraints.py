"""Each kind of task gives its constraints, and a rollout then meets them."""

import numpy as np
import pytest
from support.synthetic import (
    SPOT,
    TIP,
    any_turn,
    board,
    demonstration,
    goal_types,
    motion,
    observed,
    scene,
    start_near,
    tipping,
    tool,
    touching,
)

import kvil_ros as kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, rotation_from, transform

seeds = pytest.mark.parametrize("seed", range(3))


def final(skill, seed=0):
    return kvil.rollout(skill, scene(seed)).points["tool"][-1]


def spots(rng, count):
    """Evenly over the middle of the board."""
    order = np.arange(count)
    return (0.09 * np.sqrt((order + 0.5) / count) * [np.cos(2.4 * order), np.sin(2.4 * order)]).T + rng.normal(
        0, 0.005, (count, 2)
    )


@seeds
@pytest.mark.parametrize("count", [2, 4, 11])
def test_a_pivot_alone(seed, count):
    skill = kvil.learn(touching(seed, count))
    assert goal_types(skill) == ["p2p"] and len(skill.summary()["constraints"]) == 1
    assert lengths(final(skill)[TIP] - SPOT) < (0.012 if count == 2 else 0.004)


@seeds
@pytest.mark.parametrize(("count", "second"), [(3, "p2P"), (5, "p2P"), (11, "p2c")])
def test_tipping_about_one_axis(seed, count, second):
    skill = kvil.learn(tipping(seed, count))
    assert goal_types(skill) == ["p2p", second]
    np.testing.assert_allclose(final(skill)[:, 1], tool()[:, 1] + SPOT[1], atol=0.008)


@seeds
def test_a_hinge_takes_two_points(seed):
    rng = np.random.default_rng(seed)
    door = board() - board()[:, 0].min() * np.eye(3)[0]
    door[:20] = np.outer(np.linspace(-0.12, 0.12, 20), [0, 1, 0])
    shown = [demonstration(rng, rotation_from([0, angle, 0]), SPOT, slave=door) for angle in (-0.3, -0.7, -1.1, -1.4)]
    assert goal_types(kvil.learn(shown)) == ["p2p", "p2p"]


@seeds
@pytest.mark.parametrize("count", [4, 6])
def test_a_line_alone(seed, count):
    rng = np.random.default_rng(seed)
    skill = kvil.learn([demonstration(rng, any_turn(rng), SPOT + (0, y, 0)) for y in np.linspace(-0.08, 0.08, count)])
    assert goal_types(skill) == ["p2l"]
    assert lengths((final(skill)[TIP] - SPOT)[::2]) < 0.005


@seeds
@pytest.mark.parametrize("count", [5, 8, 12])
def test_a_plane_alone(seed, count):
    rng = np.random.default_rng(seed)
    skill = kvil.learn([demonstration(rng, any_turn(rng), np.r_[xy, 0.02]) for xy in spots(rng, count)])
    assert goal_types(skill) == ["p2P"]
    tip = final(skill)[TIP]
    assert abs(tip[2] - 0.02) < 0.006 and lengths(tip[:2]) < 0.09


@seeds
def test_standing_anywhere_on_a_plane_takes_three(seed):
    rng = np.random.default_rng(seed)
    shown = [demonstration(rng, rotation_from([0, 0, rng.uniform(-1, 1)]), np.r_[xy, 0.02]) for xy in spots(rng, 6)]
    skill = kvil.learn(shown)
    assert goal_types(skill) == ["p2P"] * 3
    np.testing.assert_allclose(final(skill)[:, 2], tool()[:, 2] + 0.02, atol=0.005)


@seeds
def test_a_curve_alone(seed):
    rng = np.random.default_rng(seed)
    rim = [np.array([0.09 * np.cos(a), 0.09 * np.sin(a), 0.02]) for a in np.linspace(-1.3, 1.3, 12)]
    skill = kvil.learn([demonstration(rng, any_turn(rng), place) for place in rim])
    assert goal_types(skill) == ["p2c"]
    tip = final(skill)[TIP]
    assert np.hypot(lengths(tip[:2]) - 0.09, tip[2] - 0.02) < 0.005


@seeds
def test_a_curved_surface(seed):
    rng = np.random.default_rng(seed)

    def dome(xy):
        return np.r_[xy, 0.09 - 7 * xy @ xy]

    skill = kvil.learn([demonstration(rng, any_turn(rng), dome(xy)) for xy in spots(rng, 16)])
    assert goal_types(skill) == ["p2S"]
    tip = final(skill)[TIP]
    assert lengths(tip - dome(tip[:2])) < 0.005


@seeds
def test_via_points_are_kept_in_order_and_passed(seed):
    via = [SPOT + (-0.1, 0.08, 0.16), SPOT + (0, 0, 0.09)]
    shown = touching(seed, 4, via=via[1:], frames=100)
    skill = kvil.learn(shown)
    phases = [constraint["phase"] for constraint in skill.summary()["constraints"]]
    assert len(phases) == 2 and 0.3 < phases[0] < 0.9 and phases[1] == 1
    tip = kvil.rollout(skill, scene(seed)).points["tool"][:, TIP]
    assert lengths(tip[tip[:, 2] < 0.09][:, :2] - SPOT[:2]).max() < 0.006  # straight down

    tip = kvil.rollout(kvil.learn(touching(seed, 5, via=via, frames=150)), scene(seed)).points["tool"][:, TIP]
    misses = lengths(tip[:, None] - np.array(via))
    assert misses.min(0).max() < 0.012 and np.diff(misses.argmin(0)) > 0


@pytest.mark.parametrize(("count", "slide", "expected"), [(1, 0, ["p2p", "p2p"]), (4, 0, ["p2p"]), (5, 0.07, ["p2l"])])
def test_two_dimensions(count, slide, expected):
    rng, shown = np.random.default_rng(0), []
    wall, pointer = board()[:, :2] * (1, 0.3) - (0, 0.05), tool()[:, ::2]

    def tracks(poses):
        moving = transform(poses, np.c_[pointer, 0 * pointer[:, 0]])[..., :2]
        return {"wall": wall + 0 * moving, "pointer": moving}

    for along, angle in zip(np.linspace(-slide, slide, count), rng.permutation(np.linspace(-0.6, 0.6, count))):
        poses = motion(
            [pose_from(None, (*rng.uniform(0.1, 0.3, 2), 0)), pose_from(rotation_from([0, 0, angle]), (along, 0, 0))],
            60,
        )
        view = rotation_from([0, 0, rng.uniform(-3, 3)])[:2, :2]
        shown.append(
            kvil.Tracks(
                np.arange(60) / 30, {k: p @ view + rng.normal(0, 0.001, p.shape) for k, p in tracks(poses).items()}
            )
        )
    skill = kvil.learn(shown)
    assert goal_types(skill) == expected
    end = kvil.rollout(skill, kvil.Tracks(np.zeros(1), tracks(pose_from(None, [(0.2, 0.25, 0)])))).points["pointer"][-1]
    assert end.shape == (300, 2) and abs(end[TIP, 1]) < 0.004 and abs(end[TIP, 0]) < 0.004 + slide


def test_two_slaves_in_turn_and_a_bystander():
    rng, shown, other = np.random.default_rng(0), [], SPOT + (-0.12, -0.08, 0)
    for angle in np.linspace(-0.6, 0.6, 4):
        goals = pose_from(any_turn(rng), SPOT), pose_from(rotation_from([0, angle, 0]), other)
        late, early = (start_near(rng, goal) for goal in goals)
        objects = {
            "late": transform(motion([late, late, goals[0]], 90), tool()),
            "early": transform(motion([early, goals[1], goals[1]], 90), tool()),
        }
        shown.append(
            observed(
                rng, {"jar": 0 * objects["late"] + tool() + 0.7} | objects | {"board": 0 * objects["late"] + board()}
            )
        )
    skill = kvil.learn(shown)
    assert skill.master == "board"
    assert [(c["object"], c["type"]) for c in skill.summary()["constraints"]] == [
        ("early", "p2p"),
        ("early", "p2P"),
        ("late", "p2p"),
    ]
    end = kvil.rollout(
        skill,
        kvil.Tracks(
            np.zeros(1), {"board": board()[None], "early": scene(1).points["tool"], "late": scene(2).points["tool"]}
        ),
    )
    assert lengths(end.points["late"][-1, TIP] - SPOT) < 0.004 and lengths(end.points["early"][-1, TIP] - other) < 0.004


def test_a_master_that_moves_too():
    rng, shown = np.random.default_rng(0), []
    for _ in range(4):
        carried = motion(
            [np.eye(4), pose_from(rotation_from(rng.normal(0, 0.15, 3)), rng.normal(0, 0.04, 3))], 80, idle=0
        )
        goal = pose_from(any_turn(rng), SPOT)
        shown.append(
            observed(
                rng,
                {
                    "tool": transform(carried @ motion([start_near(rng, goal), goal], 80), tool()),
                    "board": transform(carried, board()),
                },
            )
        )
    skill = kvil.learn(shown)
    assert skill.master == "board" and goal_types(skill) == ["p2p"]
    assert lengths(final(skill)[TIP] - SPOT) < 0.004


@pytest.mark.parametrize(
    ("task", "count", "expected"),
    [
        ("press", 4, ["p2p"]),
        ("fetch", 3, ["p2p"]),
        ("pour", 1, ["p2p"] * 3),
        ("pour", 4, ["p2p", "p2P"]),
        ("pour", 11, ["p2p", "p2c"]),
        ("hang", 3, ["p2p"]),
        ("insert", 3, ["p2p", "p2l"]),
        ("sweep", 3, ["p2l", "p2l"]),
    ],
)
def test_the_papers_tasks(true_skill, task, count, expected):
    assert goal_types(true_skill(task, count)) == expected
