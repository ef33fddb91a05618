"""Faults that are measured from a recording's own images. One rendered pour gets one fault at a time."""

from contextlib import closing
from dataclasses import replace

import cv2
import numpy as np
import pytest
from support.recorders import Z_UP_TO_ARKIT, InMemory, swaying
from support.tabletop import written

import kvil_ros as kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, rotation_vector_of, transform
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.suitability import suitability
from kvil_ros.perception.models.model import DEMO_MODEL
from kvil_ros.perception.preprocessing.corrections import corrected
from kvil_ros.perception.preprocessing.orientation import Orientation
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.sim.teacher import demonstrations

WHOLE = demonstrations("pour", 4, 0)[0]
SHOWN = replace(WHOLE, time=WHOLE.time[::2], poses=WHOLE.poses[::2])


@pytest.fixture(scope="module")
def frames():
    return list(SHOWN.frames())


@pytest.fixture(scope="module")
def swayed():
    return list(SHOWN.frames(swaying(SHOWN)))


def changed(frames, **changes):
    """Each change is a function of a frame's index."""
    return InMemory(replace(one, **{key: of(n) for key, of in changes.items()}) for n, one in enumerate(frames))


def rolled(frames, quarter_turns):
    return InMemory(replace(Orientation(quarter_turns).upright(one), camera_to_world=None) for one in frames)


def test_a_sound_recording_is_left_exactly_as_it_is(frames):
    recording = InMemory(frames)
    read = corrected(recording)[7]
    assert read.color is frames[7].color and read.depth is frames[7].depth and read.camera_to_world is None
    assert not recording.warnings


@pytest.mark.parametrize("lag", [-1, 2])
def test_depth_that_is_out_of_step_is_paired_again(frames, lag):
    recording = changed(frames, depth=lambda n: frames[np.clip(n - lag, 0, len(frames) - 1)].depth)
    assert corrected(recording)[9].depth is frames[9].depth
    assert recording.warnings == [
        f"depth is {'0.27 s older' if lag > 0 else '0.13 s newer'} than its colour; corrected"
    ]
    recording.as_is = True
    assert corrected(recording)[9].depth is frames[9 - lag].depth


def test_depth_beside_its_colour_is_moved_back_and_another_sensors_is_refused(frames):
    recording = changed(frames, depth=lambda n: np.roll(frames[n].depth, (-8, 19), (0, 1)))
    np.testing.assert_allclose(640 * corrected(recording).corrections.depth_shift, (-19, 8), atol=2.7)
    wider = cv2.getRotationMatrix2D((319.5, 239.5), 0, 0.8)
    recording = changed(frames, depth=lambda n: cv2.warpAffine(frames[n].depth, wider, (640, 480), flags=0))
    with pytest.raises(kvil.KvilError, match=r"take: depth is not registered to colour.*enlarged 1\.2\d times"):
        corrected(recording)


def test_the_hand_gives_away_depth_in_quarters_of_a_millimetre_and_swapped_colours():
    pressing = demonstrations("press", 4, 0)[0]
    frames = list(replace(pressing, time=pressing.time[::6], poses=pressing.poses[::6]).frames())
    assert corrected(InMemory(frames)).corrections.shows_hand
    with pytest.raises(kvil.KvilError, match=r"palm measures \d\d cm.*--depth-scale \(0.00025 for"):
        corrected(changed(frames, depth=lambda n: 4 * frames[n].depth))
    swapped = changed(frames, color=lambda n: frames[n].color[..., ::-1].copy())
    assert corrected(swapped).corrections.hands_are_blue and "red and blue are swapped" in swapped.warnings[0]


def test_exposure_that_comes_up_from_black_is_undone(frames):
    gains = np.interp(np.arange(len(frames)), [0, 4], [0.1, 1])[:, None] * (1, 0.9, 0.8)
    recording = corrected(changed(frames, color=lambda n: np.rint(frames[n].color * gains[n]).astype(np.uint8)))
    for n in (0, 2):
        assert np.abs(recording[n].color - frames[n].color * gains[-1]).mean() < 4
    assert recording.once_well_exposed().indices[0] == 2


@pytest.mark.parametrize("quarter_turns", [1, 2, 3])
def test_up_is_found_from_what_stands_on_the_table(frames, quarter_turns):
    recording = rolled(frames[::4], quarter_turns)
    upright, stored = corrected(recording)[0], recording[0]
    assert upright.camera == frames[0].camera
    np.testing.assert_array_equal(upright.color, frames[0].color)
    column, row = corrected(recording).corrections.orientation.pixel((200, 300), stored.camera)
    point = upright.camera.lift(np.array([column, row]), upright.depth[row, column])
    expected = stored.camera.lift(np.array([200, 300]), stored.depth[300, 200])
    np.testing.assert_allclose(transform(upright.camera_to_world, point), expected, atol=1e-6)


def test_a_phone_says_where_up_is_even_over_a_bare_table(frames):
    pose = Z_UP_TO_ARKIT @ SHOWN.layout.camera_to_world
    bare = [replace(one, depth=np.ones_like(one.depth), camera_to_world=pose) for one in frames[:5]]
    recording = InMemory(Orientation(1).upright(one) for one in bare)
    recording.up = np.array([0, 1.0, 0])
    np.testing.assert_allclose(corrected(recording)[0].camera_to_world, pose, atol=1e-9)


def test_odometry_follows_a_swaying_camera_and_not_what_is_carried(swayed):
    recording, cameras = corrected(InMemory(swayed)), swaying(SHOWN)
    errors = invert(invert(cameras[0]) @ cameras) @ np.array(recording.corrections.poses)
    assert lengths(rotation_vector_of(errors)).max() < np.radians(0.3) and lengths(errors[:, :3, 3]).max() < 0.005


def test_a_swaying_camera_shows_the_same_things_leave_their_place(frames, swayed):
    fixed, moving = (Footage(corrected(InMemory(own))).vacated for own in (frames, swayed))
    assert (fixed & moving).sum() > 0.7 * (fixed | moving).sum()


def test_a_camera_that_cannot_be_followed_is_named_with_the_second(swayed):
    recording = changed(swayed, color=lambda n: swayed[n].color if n < 12 else np.full_like(swayed[n].color, 128))
    assert "the camera moves, and too little" in suitability(recording).fault
    assert "from 1.6 s on" in recording.warnings[-1]


def test_tracks_stay_in_the_frame_of_a_camera_that_sways_upside_down_and_learning_takes_that_out(swayed, tmp_path):
    seen, recording = [], rolled(swayed[:10], 2)
    model = kvil.load_object_model(DEMO_MODEL)
    tracks = kvil.track(recording, model, ["cup"], on_frame=lambda frame, found: seen.append((frame, found["cup"])))
    kvil.save_tracks(tracks, tmp_path / "tracks.npz")
    tracks = kvil.load_tracks(tmp_path / "tracks.npz")
    to_camera = pose_from(np.diag([-1.0, -1, 1])) @ invert(swaying(SHOWN)[:10])
    true = transform(to_camera @ SHOWN.layout.master_to_world, SHOWN.layout.master.points).mean(1)
    assert lengths(tracks.points["cup"].mean(1) - true).max() < 0.015
    assert np.ptp(tracks.stabilised().points["cup"].mean(1), axis=0).max() < 0.004 < 0.03 < np.ptp(true, axis=0).max()
    assert tracks.photo.up @ to_camera[0, :3, 2] > 0.999
    frame, cup = seen[-1]
    assert frame is recording[9] and cup.mask[frame.camera.pixels_of(cup.points)[:2]].mean() > 0.6


def test_inspect_says_whether_a_take_will_do(frames, run, tmp_path):
    text = run("inspect", written(frames[6:16], tmp_path / "late"))
    assert text.startswith("take:        looks usable") and "as it begins" in text and "as it ends" in text
    assert not any("something moves" in advice for advice in suitability(InMemory(frames)).advice)
    with closing(HeldTrial("pour", 0)) as trial:
        still = [trial.capture(index / 10) for index in range(5)]
    assert "will not do as a demonstration: nothing moves" in run("inspect", written(still, tmp_path / "still"))
