from dataclasses import replace

import numpy as np
import pytest

import kvil_ros as kvil
from kvil_ros.geometry.rigid import rotation_from
from kvil_ros.perception.detection import IN_HAND
from kvil_ros.perception.tracking.audit import doubts_about
from kvil_ros.sim.teacher import demonstrations

TIME = np.arange(50) / 10
CLOUD = np.random.default_rng(0).normal(0, 0.03, (20, 3))
CARRIED = np.interp(TIME, [1, 4], [0, 0.6])  # metres along x


def doubts(mug=CARRIED, bowl=0 * TIME, unsure=slice(0), confidence=0.0):
    points = {name: CLOUD + np.outer(x, (1, 0, 0))[:, None] for name, x in (("mug", mug), ("bowl", bowl))}
    confidences = {name: np.ones(len(TIME)) for name in points}
    confidences["mug"][unsure] = confidence
    points["mug"][confidences["mug"] == 0] = np.nan
    return doubts_about(kvil.Tracks(100 + TIME, points, confidences), ["mug", "bowl"])


@pytest.mark.parametrize("unsure", [slice(0), slice(20, 24), slice(0, 9), slice(41, 49)])
def test_a_short_gap_or_one_at_rest_is_no_cause_for_doubt(unsure):
    assert doubts(unsure=unsure) == []


def test_each_fault_is_named_with_its_second():
    assert doubts(unsure=slice(20, 30)) == ["from 1.9 s to 3.0 s the mug is lost while it moves"]
    assert doubts(unsure=slice(30, None)) == ["from 2.9 s to 4.9 s the mug is lost while it moves"]
    assert doubts(unsure=slice(20, 30), confidence=0.5) == [
        "from 1.9 s to 3.0 s the mug's points leave its mask while it moves"
    ]
    wiping = 0.1 * np.sin(np.pi * TIME)
    assert doubts(wiping, unsure=slice(16, 35)) == ["from 1.5 s to 3.5 s the mug is lost while it moves"]
    assert doubts(bowl=np.maximum(CARRIED, 0.4)) == ["at 2.9 s the bowl moves along with the mug"]


def test_a_short_gap_at_the_end_hides_the_goal_if_it_still_moves():
    assert doubts(0.2 * TIME, unsure=slice(47, None)) == ["from 4.6 s to 4.9 s the mug is lost while it moves"]
    assert doubts(0.2 * TIME, unsure=slice(49, None)) == doubts(unsure=slice(47, None)) == []
    assert doubts(0.2 * TIME, unsure=slice(47, None), confidence=0.5) == []


def test_a_stretch_in_the_hand_is_no_gap():
    assert doubts(unsure=slice(15, 35), confidence=IN_HAND) == []


def turning(angles, lost=slice(0)):
    points = 4 * CLOUD @ rotation_from(np.outer(angles, (0, 0, 1))).swapaxes(1, 2)
    points[lost] = np.nan
    return doubts_about(kvil.Tracks(TIME, {"lid": points}, {"lid": np.isfinite(points[:, 0, 0]) * 1.0}), ["lid"])


def test_turning_on_the_spot_is_moving_and_a_flip_is_not_believed():
    assert turning(TIME) == []
    assert turning(TIME, lost=slice(30, None)) == ["from 2.9 s to 4.9 s the lid is lost while it moves"]
    assert turning(np.pi * (TIME > 2.05)) == ["at 2.1 s the lid flips by 180 degrees"]


def test_a_skill_has_the_doubts_of_its_tracks_until_they_are_taken_back(tmp_path):
    tracks = [shown.true_tracks() for shown in demonstrations("pour", 4, 0)]
    kvil.save_tracks(replace(tracks[1], doubts=["at 2.0 s the cup moves along with the hand"]), tmp_path / "two.npz")
    tracks[1] = kvil.load_tracks(tmp_path / "two.npz")
    kvil.save_skill(kvil.learn(tracks), tmp_path / "skill.kvil")
    skill = kvil.update(kvil.load_skill(tmp_path / "skill.kvil"))
    assert len(skill.doubts) == 1 and "two.npz, at 2.0 s the cup moves along with the hand" in skill.doubts[0]
    assert kvil.update(skill, without=["two"]).doubts == []
