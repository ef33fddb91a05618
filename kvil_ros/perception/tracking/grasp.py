"""The person's hand on a demonstrated object.

A hand touches the object, hides it and moves with it, so ICP and SAM both take it for a part of the object. Here it is
found by its landmarks and masked out. Its motion then says where the object is to be expected.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, transform
from kvil_ros.perception.depth import OCCLUDED
from kvil_ros.perception.features.landmarks import HandDetector, drawn_bones, longest_bone
from kvil_ros.perception.picture import SAME_TONE, tones_of, window_around
from kvil_ros.perception.registration.icp import Fit
from kvil_ros.recordings.frame import Frame

TOUCHING = 0.05  # metres from the middle of the fingers to the surface of what they hold
_CROP, _CROP_PIXELS = 0.45, 256  # metres and pixels a side; MediaPipe misses a hand that is small in its image
_BONE = (0.045, 0.16)  # metres that a hand's longest bone may seem to measure
_GRIPPING = [3, 4, 6, 7, 8, 10, 11, 12, 14, 15, 16]  # the landmarks of the fingers that close round a thing
_KNUCKLES = [5, 9, 13, 17]
_GENEROUS = 2.0  # finger widths, to allow for the landmarks' errors
_FOREARM, _FOREARM_WIDTH = 2.0, 1.0  # longest bones
_REGRIP = 0.2  # the share by which the fingers' place on a moving object follows each new measurement
_MAX_SPEED = 2.0  # metres a second
LONGEST_UNSEEN = 0.45  # seconds, after which a hand is given up


@dataclass(frozen=True, eq=False)
class SeenHand:
    """(21, 3) `landmarks` in the frame's pixels, and the (3,) middle of its `fingers` in the camera's frame."""

    landmarks: np.ndarray
    fingers: np.ndarray

    def mask(self, frame: Frame) -> np.ndarray:
        """(H, W): the pixels near its bones and its forearm that have its colour. Fingers may be behind the object."""
        wrist, bone = self.landmarks[0, :2], longest_bone(self.landmarks)
        elbow = wrist + _FOREARM * (wrist - self.landmarks[_KNUCKLES, :2].mean(0))
        near = drawn_bones(self.landmarks, frame.depth.shape, _GENEROUS).view(np.uint8)
        cv2.line(near, *np.rint([wrist, elbow]).astype(int).tolist(), 1, max(round(_FOREARM_WIDTH * bone), 1))
        window = window_around(near, 0)
        tones = tones_of(cv2.blur(frame.color[window], (3, 3)))
        skin = np.median(tones[drawn_bones(self.landmarks, frame.depth.shape, 0)[window]], 0)
        alike = cv2.morphologyEx((lengths(tones - skin) < SAME_TONE).view(np.uint8), cv2.MORPH_CLOSE, None)
        near[window] &= cv2.dilate(alike, None)
        return near > 0


class Hold(NamedTuple):
    """The (3,) `fingers` of the hand on an object, and whether the object is unseen and `has_left` its last place."""

    fingers: np.ndarray
    has_left: bool


@dataclass(frozen=True, eq=False)
class Carried:
    """An object's last `fit`, shifted as the hand has moved since. `anchor` (3,) is the fingers in its own frame."""

    fit: Fit
    anchor: np.ndarray

    def allows(self, fit: Fit) -> bool:
        """Whether another fit is still in the hand. It may have turned about the fingers."""
        return bool(lengths(transform(fit.pose, self.anchor) - transform(self.fit.pose, self.anchor)) < TOUCHING)


def without_hands(frame: Frame, hands: Sequence[SeenHand]) -> Frame:
    """The frame in which the hands are `OCCLUDED`: they give no samples, and may hide anything."""
    if not hands:
        return frame
    return replace(frame, depth=np.where(np.any([hand.mask(frame) for hand in hands], 0), OCCLUDED, frame.depth))


def hands_near(detector: HandDetector, frame: Frame, centre: np.ndarray, size: float) -> list[SeenHand]:
    """The hands in a crop that shows `size` metres, or room for a hand, about a (3,) point in the camera's frame."""
    camera = frame.camera
    scale = max(size, _CROP) * camera.fx / max(centre[2], _CROP) / _CROP_PIXELS
    corner = camera.project(centre) - scale * _CROP_PIXELS / 2
    to_frame, flags = np.c_[scale * np.eye(2), corner], cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    hands = []
    for landmarks in detector.landmarks(cv2.warpAffine(frame.color, to_frame, (_CROP_PIXELS,) * 2, flags=flags)):
        landmarks = scale * landmarks + (*corner, 0)
        depths = frame.depth[drawn_bones(landmarks, frame.depth.shape) & (frame.depth > 0)]
        distance = float(np.median(depths)) if len(depths) else 0.0
        if _BONE[0] < longest_bone(landmarks) * distance / camera.fx < _BONE[1]:
            hands.append(SeenHand(landmarks, camera.lift(landmarks[_GRIPPING, :2].mean(0), np.array(distance))))
    return hands


class Grasp:
    """Follows the hand that touched one object when that was last seen.

    Attributes:
        fingers: (3,) in the camera's frame, of that hand in the last frame. None if it was not seen there.
    """

    def __init__(self) -> None:
        self.fingers: np.ndarray | None = None
        self._hands: list[SeenHand] = []
        self._anchor: np.ndarray | None = None  # (3,), the fingers in the object's frame
        self._last, self._time = np.zeros(3), -np.inf  # where and when they were last seen

    def is_held(self, time: float) -> bool:
        """Whether a hand touched the object, and has been followed since."""
        return self._anchor is not None and 0 <= time - self._time < LONGEST_UNSEEN

    def look(self, detector: HandDetector, frame: Frame, fit: Fit) -> list[SeenHand]:
        """The hands in a new frame: round the one that is followed, or else round the object's last fit."""
        self.fingers = None
        if not self.is_held(frame.time):
            self._anchor, self._hands = None, hands_near(detector, frame, fit.centre, fit.model.size + _CROP / 2)
            return self._hands
        self._hands = hands_near(detector, frame, self._last, _CROP)
        nearest = min((hand.fingers for hand in self._hands), key=lambda one: lengths(one - self._last), default=None)
        if nearest is not None and lengths(nearest - self._last) < TOUCHING + _MAX_SPEED * (frame.time - self._time):
            self.fingers, self._last, self._time = nearest, nearest, frame.time
        return self._hands

    def carried(self, fit: Fit) -> Carried | None:
        """For the object's last fit. None if no hand is known to be on it."""
        if self.fingers is None or self._anchor is None:
            return None
        shift = pose_from(None, self.fingers - transform(fit.pose, self._anchor))
        return Carried(fit.at(shift @ fit.pose), self._anchor)

    def note(self, fit: Fit, time: float, resting: bool) -> None:
        """Take the fit that the frame of the last `look` gave, and see which hand touches it.

        On a `resting` object the fingers move freely. Once it moves, they keep their place on it, or nearly.
        """
        if self.fingers is None and self.is_held(time):
            return  # the hand was missed in this frame
        near = [hand.fingers for hand in self._hands] if self.fingers is None else [self.fingers]
        fingers = min(near, key=lambda one: lengths(fit.tracked - one).min(), default=None)
        if fingers is None or lengths(fit.tracked - fingers).min() > TOUCHING:
            self.fingers = self._anchor = None
            return
        anchor = transform(invert(fit.pose), fingers)
        self._anchor = anchor if resting or self._anchor is None else self._anchor + _REGRIP * (anchor - self._anchor)
        self.fingers, self._last, self._time = fingers, fingers, time
