"""One demonstration, seen from the camera's first place: some frames, the large planes, and what leaves its place."""

from functools import cached_property

import cv2
import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert
from kvil_ros.perception.features.landmarks import blue_hands, drawn_bones, still_detector
from kvil_ros.perception.picture import CAMERA_MOVED, CHANGE, SAME_COLOR, Picture, changed_share, depth_tolerance
from kvil_ros.perception.planes import MAX_RANGE, Backdrop
from kvil_ros.perception.preprocessing.camera_motion import seen_from
from kvil_ros.perception.preprocessing.corrections import CorrectedRecording
from kvil_ros.perception.segmentation.clusters import cluster_labels, off_planes
from kvil_ros.recordings.frame import Frame

_SAMPLES = 16  # frames that are compared with the first, spread over the recording
_MIN_FRAMES = 5
_PERIOD = 0.09  # seconds; frames that follow more closely add little
_RECOLOURED = 2 * SAME_COLOR  # more than a shadow does
_GRAIN = 0.2 * SAME_COLOR  # where the colour changes by less, a change of depth is noise


class Footage:
    """A recording, studied once for all that is sought in it.

    Unless it `moves_an_object`, nothing need leave its place: a hand may come from outside the picture.

    Attributes:
        first, picture: Its first frame, in which the objects are segmented.
        planes: The large planes of that frame.
        indices: The frames that are worth following an object through.
        vacated: (H, W), the pixels of the first frame whose thing is gone from there at some time.
        bare_table: For each of some later frames, the (H, W) pixels in which it shows one of the planes.
    """

    def __init__(self, recording: CorrectedRecording, moves_an_object: bool = True) -> None:
        if len(recording) < _MIN_FRAMES:
            raise KvilError(f"has {len(recording)} frames, which is too few to show a motion")
        ticks = np.floor((np.array(recording.times) - recording.times[0]) / _PERIOD)
        self.indices: list[int] = np.union1d(np.unique(ticks, return_index=True)[1], len(recording) - 1).tolist()
        self.recording, self.first = recording, recording[0]
        self.picture, self.planes = Picture.of(self.first), Backdrop().planes_in(self.first)
        if not self.first.depth.any():
            raise KvilError("no depth: its first depth image is empty")
        self.vacated, changed = np.zeros(self.first.depth.shape, bool), []
        self.bare_table: list[np.ndarray] = []
        for index in np.unique(np.linspace(1, len(recording) - 1, _SAMPLES).round().astype(int)).tolist():
            later = Picture.of(self.seen_from_first(recording[index]))
            self.bare_table.append((later.depth > 0) & ~off_planes(later, self.planes))
            self.vacated |= self._vacated_in(later, self.bare_table[-1])
            changed.append(changed_share(self.picture.depth, later.depth))
        if np.median(changed) > CAMERA_MOVED or recording.corrections.lost_at is not None:
            raise KvilError(
                "the camera moves, and too little of the room is seen to follow it; "
                "hold it more still, show it more that is patterned, or record its poses"
            )
        if not self.planes:
            raise KvilError("found no table: no large plane shows in the depth images; step back until one does")
        if moves_an_object and not self.vacated.any():
            raise KvilError("nothing moves in it; have the objects in view from the first frame on")

    def to_first(self, frame: Frame) -> np.ndarray:
        """The (4, 4) pose from the camera of one of its frames to that of the first."""
        if frame.camera_to_world is None or self.first.camera_to_world is None:
            return np.eye(4)
        return invert(self.first.camera_to_world) @ frame.camera_to_world

    def seen_from_first(self, frame: Frame) -> Frame:
        """One of its frames, with the camera's motion since the first taken out."""
        pose = self.to_first(frame)
        return frame if np.allclose(pose, np.eye(4), atol=1e-5) else seen_from(self.first, frame, pose)

    def _vacated_in(self, later: Picture, on_plane: np.ndarray) -> np.ndarray:
        """The (H, W) pixels in which a `later` picture shows what was behind a thing of the first frame.

        Depth tells that, or colour for things that depth does not show. `on_plane` has the later pixels that lie on a
        plane.
        """
        before, after = self.picture.depth, later.depth
        difference = lengths(later.color_features - self.picture.color_features)
        farther = (before > 0) & (before < MAX_RANGE) & (after > before + CHANGE * depth_tolerance(before))
        changed = ((farther & (difference > _GRAIN)) | (on_plane & (difference > _RECOLOURED))).view(np.uint8)
        return cv2.morphologyEx(changed, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8)) > 0  # edges flicker

    @cached_property
    def clusters(self) -> np.ndarray:
        """(H, W): the `cluster_labels` of all that stands off the planes in the first frame."""
        return cluster_labels(self.picture, off_planes(self.picture, self.planes))

    @cached_property
    def hands(self) -> list[np.ndarray]:
        """For each of MediaPipe's hands, the (H, W) pixels of the first frame that its bones cover."""
        hands = still_detector().landmarks(self.first.color)
        hands += blue_hands(self.first.color) if self.recording.corrections.hands_are_blue else []
        return [drawn_bones(hand, self.vacated.shape) for hand in hands]
