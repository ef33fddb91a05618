"""What the measurements of a recording call for, and the recording with that applied."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from weakref import WeakKeyDictionary

import cv2
import numpy as np

from kvil_ros.common.errors import concerning
from kvil_ros.common.progress import progress
from kvil_ros.perception.features.landmarks import blue_hands
from kvil_ros.perception.preprocessing import camera_motion
from kvil_ros.perception.preprocessing.depth_lag import depth_lag
from kvil_ros.perception.preprocessing.depth_offset import depth_shift
from kvil_ros.perception.preprocessing.depth_scale import check_depth_scale
from kvil_ros.perception.preprocessing.exposure import Exposure
from kvil_ros.perception.preprocessing.orientation import Orientation, orientation_of_scene
from kvil_ros.perception.preprocessing.thumbnails import thumbnail
from kvil_ros.recordings.frame import Frame, Recording

_SAMPLES = 12  # frames from all over the recording
_FEWEST = 5  # frames; fewer are a still, and are taken as they are
_JITTER = 1.05  # so that 29.97 frames a second count as 30
_TOO_DARK = 3.0  # the gain beyond which an image is too noisy to take an object's looks from


@dataclass(frozen=True, eq=False)
class Corrections:
    """By default, none.

    Attributes:
        depth_lag: Frames by which depth is older than the colour that it is stored with.
        depth_shift: (2,) by which depth is moved right and down, as shares of the image's longer side.
        exposure: Which all frames are given.
        poses: (4, 4) from each frame's camera to the first's, by odometry. Empty if it stands, or has poses of its own.
        lost_at: The second from which odometry could not follow a camera that moves.
        orientation: That turns the images upright.
        shows_hand: Whether MediaPipe found a hand in any sample.
        hands_are_blue: Whether it found them only with red and blue swapped.
    """

    depth_lag: int = 0
    depth_shift: np.ndarray | None = None
    exposure: Exposure | None = None
    poses: tuple[np.ndarray, ...] = ()
    lost_at: float | None = None
    orientation: Orientation = Orientation()  # noqa: RUF009 (it is frozen)
    shows_hand: bool = False
    hands_are_blue: bool = False


class CorrectedRecording(Recording):
    """The frames of a `source` at some `indices`, or all, with the `corrections` applied.

    A frame has a pose if the source has, if odometry gave one, or if it was turned.
    """

    def __init__(self, source: Recording, corrections: Corrections, indices: Sequence[int] = ()) -> None:
        super().__init__(source.path)
        self.source, self.corrections, self.indices = source, corrections, indices or range(len(source))
        self.times, self.warnings = [source.times[index] for index in self.indices], source.warnings
        # With a lag, each frame is needed twice, and a video is slow to go back in.
        self._stored: Callable[[int], Frame] = lru_cache(abs(corrections.depth_lag) + 1)(source.__getitem__)

    def __getitem__(self, index: int) -> Frame:
        return self._read(range(len(self))[index])  # the source's refusals name the frame already

    def _read(self, index: int) -> Frame:
        """One frame, with its depth paired and shifted, its exposure and pose corrected, and turned upright."""
        index, own = self.indices[index], self.corrections
        partner = min(max(index + own.depth_lag, 0), len(self.source) - 1)
        frames = {number: self._stored(number) for number in sorted({index, partner})}
        frame = replace(frames[index], depth=frames[partner].depth)
        if own.depth_shift is not None:
            motion = np.c_[np.eye(2), own.depth_shift * max(frame.depth.shape)]
            shifted = cv2.warpAffine(frame.depth, motion, frame.depth.shape[::-1], flags=cv2.INTER_NEAREST)
            frame = replace(frame, depth=shifted)
        if own.exposure is not None:
            frame = replace(frame, color=own.exposure.corrected(frame.color))
        if own.poses:
            frame = replace(frame, camera_to_world=own.poses[index])
        return own.orientation.upright(frame)

    def once_well_exposed(self) -> "CorrectedRecording":
        """Without the dark frames at its start, in which automatic exposure is still coming up."""
        exposure, start = self.corrections.exposure, 0
        while (
            exposure
            and start < len(self) // 2
            and exposure.gains(self.source[self.indices[start]].color).max() > _TOO_DARK
        ):
            start += 1
        return CorrectedRecording(self.source, self.corrections, self.indices[start:])

    def thinned(self, rate: float) -> "CorrectedRecording":
        """With every n-th frame and the last, for the largest n that leaves about `rate` frames a second or more."""
        step = max(int(_JITTER / rate / np.median(np.diff(self.times))), 1) if len(self) > 1 else 1
        return CorrectedRecording(self.source, self.corrections, sorted({*self.indices[::step], self.indices[-1]}))


def samples_of(recording: Recording) -> dict[int, Frame]:
    """Some frames from the first to the last, by their indices, and reduced."""
    indices = np.unique(np.linspace(0, len(recording) - 1, _SAMPLES).round().astype(int)).tolist()
    return {index: thumbnail(recording[index], camera_motion.SIDE) for index in indices}


def _with_depth_corrected(recording: Recording, samples: dict[int, Frame]) -> tuple[Corrections, dict[int, Frame]]:
    """Estimate by how many frames depth lags its colour, and by how many pixels it lies beside that. Warn of both.

    Args:
        samples: Some of the recording's frames, by their indices.

    Returns:
        Those two corrections, and the samples with them applied.
    """
    found, period = Corrections(), float(np.median(np.diff(recording.times)))
    if lag := depth_lag(recording, samples):
        found = replace(found, depth_lag=lag)
        recording.warn(
            f"depth is {abs(lag) * period:.2f} s {'older' if lag > 0 else 'newer'} than its colour; corrected"
        )
        samples = samples_of(CorrectedRecording(recording, found))
    if (shift := depth_shift(list(samples.values())[1::4])) is not None:
        found = replace(found, depth_shift=shift)
        pixels = np.linalg.norm(shift) * max(recording[0].depth.shape)
        recording.warn(f"depth lies {pixels:.0f} pixels beside its colour; corrected")
        samples = samples_of(CorrectedRecording(recording, found))
    return found, samples


def _orientation(recording: Recording, samples: dict[int, Frame]) -> Orientation:
    """How the images must be turned to be upright: by the recording's own gravity, or by what stands on the table."""
    frames = list(samples.values())
    if recording.up is not None and (pose := frames[0].camera_to_world) is not None:
        return Orientation().given(recording.up @ pose[:3, :3])
    # An arm joins things to the image's border, so the quiet moments at both ends say most.
    orientation = orientation_of_scene(thumbnail(frames[n], camera_motion.SIDE // 2) for n in (0, len(frames) // 2, -1))
    if orientation.quarter_turns:
        how = "hangs upside down" if orientation.quarter_turns == 2 else "lies on its side"
        recording.warn(f"by what stands on the table, the camera {how}; its images are turned upright")
    return orientation


def _with_odometry(recording: Recording, found: Corrections, samples: dict[int, Frame]) -> Corrections:
    """The corrections `found` so far, with the camera's poses if those explain the `samples` better than no motion."""
    frames = CorrectedRecording(recording, found)
    poses = camera_motion.estimate_poses(progress(frames, "Following the camera", len(frames)))
    if not camera_motion.explain_the_scene(samples, poses):
        return found
    if len(poses) < len(recording):
        second = recording.times[len(poses)] - recording.times[0]
        recording.warn(f"the camera moves, and from {second:.1f} s on too little of the room is seen to follow it")
        return replace(found, lost_at=second)
    recording.warn("the camera moves; its poses are estimated from the room")
    return replace(found, poses=tuple(poses))


def _measure(recording: Recording) -> Corrections:
    """Measure depth's lag and offset, the exposure, the depth's unit, the camera's motion and which way is up."""
    found, samples = _with_depth_corrected(recording, samples_of(recording))
    if (exposure := Exposure([frame.color for frame in samples.values()])).drifts:
        found = replace(found, exposure=exposure)
        samples = {index: replace(frame, color=exposure.corrected(frame.color)) for index, frame in samples.items()}
        recording.warn(f"exposure or white balance changes by a factor of {exposure.largest_gain:.1f}; corrected")
    found = replace(found, shows_hand=check_depth_scale(samples.values()))
    if not found.shows_hand and sum(bool(blue_hands(frame.color)) for frame in list(samples.values())[::2]) > 2:
        found = replace(found, hands_are_blue=True)
        recording.warn("the hand is blue; unless it wears a glove, red and blue are swapped, and must be put right")
    if samples[0].camera_to_world is None and not camera_motion.stands_still(samples.values()):
        found = _with_odometry(recording, found, samples)
    return replace(found, orientation=_orientation(recording, samples))


_measured: WeakKeyDictionary[Recording, Corrections] = WeakKeyDictionary()


def corrected(recording: Recording) -> CorrectedRecording:
    """Measure a recording, unless that has been done, and warn of each correction. Refuses what cannot be mended."""
    if recording.as_is or len(recording) < _FEWEST:
        return CorrectedRecording(recording, Corrections())
    if recording not in _measured:
        with concerning(recording.path):
            _measured[recording] = _measure(recording)
    return CorrectedRecording(recording, _measured[recording])
