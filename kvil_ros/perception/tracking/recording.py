"""A whole recording to tracks."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kvil_ros.common.errors import KvilError, concerning, unknown
from kvil_ros.common.progress import progress
from kvil_ros.documents.tracks import HAND, HEADING_UNSURE, TrackCollector, Tracks
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.perception.detection import IN_HAND, Detection
from kvil_ros.perception.models.interfaces import Matcher, Segmenter
from kvil_ros.perception.models.model import ObjectModel
from kvil_ros.perception.photographing import with_photo
from kvil_ros.perception.preprocessing.corrections import CorrectedRecording, corrected
from kvil_ros.perception.preprocessing.orientation import Orientation
from kvil_ros.perception.tracking.audit import doubts_about
from kvil_ros.perception.tracking.occlusion import with_hidden_frames
from kvil_ros.perception.tracking.tracker import Tracker
from kvil_ros.recordings.frame import Frame, Recording

logger = logging.getLogger(__name__)

_SLIP = 4  # pixels round a given one in which depth is sought
_DEMONSTRATION_RATE = 10.0  # frames a second, as most of the real clips have that the tracker was tried on
_FEW_HIDDEN = 0.1  # of the frames


def _choose(tracker: Tracker, recording: CorrectedRecording, name: str, pixel: tuple[int, int]) -> None:
    """Have the tracker follow the object `name` at a (column, row) `pixel` of the first frame as that is stored."""
    (column, row), camera = (round(value) for value in pixel), recording.source[0].camera
    if name not in tracker.names:
        raise unknown("object", name, tracker.names)
    if not (0 <= column < camera.width and 0 <= row < camera.height):
        raise KvilError(f"the pixel given for the {name} is outside the {camera.width}x{camera.height} image")
    frame, (x, y) = recording[0], recording.corrections.orientation.pixel((column, row), camera)
    around = frame.depth[max(y - _SLIP, 0) : y + _SLIP + 1, max(x - _SLIP, 0) : x + _SLIP + 1]
    if not around.any():
        raise KvilError(f"the first frame has no depth at the pixel given for the {name}")
    if not tracker.choose(frame, frame.camera.lift(np.array([x, y]), np.median(around[around > 0])), [name]):
        raise KvilError(f"the first frame shows no {name} at pixel {column},{row}")


def _in_the_cameras_frame(tracks: Tracks, poses: np.ndarray) -> Tracks:
    """For tracks in a fixed frame, and the (T, 4, 4) poses of the camera in that."""
    points = {name: transform(invert(poses), points).astype(np.float32) for name, points in tracks.points.items()}
    return replace(tracks, points=points, camera_poses=poses)


def _unsure_headings(tracks: Tracks) -> list[str]:
    """Warns of the objects whose heading most frames cannot tell, and returns their names."""
    names = []
    for name, confidence in tracks.confidence.items():
        if (unsure := int(np.sum(confidence == HEADING_UNSURE))) > np.count_nonzero(confidence) / 2:
            advice = "turn its handle, or whatever tells, towards the camera"
            logger.warning("%s: %d frames cannot tell which way round the %s is; %s", tracks.name, unsure, name, advice)
            names.append(name)
    return names


def _warn_of_hidden_stretches(tracks: Tracks) -> None:
    for name, confidence in tracks.confidence.items():
        if np.sum(hidden := confidence == IN_HAND) > _FEW_HIDDEN * len(confidence):
            what = "it is taken to move with the hand there, and how it turns is not known"
            logger.warning("%s: a hand hides the %s in %d frames; %s", tracks.name, name, hidden.sum(), what)


def track(
    recording: Recording,
    model: ObjectModel,
    names: Sequence[str] = (),
    *,
    segmenter: Segmenter | None = None,
    matcher: Matcher | None = None,
    at: Mapping[str, tuple[int, int]] | None = None,
    on_frame: Callable[[Frame, dict[str, Detection]], None] | None = None,
) -> Tracks:
    """Track objects through a recording.

    Points are in the world frame if the recording has camera poses, and otherwise in the camera's.

    Args:
        recording: From `open_recording`.
        model: The objects that can be found.
        names: Those to track, or all that are found.
        segmenter, matcher: Your own vision models, in place of the model's.
        at: By name, a (column, row) in the first frame, which chooses among several objects of that name.
        on_frame: Is called with each frame, and the objects that it shows.
    """
    frames = corrected(recording)
    if segmenter is not None or matcher is not None:  # which may rely on the pixels being where they are stored
        frames = CorrectedRecording(recording, replace(frames.corrections, orientation=Orientation()))
    return _track(frames, model, names, Tracker(model, names, segmenter, matcher), at or {}, on_frame)


def track_demonstration(
    recording: Recording, model: ObjectModel, names: Sequence[str], at: Mapping[str, tuple[int, int]] | None = None
) -> Tracks:
    """As `track`, for learning: thinned to under 20 frames a second, and with the hand that holds what is moved."""
    tracker = Tracker(model, names)
    if HAND not in tracker.names:
        tracker.hand_on = next((name for name in model.names if name in tracker.graspable), None)
    return _track(corrected(recording).thinned(_DEMONSTRATION_RATE), model, names, tracker, at or {}, None)


def _track(
    frames: CorrectedRecording,
    model: ObjectModel,
    names: Sequence[str],
    tracker: Tracker,
    at: Mapping[str, tuple[int, int]],
    on_frame: Callable[[Frame, dict[str, Detection]], None] | None,
) -> Tracks:
    """Run a `tracker` through the corrected `frames`, and audit the result.

    The other arguments are those of `track`.
    """
    recording, corrections, collector = frames.source, frames.corrections, TrackCollector()
    for name, pixel in at.items():
        with concerning(recording.path):
            _choose(tracker, frames, name, pixel)
    posed = frames[len(frames) // 2].camera_to_world is not None
    indices = progress(range(len(frames)), f"Tracking {recording.path.name}")
    for index, frame, found in with_hidden_frames(tracker, frames, indices):
        pose = frame.camera_to_world if posed else np.eye(4)
        seen = {} if pose is None else {name: (transform(pose, d.points), d.confidence) for name, d in found.items()}
        collector.add(frame.time, seen)
        if on_frame is not None:
            orientation = corrections.orientation
            stored = recording[frames.indices[index]] if orientation.quarter_turns or corrections.poses else frame
            on_frame(stored, {name: orientation.turned_back(one) for name, one in found.items()})
    if missing := [name for name in names if name not in collector.present()]:
        raise KvilError(f"{recording.path}: {missing[0]} was not found")
    if not collector.present():
        raise KvilError(f"{recording.path}: none of the model's objects was found ({', '.join(tracker.names)})")
    tracks = collector.tracks(model.id, str(recording.path))
    unsure = _unsure_headings(tracks)
    _warn_of_hidden_stretches(tracks)
    doubts = doubts_about(tracks, [name for name in model.names if name in model.instances])
    # Among several demonstrations, the points of an object that is turned at random do not agree.
    if len(model.appearances.get(moved := model.names[0], [])) > 1 and moved in unsure:
        doubts.append(f"nothing tells which way round the {moved} is")
    tracks = with_photo(replace(tracks, doubts=doubts), frames)
    return (
        _in_the_cameras_frame(tracks, np.array(corrections.poses)[list(frames.indices)])
        if corrections.poses
        else tracks
    )
