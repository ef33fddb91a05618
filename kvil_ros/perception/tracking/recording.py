"""A whole recording to tracks."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kvil_ros.errors import KvilError, concerning, unknown
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.detection import IN_HAND, Detection
from kvil_ros.perception.models.interfaces import Matcher, Segmenter
from kvil_ros.perception.models.model import ObjectModel
from kvil_ros.perception.photographing import with_photo
from kvil_ros.perception.tracking.audit import doubts_about
from kvil_ros.perception.tracking.occlusion import with_hidden_frames
from kvil_ros.perception.tracking.tracker import Tracker
from kvil_ros.progress import progress
from kvil_ros.recordings.frame import Frame, Recording
from kvil_ros.tracks import HEADING_UNSURE, TrackCollector, Tracks

logger = logging.getLogger(__name__)

_SLIP = 4  # pixels round a given one in which depth is sought
_FEW_HIDDEN = 0.1  # of the frames


def _choose(tracker: Tracker, frame: Frame, name: str, pixel: tuple[int, int]) -> None:
    column, row = (round(value) for value in pixel)
    if name not in tracker.names:
        raise unknown("object", name, tracker.names)
    if not (0 <= column < frame.camera.width and 0 <= row < frame.camera.height):
        raise KvilError(
            f"the pixel given for the {name} is outside the {frame.camera.width}x{frame.camera.height} image"
        )
    around = frame.depth[max(row - _SLIP, 0) : row + _SLIP + 1, max(column - _SLIP, 0) : column + _SLIP + 1]
    if not around.any():
        raise KvilError(f"the first frame has no depth at the pixel given for the {name}")
    if not tracker.choose(frame, frame.camera.lift(np.array(pixel), np.median(around[around > 0])), [name]):
        raise KvilError(f"the first frame shows no {name} at pixel {column},{row}")


def _warn_of_unsure_headings(tracks: Tracks) -> None:
    for name, confidence in tracks.confidence.items():
        if (unsure := int(np.sum(confidence == HEADING_UNSURE))) > np.count_nonzero(confidence) / 2:
            advice = "turn its handle, or whatever tells, towards the camera"
            logger.warning("%s: %d frames cannot tell which way round the %s is; %s", tracks.name, unsure, name, advice)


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
    """One row per frame, of the objects `names` or else of all that are found.

    Points are in the world frame if the recording has camera poses, and otherwise in the camera's.
    Where several objects of a name are in view, `at` chooses one, by its (column, row) in the first frame.
    """
    tracker, collector = Tracker(model, names, segmenter, matcher), TrackCollector()
    for name, pixel in (at or {}).items():
        with concerning(recording.path):
            _choose(tracker, recording[0], name, pixel)
    posed = recording[len(recording) // 2].camera_to_world is not None
    indices = progress(range(len(recording)), f"Tracking {recording.path.name}")
    for _, frame, found in with_hidden_frames(tracker, recording, indices):
        pose = frame.camera_to_world if posed else np.eye(4)
        seen = {} if pose is None else {name: (transform(pose, d.points), d.confidence) for name, d in found.items()}
        collector.add(frame.time, seen)
        if on_frame is not None:
            on_frame(frame, found)
    if missing := [name for name in names if name not in collector.present()]:
        raise KvilError(f"{recording.path}: {missing[0]} was not found")
    if not collector.present():
        raise KvilError(f"{recording.path}: none of the model's objects was found ({', '.join(tracker.names)})")
    tracks = collector.tracks(model.id, str(recording.path))
    _warn_of_unsure_headings(tracks)
    _warn_of_hidden_stretches(tracks)
    doubts = doubts_about(tracks, [name for name in model.names if name in model.instances])
    return with_photo(replace(tracks, doubts=doubts), recording)
