"""An object that the hand hides while it carries it."""

from contextlib import closing

import numpy as np
import pytest
from support.tabletop import written

import kvil_ros as kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, look_at, pose_from, rotation_from, transform
from kvil_ros.perception.detection import IN_HAND, TRUSTED, Detection
from kvil_ros.perception.tracking.grasp import Hold
from kvil_ros.perception.tracking.occlusion import Step, carried_points
from kvil_ros.sim.cell import CAMERA, Cell, standing
from kvil_ros.sim.hand import hand
from kvil_ros.sim.layout import stream
from kvil_ros.sim.parts import Body, block

SPONGE = np.random.default_rng(0).normal(0, 0.02, (30, 3))
ANGLES = np.linspace(0, np.pi, 13)
ARC = 0.2 * np.c_[1 - np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES]
GRIP = np.array([0, 0, 0.03])


def bridged(fingers, found_at, has_left=True, missed=(), turn=0.0):
    steps = [
        Step(index, index / 10, {}, {} if index in missed else {"sponge": Hold(place, has_left and index > 1)})
        for index, place in enumerate(fingers)
    ]
    steps[0].found["sponge"] = Detection(SPONGE, 1.0)
    steps[-1].found["sponge"] = Detection(SPONGE @ rotation_from([0, 0, turn]).T + found_at, 1.0)
    return np.array(carried_points(steps, "sponge"))


def test_it_takes_the_hands_way_and_not_the_straight_one():
    np.testing.assert_allclose(bridged(ARC + GRIP, ARC[-1]), SPONGE + ARC[1:-1, None], atol=1e-9)


def test_it_stays_where_it_was_put_down_while_the_hand_goes_on():
    points = bridged(ARC + GRIP, ARC[6])
    np.testing.assert_allclose(points, SPONGE + ARC[np.minimum(np.arange(1, 12), 6), None], atol=1e-9)


def test_it_goes_round_with_the_hand_only_if_its_place_was_seen_empty():
    there_and_back = np.vstack([ARC[:4], ARC[2::-1]])
    np.testing.assert_allclose(bridged(there_and_back + GRIP, ARC[0])[2], SPONGE + ARC[3], atol=1e-9)
    assert not len(bridged(there_and_back + GRIP, ARC[0], has_left=False))


@pytest.mark.parametrize(
    "doubt",
    [
        {"found_at": (0.2, 0, 0)},  # where the hand never was
        {"found_at": ARC[-1], "missed": range(3, 9)},
        {"found_at": ARC[-1], "turn": 1.5},
    ],
)
def test_nothing_is_filled_in_that_does_not_check_out(doubt):
    assert not len(bridged(ARC + GRIP, **doubt))


@pytest.mark.long
def test_a_pad_under_a_wiping_hand_goes_with_it_and_is_left_behind(with_sam, tmp_path, run):
    rng, eye = stream("wiping"), look_at(np.array([0.5, -0.35, 0.65]), np.array([0.5, 0.0, 0.0]))
    pad = Body([block((0, 0, 0.008), (0.045, 0.035, 0.016), (0.1, 0.2, 0.7), 100)], {})
    angles = np.linspace(0, np.pi, 10)
    way = np.c_[0.5 + 0.1 * np.cos(angles), 0.1 * np.sin(angles)][[0] * 4 + list(range(10)) + [9] * 4]
    withdrawn = [0.6, 0.14, 0.07] + [0] * 11 + [0, 0.07, 0.14, 0.21]
    with closing(Cell({"pad": pad, "hand": hand(rng)}, [], rng)) as cell:
        frames = []
        for index, ((x, y), back) in enumerate(zip(way, withdrawn)):
            cell.place("pad", standing(x, y))
            cell.place("hand", pose_from(rotation_from([0, 0, -np.pi / 2]), (x, y - 0.105 - back, 0.035)))
            frames.append(cell.capture(eye, index / 8))
    demo = written(frames, tmp_path / "demo")
    column, row = CAMERA.project(transform(invert(eye), np.r_[way[0], 0.016])).astype(int)
    run("discover", demo, "--names", "pad", "--at", f"pad={column},{row}", "-o", tmp_path / "model.kvil")
    tracks = kvil.track(kvil.open_recording(demo), kvil.load_object_model(tmp_path / "model.kvil"), ["pad"])

    centres, confidence = transform(eye, tracks.points["pad"].astype(float)).mean(1), tracks.confidence["pad"]
    assert lengths(centres[:, :2] - way).max() < 0.025 and tracks.doubts == []
    assert (confidence[7:11] == IN_HAND).all() and confidence[-1] >= TRUSTED
