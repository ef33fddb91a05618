"""Tasks as people show them, judged by what the dry run does."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support.people import (
    BOARD,
    OVER,
    TOOL,
    Performance,
    circle,
    on_the_table,
    pose,
    poses_of,
    pours,
    scene,
    tilts_of,
)
from support.synthetic import TIP, observed

import kvil_ros as kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, rotation_from, transform
from kvil_ros.planning.admission import beyond_one_arm
from kvil_ros.skill.file import skill_from_bytes, skill_to_bytes

seeds = pytest.mark.parametrize("seed", range(3))
START = pose((0.35, -0.3, 0), 0, 0.9)
JAR = BOARD * (0.3, 0.4, 2) + (-0.1, 0.45, 0.05)


def learned(shown):
    """Through its file, and sure of itself."""
    skill = skill_from_bytes(skill_to_bytes(kvil.learn(shown)))
    assert not skill.doubts and not skill.left_out, skill.advice
    return skill


def verbs(skill):
    return [step.split()[0] for step in skill.steps()]


def seconds_where(rollout, flags):
    return np.diff(rollout.time)[flags[1:]].sum()


@pytest.mark.parametrize(("seed", "tilts"), [(0, (1.0, 1.2, 1.4, 1.6)), (1, (1.1, 1.3, 1.5)), (2, (1.3,))])
def test_a_pour_is_carried_level_tipped_in_place_and_put_back(seed, tilts):
    skill = learned(pours(seed, tilts, seconds=2.5))
    assert verbs(skill) == ["Bring", "Turn", "Stay", "Turn", "Put"] and "level" in skill.steps()[0]
    assert [c["role"] for c in skill.summary()["constraints"] if c["phase"] == 1] == ["back"]

    shape = TOOL * (1.15 if len(tilts) > 1 else 1)
    rollout = kvil.rollout(skill, scene(START, shape))
    poses, misses = poses_of(rollout, shape), lengths(rollout.points["tool"][:, TIP] - OVER)
    tilt = tilts_of(poses)
    assert tilt.max() == pytest.approx(1.3, abs=0.1)
    assert misses[tilt > 0.3].max() < 0.012 and tilt[misses > 0.04].max() < 0.05
    assert 2.4 < seconds_where(rollout, tilt > tilt.max() - 0.02) < 3.6
    np.testing.assert_allclose(poses[-1], START, atol=0.003)
    assert poses[:, 2, 3].min() > -0.003


@seeds
def test_a_full_cup_stays_level_until_it_is_there(seed):
    """It is tipped about no one point, and the recording ends there."""
    rng, shown = np.random.default_rng(seed), []
    for _ in range(4):
        above = pose(OVER + (0.05, 0, 0.08))
        shown.append(Performance(on_the_table(rng)).carry(above).to(pose(OVER, 1.0), 1.5).tracks(rng))
    rollout = kvil.rollout(learned(shown), scene(START))
    tilt, misses = tilts_of(poses_of(rollout)), lengths(rollout.points["tool"][:, TIP] - OVER)
    assert tilt[misses > 0.17].max() < 0.06 and tilt[-1] == pytest.approx(1.0, abs=0.03) and misses[-1] < 0.004


@seeds
def test_one_long_take_counts_as_several(seed):
    rng = np.random.default_rng(seed)
    performance = Performance(on_the_table(rng))
    for tilt in (0.7, 1.8, 1.1, 1.4):
        performance.pour(OVER, tilt).carry(on_the_table(rng)).wait(rng.uniform(0.3, 2))
    skill = learned([performance.tracks(rng)])
    goal = skill.goal_of("tool")
    assert [c.type for c in goal.constraints] == ["p2p", "p2P"] and len(goal.shown) == 4 and verbs(skill)[-1] == "Put"


def test_a_series_that_ends_at_the_goal_is_not_put_back():
    rng = np.random.default_rng(0)
    performance = Performance(on_the_table(rng))
    for heading in (0.0, 0.4, -0.4):
        performance.carry(pose(OVER, 0, heading)).wait(1).carry(on_the_table(rng)).wait(1)
    skill = learned([performance.carry(pose(OVER, 0, 0.2)).tracks(rng)])
    assert verbs(skill) == ["Bring"] and len(skill.goal_of("tool").shown) == 4
    assert lengths(kvil.rollout(skill, scene(START)).points["tool"][-1, TIP] - OVER) < 0.004


def test_the_majority_decides_about_the_way_back():
    rng = np.random.default_rng(0)
    halves = [Performance(on_the_table(rng)).carry(pose(OVER)).to(pose(OVER, t)).tracks(rng) for t in (1.1, 1.3, 1.5)]
    skill = kvil.learn([*pours(0)[:3], replace(halves[0], name="cut off")])
    assert list(skill.left_out) == ["cut off"] and verbs(skill)[-1] == "Put"
    skill = learned([*halves, pours(0)[0]])
    assert verbs(skill) == ["Bring", "Turn"] and any("not put back" in line for line in skill.advice)


def test_what_is_put_down_anywhere_goes_back_to_its_own_place():
    rng = np.random.default_rng(0)
    ends = [pose((-0.5, y, 0), 0, y) for y in (-0.3, 0.1, 0.3)]
    shown = [Performance(on_the_table(rng)).pour(OVER, 1.3).carry(end).tracks(rng) for end in ends]
    skill = kvil.learn(shown)
    assert not skill.doubts
    poses = poses_of(kvil.rollout(skill, scene(START)))
    np.testing.assert_allclose(poses[-1], START, atol=0.003)


def test_a_wait_on_the_way_is_kept_and_a_hesitation_is_not():
    rng, above = np.random.default_rng(0), pose(OVER + (0.06, 0, 0.08))

    def shown(place):
        return Performance(on_the_table(rng)).carry(place()).wait(2).to(pose(OVER), 1).tracks(rng)

    assert verbs(learned([shown(lambda: above) for _ in range(4)])) == ["Bring", "Stay", "Bring"]
    anywhere = [shown(lambda: pose_from(None, rng.uniform(0, 0.1, 3)) @ above) for _ in range(4)]
    assert verbs(learned(anywhere)) == ["Bring"]


def stirs(seed, counts=(3.6, 4.0, 4.4, 6.0)):
    rng, shown = np.random.default_rng(seed), []
    for count, tilt in zip(counts, (0.1, 0.3, 0.2, 0.4)):
        first = rng.uniform(0, 6)
        entry = pose(OVER + circle(np.array([first]))[0], tilt)
        performance = Performance(on_the_table(rng)).carry(entry)
        shown.append(performance.repeat(rng, lambda a, first=first: circle(a + first), count, 1.4).tracks(rng))
    return shown


def turns_about(rollout, centre, radius):
    offsets = rollout.points["tool"][:, TIP] - centre
    on_it = (np.abs(lengths(offsets[:, :2]) - radius) < 0.005) & (np.abs(offsets[:, 2]) < 0.004)
    angles = np.unwrap(np.arctan2(offsets[on_it, 1], offsets[on_it, 0]))
    return (angles[-1] - angles[0]) / (2 * np.pi), seconds_where(rollout, on_it)


@seeds
def test_stirring_keeps_its_count_pace_and_sense_and_fits_the_bowl(seed):
    skill = learned(stirs(seed))
    assert verbs(skill) == ["Bring", "Repeat"]
    turns, seconds = turns_about(kvil.rollout(skill, scene(START)), OVER, 0.04)
    assert turns == pytest.approx(4, abs=0.2) and 5.5 < seconds < 7.5
    smaller = scene(START, board=(BOARD - OVER) * (0.7, 0.7, 1) + OVER)
    assert turns_about(kvil.rollout(skill, smaller, repeats=9), OVER, 0.028)[0] == pytest.approx(9, abs=0.2)


def test_repeats_are_refused_where_they_mean_nothing():
    with pytest.raises(kvil.KvilError, match="no repeated motion"):
        kvil.rollout(kvil.learn(pours(0, (1.3,))), scene(START), repeats=2)
    with pytest.raises(kvil.KvilError, match="whole number"):
        kvil.rollout(kvil.learn(stirs(0, (4,))), scene(START), repeats=-1)


@seeds
def test_wiping_covers_the_board_and_returns(seed):
    rng, shown = np.random.default_rng(seed), []

    def stroke(angles):
        return np.outer(np.cos(angles), (0.07, 0, 0))

    for count in (4, 5, 5, 7):
        start = on_the_table(rng)
        performance = Performance(start).carry(pose((0.07, -0.08, 0.005)))
        shown.append(performance.repeat(rng, stroke, count, 0.9, (0, 0.16, 0)).carry(start).tracks(rng))
    skill = learned(shown)
    assert verbs(skill) == ["Bring", "Repeat", "Put"]
    rollout = kvil.rollout(skill, scene(START))
    tip = rollout.points["tool"][:, TIP]
    wiped = tip[(np.abs(tip[:, 2] - 0.005) < 0.004) & (np.abs(tip[:, 0]) < 0.1)]
    np.testing.assert_allclose([wiped.min(0)[:2], wiped.max(0)[:2]], [(-0.07, -0.08), (0.07, 0.08)], atol=0.02)
    assert np.count_nonzero(np.diff(wiped[:, 0] > 0)) == 10
    np.testing.assert_allclose(poses_of(rollout)[-1], START, atol=0.003)


@seeds
def test_one_object_is_taken_to_two_others(seed):
    rng, shown, spot = np.random.default_rng(seed), [], JAR.mean(0) + (0, 0, 0.06)
    for tilt in (1.0, 1.2, 1.4, 1.6):
        start, shift = on_the_table(rng), np.r_[rng.uniform(-0.08, 0.08, 2), 0]
        performance = Performance(start).pour(OVER, tilt).pour(spot + shift, tilt).carry(start)
        shown.append(performance.tracks(rng, jar=JAR + shift))
    skill, shift = learned(shown), np.array([0.25, 0.05, 0])
    rollout = kvil.rollout(skill, scene(START, jar=JAR + shift))
    tips = rollout.points["tool"][tilts_of(poses_of(rollout)) > 0.4, TIP]
    places = [tips[0], tips[-1]]
    assert lengths(tips[:, None] - places).min(1).max() < 0.01
    np.testing.assert_allclose(places, [OVER, spot + shift], atol=0.008)
    with pytest.raises(kvil.KvilError, match="needs a jar"):
        kvil.rollout(skill, scene(START))


def in_turn(rng, first, second, delay):
    """The tool's `first` performance, and that of a jar, which begins `delay` seconds late."""
    jar = JAR - JAR.mean(0)
    second.poses = np.concatenate([[second.poses[0]] * round(30 * delay), second.poses])
    frames = max(len(first.poses), len(second.poses)) + 10
    tool, jar = (p.wait((frames - len(p.poses)) / 30).points(rng, shape) for p, shape in ((first, TOOL), (second, jar)))
    return observed(rng, {"board": np.tile(BOARD, (frames, 1, 1)), "tool": tool, "jar": jar})


def test_two_objects_are_stacked_in_turn():
    rng, shown = np.random.default_rng(0), []
    for y, heading in zip((-0.08, 0.03, -0.03, 0.08), (0, 0.3, -0.3, 0.1)):
        below = pose((0, y, 0.005), 0, heading)
        jar = Performance(pose((-0.4, rng.uniform(-0.2, 0.2), 0))).carry(below @ pose((0.02, 0, 0.26)))
        shown.append(in_turn(rng, Performance(on_the_table(rng)).carry(below), jar, 3))
    skill = learned(shown)
    assert [(slave, skill.goal_of(slave).master) for slave in skill.stages] == [("tool", "board"), ("jar", "tool")]
    end = kvil.rollout(skill, scene(START, jar=JAR))
    np.testing.assert_allclose(
        end.points["jar"][-1].mean(0), transform(poses_of(end)[-1], np.array([0.02, 0, 0.26])), atol=0.008
    )


@pytest.mark.parametrize("seed", range(6))
def test_an_unsteady_hand_keeps_its_plane_and_ends_in_the_middle(seed):
    rng, shown = np.random.default_rng(seed), []
    for tilt in (0.5, 0.85, 1.15, 1.5):
        goal = pose(OVER + rng.normal(0, 0.005, 3), tilt) @ pose_from(rotation_from(rng.normal(0, 0.05, 3)))
        shown.append(Performance(on_the_table(rng)).carry(goal).tracks(rng))
    skill = learned(shown)
    assert [c.type for c in skill.goal_of("tool").constraints] == ["p2p", "p2P"]
    assert tilts_of(poses_of(kvil.rollout(skill, scene(START))))[-1] == pytest.approx(1.0, abs=0.2)


def round_an_obstacle(rng, number):
    """Half go left and half go right, so that their mean goes through it."""
    start = pose((0.45, rng.normal(0, 0.01), 0.05))
    return Performance(start).to(pose(OVER), 3, (0, 0.2 * (-1) ** number, 0)).tracks(rng)


def scribbling(rng, _):
    performance = Performance(on_the_table(rng)).carry(pose(OVER))
    path = np.cumsum(np.cumsum(rng.normal(0, 1, (150, 3)), 0), 0)
    path = path - np.polynomial.polynomial.polyvander(np.linspace(-1, 1, 150), 12) @ np.polynomial.polynomial.polyfit(
        np.linspace(-1, 1, 150), path, 12
    )
    path = 0.03 * path / path.std() * np.outer(np.sin(np.linspace(0, np.pi, 150)), (1, 1, 0))
    return performance.add(pose_from(None, path) @ pose(OVER)).tracks(rng)


def anywhere(rng, number):
    corner = 0.07 * np.array([(1, 1, 1), (-1, -1, 1), (1, -1, -1), (-1, 1, -1)])[number]
    return Performance(on_the_table(rng)).carry(pose(OVER + (0, 0, 0.07) + corner)).tracks(rng)


@pytest.mark.parametrize(
    ("show", "where"), [(round_an_obstacle, "way to the board"), (scribbling, "the board"), (anywhere, "at the board")]
)
def test_a_skill_that_does_not_do_what_was_shown_says_so(show, where, tmp_path, run):
    rng = np.random.default_rng(0)
    kvil.save_skill(kvil.learn([show(rng, number) for number in range(4)]), tmp_path / "skill.kvil")
    summary = json.loads(run("show", tmp_path / "skill.kvil", "--json"))
    assert where in summary["doubts"][0] and max(c["confidence"] for c in summary["constraints"]) <= 0.1
    assert "failed its own check" in run("show", tmp_path / "skill.kvil")
    kvil.save_tracks(scene(START), tmp_path / "scene.npz")
    assert "would refuse" in run("rollout", tmp_path / "skill.kvil", tmp_path / "scene.npz", "-o", tmp_path / "out.npz")


def test_steps_may_alternate_between_objects():
    rng, shown = np.random.default_rng(0), []
    for _ in range(3):
        start = on_the_table(rng)
        lid = Performance(start).carry(pose((0.03, 0.02, 0.005))).wait(4).carry(start)
        shown.append(in_turn(rng, lid, Performance(pose((-0.4, 0, 0))).carry(pose((-0.12, -0.1, 0.04))), 3))
    skill = kvil.learn(shown)
    assert [step["object"] for step in skill.summary()["sequence"]] == ["tool", "jar", "tool"]
    assert not beyond_one_arm(skill) and "moved again after another object" in beyond_one_arm(skill, "tool")
