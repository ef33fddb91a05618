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
from kvil_ros.perception.features.landmarks import drawn_bones, longest_bone, still_detector
from kvil_ros.perception.picture import SAME_COLOR, Picture, Window, color_features_of, window_around
from kvil_ros.perception.planes import Plane
from kvil_ros.perception.registration.icp import Fit
from kvil_ros.perception.segmentation.clusters import off_planes
from kvil_ros.recordings.frame import Frame

TOUCHING = 0.05  # metres from the middle of the fingers to the surface of what they hold
HAND_ERROR = 0.025  # metres by which its landmarks may misjudge a hand's motion
_CROP, _CROP_PIXELS = 0.45, 256  # metres and pixels a side; MediaPipe misses a hand that is small in its image
_BONE = (0.045, 0.16)  # metres that a hand's longest bone may seem to measure
_GRIPPING = [3, 4, 6, 7, 8, 10, 11, 12, 14, 15, 16]  # the landmarks of the fingers that close round a thing
_KNUCKLES = [5, 9, 13, 17]
_GENEROUS = 2.0  # finger widths, to allow for the landmarks' errors
_FOREARM = 2.5  # longest bones
_THICKNESS = 0.04  # metres behind the middle of a hand's skin, to which it reaches
_SAME_HAND = 0.6 * SAME_COLOR  # between its colour features in two frames
_REGRIP = 0.2  # the share by which the fingers' place on a moving object follows each new measurement
_MAX_SPEED = 2.0  # metres a second
LONGEST_UNSEEN = 0.45  # seconds, after which a hand is given up


@dataclass(frozen=True, eq=False)
class SeenHand:
    """(21, 3) `landmarks` in pixels, the (3,) middle of its `fingers` in the camera's frame, and its colour."""

    landmarks: np.ndarray
    fingers: np.ndarray
    color_feature: np.ndarray

    def mask(self, frame: Frame, planes: Sequence[Plane]) -> tuple[Window, np.ndarray]:
        """A window of the frame, and the hand's pixels in it.

        Those are the pixels on its bones that have its colour, and those beside them that have its depth too. The bones
        alone would not do: fingers may be behind the object. The forearm is whatever goes on from the wrist.
        """
        wrist, shape = self.landmarks[0, :2], frame.depth.shape
        radius, backwards = _FOREARM * longest_bone(self.landmarks), wrist - self.landmarks[_KNUCKLES, :2].mean(0)
        near, angle = drawn_bones(self.landmarks, shape, _GENEROUS).view(np.uint8), np.arctan2(*backwards[::-1])
        cv2.ellipse(near, np.rint(wrist).astype(int).tolist(), (round(radius),) * 2, np.degrees(angle), -80, 80, 1, -1)
        window = window_around(near, 0)
        picture, bones = Picture.of(frame, window), drawn_bones(self.landmarks, shape)[window]
        beside = (near[window] > 0) & off_planes(picture, planes) & (picture.depth < self.fingers[2] + _THICKNESS)
        skin = (lengths(picture.color_features - self.color_feature) < SAME_COLOR) & (bones | beside)
        count, labels = cv2.connectedComponents(cv2.morphologyEx(skin.view(np.uint8), cv2.MORPH_CLOSE, None))
        is_hand = np.bincount(labels[bones & skin], minlength=count) > 0
        return window, cv2.dilate(is_hand[labels].view(np.uint8), None) > 0


class Hold(NamedTuple):
    """The (3,) `fingers` of the hand on an object, and whether the object is unseen and `has_left` its last place."""

    fingers: np.ndarray
    has_left: bool


@dataclass(frozen=True, eq=False)
class Carried:
    """The (3,) `fingers` of a hand in the camera's frame, and their `anchor` in the frame of the object it holds."""

    fingers: np.ndarray
    anchor: np.ndarray

    @property
    def grasp(self) -> np.ndarray:
        """(2, 3): the fingers in the camera's frame, and in the object's."""
        return np.array([self.fingers, self.anchor])

    def applied_to(self, fit: Fit) -> Fit:
        """The fit, shifted into the hand."""
        return fit.at(pose_from(None, self.fingers - transform(fit.pose, self.anchor)) @ fit.pose)

    def slip(self, fit: Fit) -> float:
        """Metres by which a fit is out of the hand. It may turn freely about the fingers."""
        return float(lengths(self.fingers - transform(fit.pose, self.anchor)))

    def allows(self, fit: Fit, expected: Fit) -> bool:
        """Whether a fit is in the hand, or else where the object's own motion was `expected` to lead: it was let go."""
        return self.slip(fit) < TOUCHING or bool(lengths(fit.centre - expected.centre) < TOUCHING)


def touches(fingers: np.ndarray, points: np.ndarray, reach: float = TOUCHING) -> bool:
    """Whether the (3,) middle of a hand's fingers is on an object of (P, 3) points."""
    return bool(lengths(points - fingers).min() < reach)


def without_hands(frame: Frame, planes: Sequence[Plane], hands: Sequence[SeenHand]) -> Frame:
    """The frame in which the hands are `OCCLUDED`: they give no samples, and may hide anything."""
    if not hands:
        return frame
    depth = frame.depth.copy()
    for window, mask in (hand.mask(frame, planes) for hand in hands):
        depth[window][mask] = OCCLUDED
    return replace(frame, depth=depth)


def hands_near(frame: Frame, centre: np.ndarray, size: float) -> list[SeenHand]:
    """The hands in a crop that shows `size` metres, or room for a hand, about a (3,) point in the camera's frame."""
    camera = frame.camera
    scale = max(size, _CROP) * camera.fx / max(centre[2], _CROP) / _CROP_PIXELS
    corner = camera.project(centre) - scale * _CROP_PIXELS / 2
    to_frame, flags = np.c_[scale * np.eye(2), corner], cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    hands = []
    for landmarks in still_detector().landmarks(
        cv2.warpAffine(frame.color, to_frame, (_CROP_PIXELS,) * 2, flags=flags)
    ):
        landmarks = scale * landmarks + (*corner, 0)
        drawn = np.flatnonzero(drawn_bones(landmarks, frame.depth.shape))
        bones = np.unravel_index(drawn[frame.depth.flat[drawn] > 0], frame.depth.shape)
        distance = np.median(frame.depth[bones]) if len(bones[0]) else np.zeros(())
        if _BONE[0] < longest_bone(landmarks) * distance / camera.fx < _BONE[1]:
            fingers = camera.lift(landmarks[_GRIPPING, :2].mean(0), distance)
            hands.append(SeenHand(landmarks, fingers, np.median(color_features_of(frame.color[bones]), 0)))
    return hands


class Grasp:
    """Follows the hand that touched one object when that was last seen."""

    def __init__(self) -> None:
        self._seen: list[SeenHand] = []  # in the last frame
        self._hand: SeenHand | None = None  # the one that is followed, as it was last seen,
        self._time = -np.inf  # and when that was
        self._anchor = np.zeros(3)  # its fingers in the object's frame

    def is_held(self, time: float) -> bool:
        """Whether a hand touched the object, and has been followed since."""
        return self._hand is not None and 0 <= time - self._time < LONGEST_UNSEEN

    @property
    def hand(self) -> SeenHand | None:
        """None unless the last frame showed that hand."""
        return self._hand if self._hand in self._seen else None

    @property
    def carried(self) -> Carried | None:
        """Where that `hand` has the object."""
        return None if (hand := self.hand) is None else Carried(hand.fingers, self._anchor)

    def look(self, frame: Frame, fit: Fit) -> list[SeenHand]:
        """The hands in a new frame: round the one that is followed, or else round the object's last fit."""
        if (last := self._hand) is None or not self.is_held(frame.time):
            self._hand, self._seen = None, hands_near(frame, fit.centre, fit.model.size + _CROP / 2)
            return self._seen
        for size in (_CROP, 1.5 * _CROP):
            # In a blurred image, MediaPipe may lay its landmarks on the object.
            hands = hands_near(frame, last.fingers, size)
            self._seen = [hand for hand in hands if lengths(hand.color_feature - last.color_feature) < _SAME_HAND]
            nearest = min(self._seen, key=lambda hand: lengths(hand.fingers - last.fingers), default=None)
            if nearest and lengths(nearest.fingers - last.fingers) < TOUCHING + _MAX_SPEED * (frame.time - self._time):
                self._hand, self._time = nearest, frame.time
                break
        return self._seen

    def note(self, fit: Fit, time: float, resting: bool) -> None:
        """Take the object's `fit` in the frame of the last `look`, at that `time`, and see which hand touches it.

        On a `resting` object the fingers move freely. Once it moves, they keep their place on it, or nearly.
        """
        followed = self._hand
        if followed is not None and followed not in self._seen:
            return  # it was missed in this frame
        hands = self._seen if followed is None else [followed]
        reach = TOUCHING if resting or followed is None else 2 * TOUCHING  # what moves on is seldom let go
        self._hand = next((hand for hand in hands if touches(hand.fingers, fit.tracked, reach)), None)
        if self._hand is not None:
            anchor, share = transform(invert(fit.pose), self._hand.fingers), 1 if resting or not followed else _REGRIP
            self._anchor, self._time = self._anchor + share * (anchor - self._anchor), time
