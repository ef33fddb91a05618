"""What the recording apps for iPhones and iPads share: ARKit's colour, coarse depth, confidence and camera poses."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.documents.plausibility import DepthUnit
from kvil_ros.geometry.rigid import pose_from_quaternion
from kvil_ros.recordings.calibration import Intrinsics
from kvil_ros.recordings.codecs import as_rgb, single_channel_depth
from kvil_ros.recordings.frame import Frame, Recording
from kvil_ros.recordings.overrides import Overrides
from kvil_ros.recordings.registration import reduced, register_depth, resample
from kvil_ros.recordings.sequences import LazyImage

_LOW_CONFIDENCE = 0  # of ARKit's 0, 1 and 2. Level 1 is kept, since small things have little else
_ARKIT_UP = np.array([0.0, 1.0, 0.0])  # its world is aligned with gravity
_FARTHEST = 1e4  # metres of a pose from the origin


@dataclass(frozen=True)
class PhoneFrame:
    """One frame as it is stored. `pose` is (4, 4) from the optical frame to ARKit's world, or None if that was lost."""

    time: float
    color: LazyImage
    depth: LazyImage
    confidence: LazyImage | None
    intrinsics: Intrinsics
    pose: np.ndarray | None


def pose_or_none(position: np.ndarray, quaternion: np.ndarray) -> np.ndarray | None:
    """(4, 4) from (3,) metres and a (4,) xyzw quaternion, unless they are NaN or a placeholder."""
    is_sound = (np.abs(position) < _FARTHEST).all() and (np.abs(quaternion) < 2).all()
    return pose_from_quaternion(position, quaternion) if is_sound and abs(quaternion @ quaternion - 1) < 0.04 else None


class PhoneRecording(Recording):
    """The `frames` that an `app` has stored. Autofocus changes the intrinsics, so all get those of the first."""

    def __init__(self, path: Path, app: str, frames: Sequence[PhoneFrame], overrides: Overrides) -> None:
        super().__init__(path)
        if not frames:
            raise KvilError(f"has no frame with both colour and depth, as {app} writes them")
        posed = [frame for frame in frames if frame.pose is not None]
        self._has_poses = 2 * len(posed) > len(frames)
        if self._has_poses and len(posed) < len(frames):
            self.warn(f"skipping {len(frames) - len(posed)} of {len(frames)} frames, which have no pose")
        self._frames = posed if self._has_poses else frames
        self.times = [frame.time for frame in self._frames]
        if not np.isfinite(self.times).all() or (np.diff(self.times) <= 0).any():
            raise KvilError("the frames' times do not increase")
        self.up = _ARKIT_UP if self._has_poses else None
        self._intrinsics, self._unit = overrides.intrinsics, DepthUnit(self.warn, None, overrides.depth_unit)
        self._probe()
        self.facts = {
            "recorder": app,
            "confidence": "depth of the lowest level is dropped" if frames[0].confidence else "none",
            "calibration": "--intrinsics" if overrides.intrinsics else "the phone's own",
        }

    def _depth(self, stored: PhoneFrame) -> np.ndarray:
        with concerning(stored.depth.name):
            depth = self._unit.metres(single_channel_depth(stored.depth.read()))
        if stored.confidence is None:
            return depth
        with concerning(stored.confidence.name):
            confidence = np.atleast_3d(stored.confidence.read())[..., 0]
            if confidence.shape != depth.shape:
                raise KvilError("it has another size than its depth image")
        return np.where(confidence > _LOW_CONFIDENCE, depth, 0)

    def _read(self, index: int) -> Frame:
        stored = self._frames[index]
        with concerning(stored.color.name):
            color = as_rgb(stored.color.read())
            first = (self._intrinsics or self._frames[0].intrinsics).for_image(color, self.warn)
            color, lens = reduced(color, (self._intrinsics or stored.intrinsics).for_image(color, self.warn))
        camera, depth = first.for_image(color).camera, self._depth(stored)
        with concerning(stored.depth.name):
            depth = register_depth(depth, lens.for_depth(depth), camera, None)
        pose = stored.pose if self._has_poses else None
        return Frame(stored.time, resample(color, lens, camera, smooth=True), depth, camera, pose)
