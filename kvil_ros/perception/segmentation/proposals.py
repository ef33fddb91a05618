"""Where in a frame a demonstrated kind of object may be.

Boxes come from three sources that fail in different ways: clusters of depth, patches that DINOv2 finds similar, and
template matching. SAM turns the most promising into masks.
"""

from collections.abc import Sequence
from functools import cached_property

import cv2
import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.perception.features import dino, templates
from kvil_ros.perception.models.appearance import Appearance
from kvil_ros.perception.picture import Picture
from kvil_ros.perception.planes import MAX_RANGE, Plane
from kvil_ros.perception.segmentation.clusters import cluster_labels, largest_labels, off_planes
from kvil_ros.perception.segmentation.prompts import MIN_PIXELS, regions_in_boxes
from kvil_ros.perception.segmentation.region import GOOD_MASK, Region
from kvil_ros.recordings.frame import Frame

SIZE_RATIO = 2.5  # by which things of one kind may differ
_CLUSTERS = 20
_BOXES = 5  # that are segmented
_RECOGNISED = 0.88  # the similarity that only the whole of a demonstrated object has
_RIVAL = 0.7  # of the best box's similarity, below which a box is no second one
_LEVELS = (0.85, 0.7)  # of the way from the usual similarity to the highest, at which blobs of patches are cut
_CORRELATION = 0.7  # from which a template's match is looked into
_SAME_BOX = 0.15  # of its diagonal, by which the corners may differ


class Proposals:
    """For one frame. What does not depend on the kind is worked out once."""

    def __init__(self, frame: Frame, picture: Picture, planes: Sequence[Plane]) -> None:
        self._frame, self._picture, self._planes = frame, picture, planes
        self._segmented: list[tuple[np.ndarray, list[Region]]] = []

    @cached_property
    def _tokens(self) -> np.ndarray:
        return dino.frame_tokens(self._frame.color)

    @cached_property
    def _clusters(self) -> list[Region]:
        off = off_planes(self._picture, self._planes)
        labellings = [cluster_labels(self._picture, off, by_colour) for by_colour in (False, True)]
        masks = (labels == label for labels in labellings for label in largest_labels(labels, _CLUSTERS, MIN_PIXELS))
        return [Region(self._frame, self._planes, mask) for mask in masks]

    def _blobs(self, similarity: np.ndarray) -> list[Region]:
        """The connected regions in which an (H, W) map of `similarity` is high, at two levels."""
        usual, blobs = np.median(similarity), []
        for level in _LEVELS:
            labels = cv2.connectedComponents((similarity > usual + level * (similarity.max() - usual)).view(np.uint8))[
                1
            ]
            blobs += [
                Region(self._frame, self._planes, labels == one) for one in largest_labels(labels, _BOXES, MIN_PIXELS)
            ]
        return blobs

    def _has_size(self, rough: Region, size: float) -> bool:
        """Whether a rough region measures about `size` metres across."""
        depths = self._picture.depth[rough.mask]
        depths = depths[(depths > 0) & (depths < MAX_RANGE)]
        across = np.ptp(rough.box, axis=0).max() * np.median(depths) / self._frame.camera.fx if len(depths) else 0
        return bool(size / SIZE_RATIO < across < size * SIZE_RATIO)

    def _segment(self, box: np.ndarray) -> list[Region]:
        """SAM's masks for a (2, 2) box. A box that was asked before is not segmented again."""
        for known, regions in self._segmented:
            if _is_same(box, known):
                return regions
        self._segmented.append((box, regions_in_boxes(self._frame, self._planes, box[None])))
        return self._segmented[-1][1]

    def _boxes(self, appearances: Sequence[Appearance], size: float) -> list[tuple[np.ndarray, float]]:
        """(2, 2) boxes, the most promising first, each with the mean similarity of its patches."""
        patches = (self._tokens @ np.array([one.descriptor for one in appearances]).T).max(-1).astype(np.float32)
        patches = cv2.resize(patches, self._frame.depth.shape[::-1])
        rough = [one for one in self._clusters + self._blobs(patches) if self._has_size(one, size)]
        rated = [(one, float(patches[one.mask].mean())) for one in rough]
        # A part of a thing is as similar as the whole, so the area counts too.
        boxes = [(one.box, score) for one, score in sorted(rated, key=lambda pair: -pair[1] * pair[0].area ** 0.1)]
        matches = [templates.best_match(self._frame, one.template, one.resolution, one.distance) for one in appearances]
        matched, correlation = max(matches, key=lambda match: match[1])
        return [(matched, 1.0)] * (correlation > _CORRELATION) + boxes

    def regions(self, appearances: Sequence[Appearance], pixel: np.ndarray | None = None) -> list[Region]:
        """Masks of things of about the right size. With a (2,) `pixel`, only of those round it."""
        size = float(np.median([one.size for one in appearances]))
        boxes, tried, regions = self._boxes(appearances, size), list[np.ndarray](), list[Region]()
        best = max((score for _, score in boxes if score < 1), default=0.0)
        for box, score in boxes:
            elsewhere = pixel is not None and not _is_within(pixel, box)
            if elsewhere or len(tried) == _BOXES or any(_is_same(box, other) for other in tried):
                continue
            # Once the object is recognised, only a second one of its kind is worth the time.
            known = [one for one in regions if similarity(one, appearances) > _RECOGNISED]
            if known and (score < _RIVAL * best or any(_is_within(box.mean(0), one.box) for one in known)):
                continue
            tried.append(box)
            things = [one for one in self._segment(box) if one.quality > GOOD_MASK and not one.is_backdrop]
            regions += [one for one in things if size / SIZE_RATIO < one.size < size * SIZE_RATIO]
        return regions


def similarity(region: Region, appearances: Sequence[Appearance]) -> float:
    """The cosine between the region's descriptor and the nearest of the demonstrated ones."""
    return max(float(region.descriptor @ one.descriptor) for one in appearances)


def _is_within(pixel: np.ndarray, box: np.ndarray) -> bool:
    """Whether a (2,) pixel lies in a (2, 2) box of its least and its greatest pixel."""
    return bool(np.all((box[0] <= pixel) & (pixel <= box[1])))


def _is_same(box: np.ndarray, other: np.ndarray) -> bool:
    """Whether the corners of two (2, 2) boxes are close, for the size of the first."""
    return bool(lengths(box - other.astype(float)).max() < _SAME_BOX * np.linalg.norm(np.ptp(box, axis=0)))
