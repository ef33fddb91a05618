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
from kvil_ros.perception.sighting import Crop, Sighting, sight
from kvil_ros.recordings.frame import Frame
from kvil_ros.tracks import HAND

MIN_CONFIDENCE = 0.5  # below it, an object is unseen
MIN_CONFIDENCE_TO_FIND = 0.7
SURE = 0.9  # below it, a tracked object is now and then sought afresh, in case a better fit exists
_SETTLING = FINE * np.array([6, 5, 4, 3, 2, 2, 1.5, 1, 1, 1])
_MIN_BLOB, _MAX_BLOBS = 120, 8  # pixels, and how many of the largest are looked into


@dataclass(frozen=True, eq=False)
class Detection:
    """(P, 3) metres in the camera's frame, and the (H, W) pixels that showed them."""

    points: np.ndarray
    confidence: float
    mask: np.ndarray | None = None


@dataclass
class _Target:
    name: str
    shape: Shape
    fit: Fit | None = None  # the last good one
    in_view: bool = False
    searches: int = 0  # in a row that found nothing better
    next_search: float = -np.inf

    def points(self, fit: Fit) -> np.ndarray:
        return transform(fit.pose, self.shape.instance(fit.coefficients))


_Found = tuple[Fit, Sighting]


def _blobs(masks: dict[str, np.ndarray]) -> list[np.ndarray]:
    """The (N, 2) pixels of the largest things that may be objects, bridging the gap that a finger leaves."""
    found = []
    for mask in masks.values():
        coarse = np.ascontiguousarray(mask[::2, ::2])
        labels = cv2.connectedComponents(cv2.dilate(coarse.view(np.uint8), np.ones((11, 11), np.uint8)))[1] * coarse
        large = np.flatnonzero(np.bincount(labels.ravel())[1:] >= _MIN_BLOB / 4)
        found += [2 * np.argwhere(labels == label + 1)[:, ::-1] for label in large]
    return sorted(found, key=len, reverse=True)[:_MAX_BLOBS]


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

    def update(self, frame: Frame) -> dict[str, Detection]:
        """The objects that this frame shows."""
        rewound, self._time = frame.time < self._time, frame.time
        found, crops = {}, None
        for target in self._targets:
            best = self._follow(frame, target)
            if (best is None or best[0].confidence < SURE) and (rewound or frame.time >= target.next_search):
                if crops is None:  # a closer look at each may name it differently
                    crops = [Crop(frame, blob, self._segmenter) for blob in _blobs(self._segmenter.masks(frame.color))]
                best = self._search(frame, target, crops, best)
            target.in_view = best is not None
            if best is not None:
                target.fit = fit = best[0]
                found[target.name] = Detection(target.points(fit)[:TRACKED_POINTS], fit.confidence, best[1].mask)
        if self._hands is not None and (hand := self._hands.update(frame)) is not None:
            found[HAND] = Detection(*hand)
        return found

    def _sight_around(self, frame: Frame, target: _Target, fit: Fit) -> Sighting | None:
        expected = target.points(fit)
        crop = Crop(frame, frame.camera.project(expected[:TRACKED_POINTS]), self._segmenter)
        return sight(frame, crop, target.name, self._matcher, expected)

    def _follow(self, frame: Frame, target: _Target) -> _Found | None:
        if target.fit is None or not target.in_view:
            return None
        if (sighting := self._sight_around(frame, target, target.fit)) is not None:
            for scales in ((2.5, 1, 1), (8, 5, 3, 2, 1.5, 1, 1)):
                fit = refine(target.shape, sighting, target.fit, FINE * np.array(scales))
                if fit.confidence >= min(SURE, target.fit.confidence - 0.05):
                    break
            if fit.confidence >= MIN_CONFIDENCE:
                return fit, sighting
        target.searches, target.next_search = 0, -np.inf
        return None

    def _candidates(self, frame: Frame, target: _Target, crops: list[Crop]) -> Iterator[_Found]:
        areas = [int(crop.mask_of(target.name).sum()) if target.name in crop.masks else 0 for crop in crops]
        for index in np.argsort(areas)[::-1][:2]:
            sighting = (
                sight(frame, crops[index], target.name, self._matcher, None) if areas[index] >= _MIN_BLOB else None
            )
            if sighting is None:
                continue
            rough = acquire(target.shape, sighting, target.fit)
            # The first crop may have cut off a part that the fit now knows of.
            if rough.score < 0.3 or (sighting := self._sight_around(frame, target, rough)) is None:
                continue
            fresh = refine(target.shape, sighting, replace(rough, information=0 * rough.information), _SETTLING)
            if target.fit is not None:  # probably the instance from before, whose hidden parts are known
                same = refine(target.shape, sighting, replace(target.fit, pose=fresh.pose), _SETTLING)
                fresh = same if same.score > fresh.score - 0.03 else fresh
            yield fresh, sighting

    def _search(self, frame: Frame, target: _Target, crops: list[Crop], current: _Found | None) -> _Found | None:
        best = current
        for fit, sighting in self._candidates(frame, target, crops):
            # A hand in front lowers every fit's score, so only a sure and clearly better one unseats the last.
            better = current is None or (fit.confidence >= SURE and fit.score > current[0].score + 0.1)
            if better and fit.confidence >= MIN_CONFIDENCE_TO_FIND:
                best = fit, sighting
                break
        # Searching is slow, so what is not there is sought less and less often.
        target.searches = 0 if best is not current else target.searches + 1
        target.next_search = frame.time + min(0.01 * 2.0 ** min(target.searches + 5 * (best is not None), 8), 1.0)
        return best
