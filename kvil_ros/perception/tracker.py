"""Following objects from frame to frame, and looking for those that are missing."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from kvil_ros.errors import unknown
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.acquisition import acquire
from kvil_ros.perception.fitting import FINE, Fit, refine
from kvil_ros.perception.hands import HandTracker
from kvil_ros.perception.interfaces import Matcher, Segmenter
from kvil_ros.perception.model import ObjectModel
from kvil_ros.perception.shape import TRACKED_POINTS, Shape
from kvil_ros.perception.sighting import Sighting, sight
from kvil_ros.recordings.frame import Frame
from kvil_ros.tracks import HAND

MIN_CONFIDENCE = 0.5  # below it, an object is unseen
MIN_CONFIDENCE_TO_FIND = 0.7
SURE = 0.9  # below it, a tracked object is now and then sought afresh, in case a better fit exists
_MIN_BLOB = 150  # pixels
_Window = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Detection:
    """(P, 3) metres in the camera's frame, NaN where a hand's landmark has no depth."""

    points: np.ndarray
    confidence: float


@dataclass
class _Target:
    name: str
    shape: Shape
    fit: Fit | None = None  # the last good one
    in_view: bool = False
    searches: int = 0  # in a row that found nothing better
    next_search: float = -np.inf

    def points(self, fit: Fit) -> np.ndarray:
        return transform(fit.pose, self.shape.instance(fit.coefficients)[:TRACKED_POINTS])


def _window(frame: Frame, pixels: np.ndarray) -> _Window:
    """The part of the image around (N, 2) pixels, with room for motion."""
    margin = 20 + 0.06 * np.ptp(pixels, axis=0).max()
    size = np.array([frame.camera.width, frame.camera.height])
    left, top = (pixels.min(0) - margin).clip(0, size - 16).astype(int)
    right, bottom = (pixels.max(0) + margin).clip((left + 16, top + 16), size).astype(int)
    return slice(top, bottom), slice(left, right)


def _blobs(mask: np.ndarray) -> list[np.ndarray]:
    """The two largest patches of a mask, bridging the gap that a finger leaves."""
    near = cv2.dilate(mask.astype(np.uint8), np.ones((21, 21), np.uint8))
    labels = cv2.connectedComponents(near)[1]
    areas = np.bincount(labels[mask], minlength=1)
    return [mask & (labels == label) for label in np.argsort(-areas)[:2] if areas[label] >= _MIN_BLOB]


class Tracker:
    """One instance of each of `names`, which may include the hand. By default, everything that the model knows."""

    def __init__(
        self,
        model: ObjectModel,
        names: Sequence[str] = (),
        segmenter: Segmenter | None = None,
        matcher: Matcher | None = None,
    ) -> None:
        known = [*model.names, HAND]
        for name in set(names) - set(known):
            raise unknown("object", name, known)
        self.names = list(dict.fromkeys(names or known))
        vision = model.vision()
        self._segmenter, self._matcher = segmenter or vision, matcher or vision
        self._targets = [_Target(name, model.shapes[name]) for name in self.names if name != HAND]
        self._hands = HandTracker() if HAND in self.names else None
        self._time = -np.inf
        self.masks: dict[str, tuple[_Window, np.ndarray]] = {}  # the last frame's, for drawing

    def update(self, frame: Frame) -> dict[str, Detection]:
        """The objects that this frame shows."""
        rewound, self._time = frame.time < self._time, frame.time
        self.masks = {}
        fits = {target.name: self._follow(frame, target) for target in self._targets}
        whole = None
        for target in self._targets:
            fit = fits[target.name]
            if (fit is None or fit.confidence < SURE) and (rewound or frame.time >= target.next_search):
                whole = self._segmenter.masks(frame.color) if whole is None else whole
                fits[target.name] = self._search(frame, target, whole.get(target.name), fit)
        found = {}
        for target in self._targets:
            fit = fits[target.name]
            target.in_view = fit is not None
            if fit is not None:
                target.fit, found[target.name] = fit, Detection(target.points(fit), fit.confidence)
        if self._hands is not None and (hand := self._hands.update(frame)) is not None:
            found[HAND] = Detection(*hand)
        return found

    def _sight(self, frame: Frame, target: _Target, pixels: np.ndarray) -> Sighting | None:
        window = _window(frame, pixels)
        crop = frame.color[window]
        mask = self._segmenter.masks(crop).get(target.name)
        if mask is None:
            return None
        # Something else in the window may look alike, but not where the object is expected.
        expected = np.zeros(mask.shape, np.uint8)
        hull = cv2.convexHull((pixels - (window[1].start, window[0].start)).clip(-1e4, 1e4).astype(np.int32))
        cv2.fillConvexPoly(expected, hull, 1)
        count, labels = cv2.connectedComponents(mask.astype(np.uint8))
        mask = mask & (np.bincount(labels[expected > 0], minlength=count) > 0)[labels]
        self.masks[target.name] = window, mask
        return sight(frame, window, crop, mask, target.name, self._matcher)

    def _follow(self, frame: Frame, target: _Target) -> Fit | None:
        if target.fit is None or not target.in_view:
            return None
        sighting = self._sight(frame, target, frame.camera.project(target.points(target.fit)))
        if sighting is not None:
            for scales in ((2.5, 1, 1), (8, 5, 3, 2, 1.5, 1, 1)):
                fit = refine(target.shape, sighting, target.fit, FINE * np.array(scales))
                if fit.confidence >= min(SURE, target.fit.confidence - 0.05):
                    break
            if fit.confidence >= MIN_CONFIDENCE:
                return fit
        target.searches, target.next_search = 0, -np.inf
        return None

    def _candidates(self, frame: Frame, target: _Target, mask: np.ndarray) -> Iterator[Fit]:
        for blob in _blobs(mask):
            sighting = self._sight(frame, target, np.argwhere(blob)[::5, ::-1])
            if sighting is not None:
                fresh = acquire(target.shape, sighting, target.fit)
                if target.fit is not None:
                    # It is probably the instance from before, whose hidden parts are known.
                    same = replace(target.fit, pose=fresh.pose)
                    same = refine(target.shape, sighting, same, FINE * np.array([5, 3, 2, 1, 1]))
                    fresh = same if same.score > fresh.score - 0.03 else fresh
                yield fresh

    def _search(self, frame: Frame, target: _Target, mask: np.ndarray | None, current: Fit | None) -> Fit | None:
        best, needed = current, MIN_CONFIDENCE_TO_FIND if target.fit is None else MIN_CONFIDENCE
        for fit in self._candidates(frame, target, mask) if mask is not None else ():
            if fit.confidence >= needed and (best is None or fit.score > best.score + 0.05):
                best = fit
                break
        # Searching is slow, so what is not there is sought less and less often.
        target.searches = 0 if best is not current else target.searches + 1
        target.next_search = frame.time + min(0.01 * 2.0 ** min(target.searches + 5 * (best is not None), 8), 1.0)
        return best
