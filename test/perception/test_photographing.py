from dataclasses import replace
from itertools import islice

import cv2
import numpy as np
import pytest

import kvil_ros as kvil
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.photographing import with_photo
from kvil_ros.recordings.folder_writer import write_frames
from kvil_ros.sim.teacher import demonstrations


@pytest.fixture(scope="module")
def shown():
    demonstration = demonstrations("pour", 1, 0)[0]
    frames, tracks = list(islice(demonstration.frames(), 3)), demonstration.true_tracks()
    points = {name: own[:3].copy() for name, own in tracks.points.items()}
    points["kettle"][0] = np.nan
    return frames, kvil.Tracks(np.array([frame.time for frame in frames]), points), demonstration.layout.camera_to_world


@pytest.mark.parametrize("posed", [False, True])
def test_the_photograph_knows_where_the_points_are_and_which_way_is_up(shown, tmp_path, posed):
    frames, tracks, camera_to_world = shown
    to_tracks = camera_to_world if posed else np.eye(4)
    write_frames((replace(frame, camera_to_world=camera_to_world if posed else None) for frame in frames), tmp_path)
    moved = replace(tracks, points={name: transform(to_tracks, own) for name, own in tracks.points.items()})
    kvil.save_tracks(with_photo(moved, kvil.open_recording(tmp_path)), tmp_path / "tracks.npz")
    photo = kvil.load_tracks(tmp_path / "tracks.npz").photo

    assert photo.time == pytest.approx(frames[1].time - frames[0].time)  # the first that shows both
    assert np.abs(cv2.imdecode(photo.jpeg, cv2.IMREAD_COLOR)[..., ::-1] - frames[1].color.astype(int)).mean() < 4
    pixels = photo.pixels(moved.points["cup"][1])
    np.testing.assert_allclose(pixels, frames[1].camera.project(tracks.points["cup"][1]), atol=0.01)
    assert photo.up @ to_tracks[:3, :3] @ camera_to_world[2, :3] > np.cos(np.radians(1))
    np.testing.assert_allclose(photo.eye, to_tracks[:3, 3], atol=1e-5)


def test_tracks_in_another_frame_than_the_recordings_get_none(shown, tmp_path):
    frames, tracks, camera_to_world = shown
    write_frames((replace(frame, camera_to_world=camera_to_world) for frame in frames), tmp_path)
    assert with_photo(tracks, kvil.open_recording(tmp_path)).photo is None


def test_tracks_open_without_a_photograph_that_is_broken(tmp_path):
    np.savez(tmp_path / "t.npz", time=[0.0], **{"points/a": np.eye(3)[None], "kvil_photo/up": np.ones(5)})
    assert kvil.load_tracks(tmp_path / "t.npz").photo is None
