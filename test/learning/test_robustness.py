import json
import logging
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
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
    viewpoint,
)

import kvil_ros as kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, rotation_from, transform
from kvil_ros.sim.hand import hand


def essence(skill):
    return [
        (c["type"], c["keypoint"], c["frame"], pytest.approx(c["spread"], abs=1e-6))
        for c in skill.summary()["constraints"]
    ]


@settings(max_examples=6)
@given(
    st.integers(0, 999),
    st.sampled_from([1, 3, 5]),
    st.lists(st.text(min_size=1, max_size=3), min_size=2, max_size=2, unique=True),
)
@pytest.mark.long
def test_viewpoints_and_names_change_nothing(seed, count, names):
    shown, rng, moved = tipping(seed, count, frames=40), np.random.default_rng(seed), []
    for tracks in shown:
        view = viewpoint(rng)
        moved.append(
            kvil.Tracks(
                tracks.time + 1000,
                {names[1]: transform(view, tracks.points["tool"]), names[0]: transform(view, tracks.points["board"])},
            )
        )
    assert kvil.learn(moved).master == names[0]
    assert essence(kvil.learn(moved)) == essence(kvil.learn(shown))


@pytest.mark.parametrize("seed", range(3))
def test_hidden_points_wrong_matches_and_any_pace(seed):
    rng, rough = np.random.default_rng(seed), []
    for tracks in tipping(seed, 5):
        last = len(tracks.time) - 1
        pace = np.r_[
            [0] * rng.integers(40),
            np.sort(rng.integers(last, size=rng.integers(40, 200))),
            [last] * rng.integers(3, 60),
        ]
        points = {name: p[pace] + rng.normal(0, 0.001, p[pace].shape) for name, p in tracks.points.items()}
        for p in points.values():
            p += rng.normal(0, 0.1, p.shape) * (rng.random(p.shape[:2]) < 0.05)[..., None]
            p[:, rng.integers(5, 300, 6)] += rng.normal(0, 0.05, (6, 3))  # wrong throughout
            p[rng.random(p.shape[:2]) < 0.2] = p[20:25] = p[:, rng.integers(300, size=10)] = np.nan
        rough.append(kvil.Tracks(np.arange(len(pace)) / 30, points))
    skill = kvil.learn(rough)
    assert goal_types(skill) == ["p2p", "p2P"] and not skill.left_out
    assert lengths(kvil.rollout(skill, scene(0)).points["tool"][-1, TIP] - SPOT) < 0.005


def botched(kind):
    rng = np.random.default_rng(9)
    if kind == "still":
        return replace(
            observed(rng, {"board": np.tile(board(), (40, 1, 1)), "tool": np.tile(tool(), (40, 1, 1))}), name="oops"
        )
    turn, miss = ((0, 0.1, 0), (0.05, 0.03, 0.02)) if kind == "misplaced" else ((0.6, 0, 0), (0, 0, 0))
    return replace(demonstration(rng, rotation_from(turn), SPOT + miss), name="oops")


@pytest.mark.parametrize("kind", ["misplaced", "leaning", "still"])
def test_a_botched_demonstration_is_named_and_left_out(kind):
    good = tipping(0, 4)
    skill = kvil.learn([*good[:2], botched(kind), *good[2:]])
    assert list(skill.left_out) == ["oops"] and "oops is left out" in skill.advice[0]
    assert essence(skill) == essence(kvil.learn(good))


def test_one_wild_pose_makes_no_hinge_to_slide_along():
    rng = np.random.default_rng(0)
    good = [demonstration(rng, np.eye(3), SPOT) for _ in range(3)]
    wild = replace(demonstration(rng, rotation_from((0, 1.2, 0)), SPOT + (0, 0.15, 0)), name="oops")
    skill = kvil.learn([*good, wild])
    assert list(skill.left_out) == ["oops"] and goal_types(skill)[0] == "p2p"


def test_two_botched_among_many():
    skill = kvil.learn(
        [
            *touching(0, 9),
            botched("misplaced"),
            demonstration(np.random.default_rng(1), np.eye(3), SPOT + (0, -0.08, 0)),
        ]
    )
    assert len(skill.left_out) == 2 and goal_types(skill) == ["p2p"]


def test_with_too_few_others_it_is_named_but_kept():
    skill = kvil.learn([*tipping(0, 2), botched("misplaced")])
    assert not skill.left_out and "oops may be botched" in skill.advice[0]


def test_identical_demonstrations_fix_the_pose_and_say_so():
    rng = np.random.default_rng(0)
    skill = kvil.learn([demonstration(rng, np.eye(3), SPOT) for _ in range(4)])
    assert goal_types(skill) == ["p2p"] * 3 and "identical" in skill.advice[0] and "tilt" in skill.advice[0]
    np.testing.assert_allclose(kvil.rollout(skill, scene(0)).points["tool"][-1], tool() + SPOT, atol=0.004)


def test_advice_names_what_never_varied(true_skill):
    assert any("same tilt of the stick" in line for line in true_skill("insert", 3).advice)
    assert any("A third" in line for line in kvil.learn(touching(0, 2)).advice)


def with_hand(rng, carrying):
    """The hand reaches the spot, with the tool or with its middle finger, and backs away."""
    fingers = hand(rng).points
    goal = pose_from(any_turn(rng), SPOT)
    start, away = start_near(rng, goal), start_near(rng, goal)
    objects = {"board": np.tile(board(), (120, 1, 1))}
    objects["hand"] = transform(motion([start, goal, goal, away], 120), fingers - fingers[12] + (0, 0, 0.15 * carrying))
    return observed(
        rng, objects | ({"tool": transform(motion([start, goal, goal, goal], 120), tool())} if carrying else {})
    )


@pytest.mark.parametrize(("carrying", "expected"), [(True, ("tool", TIP)), (False, ("hand", 12))])
def test_a_carrying_hand_is_no_slave_and_a_retreat_is_trimmed(carrying, expected):
    rng = np.random.default_rng(0)
    constraints = kvil.learn([with_hand(rng, carrying) for _ in range(4)]).summary()["constraints"]
    assert [(c["object"], c["keypoint"], c["type"], c["phase"]) for c in constraints] == [(*expected, "p2p", 1)]


def test_idle_time_is_not_part_of_the_duration():
    def padded(tracks):
        frames = np.r_[np.arange(150) % 5, np.arange(60), 55 + np.arange(150) % 5]
        return kvil.Tracks(np.arange(360) / 30, {name: points[frames] for name, points in tracks.points.items()})

    assert 1.1 < kvil.learn([padded(tracks) for tracks in touching(0, frames=60)]).stages["tool"][0].duration < 1.7


def test_updating_equals_learning_from_all_and_can_be_taken_back(tmp_path, run, refusal):
    files = [tmp_path / f"d{number}.npz" for number in range(4)]
    for file, tracks in zip(files, tipping(0)):
        kvil.save_tracks(tracks, file)
    grown, whole = tmp_path / "grown.kvil", tmp_path / "whole.kvil"
    run("learn", *files, "-o", whole)
    run("learn", files[0], "-o", grown)
    first = grown.read_bytes()
    assert "changed from p2p, p2p, p2p to p2p, p2P" in run("learn", "--update", grown, *files[1:])
    assert grown.read_bytes() == whole.read_bytes()
    assert (
        json.loads(run("show", grown, "--json"))["constraints"][0].items()
        >= {"type": "p2p", "object": "tool", "phase": 1}.items()
    )

    assert "unknown demonstration" in refusal("learn", "--update", grown, "--without", "d9")
    files[1].unlink()
    run("learn", "--update", grown, "--without", files[1], "--without", "d2", "--without", "4")
    assert grown.read_bytes() == first


@pytest.mark.parametrize("filler", [0.0, -1.0, "stuck"])
def test_points_that_a_tracker_did_not_see_count_as_unseen(filler, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("kvil_ros"), "propagate", True)
    rng, spoiled = np.random.default_rng(0), []
    for tracks in touching(0, frames=60):
        points = tracks.points["tool"].copy()
        points[30:, 1::3] = points[29, 1::3] if filler == "stuck" else filler
        points[10:20, rng.integers(300)] = points[9, 0] * np.nan if filler == "stuck" else filler
        spoiled.append(kvil.Tracks(1000 * tracks.time, tracks.points | {"tool": points}))
    skill = kvil.learn(spoiled)
    assert lengths(kvil.rollout(skill, scene(0)).points["tool"][-1, TIP] - SPOT) < 0.004
    assert skill.stages["tool"][0].duration < 2 and "count as unseen" in caplog.text and "milliseconds" in caplog.text
