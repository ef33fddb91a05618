"""Regions from box and point prompts: by SAM 2.1, or by clusters of depth where its weights are absent."""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from kvil_ros.perception.depth import OCCLUDED
from kvil_ros.perception.picture import Picture, Window
from kvil_ros.perception.planes import Plane
from kvil_ros.perception.segmentation import sam
from kvil_ros.perception.segmentation.clusters import ClusterMasks, cluster_labels, largest_labels, off_planes
from kvil_ros.perception.segmentation.region import Region
from kvil_ros.recordings.frame import Frame

MIN_PIXELS = 60  # of a region
_CONTEXT = 1.5  # times a box's longer side, which is looked at round it
_SMALLEST_WINDOW = 96  # pixels a side
_SPECK = 0.03  # of a mask's largest piece; smaller pieces are noise
_THIN_PART = 0.3  # of a thing's area, that a handle may add,
_WIDER = (0.25, 0.5)  # and of its box
_SOUND = 0.8  # a quality, and a share of a mask that a wider one keeps
_LOOKS = 3  # windows in which a mask is followed, where the object has moved farther than expected
_SAME_MASK = 0.98  # IoU


def _window(frame: Frame, box: np.ndarray) -> Window:
    """A square round a (2, 2) box, shifted into the image."""
    size = np.array([frame.camera.width, frame.camera.height])
    sides = np.minimum(max(_CONTEXT * np.ptp(box, axis=0).max(), _SMALLEST_WINDOW), size)
    left, top = (box.mean(0) - sides / 2).clip(0, size - sides).astype(int).tolist()
    return slice(top, top + int(sides[1])), slice(left, left + int(sides[0]))


def _source(frame: Frame, planes: Sequence[Plane], window: Window, side: int) -> sam.Embedding | ClusterMasks:
    """What answers prompts in a `window`: SAM's encoding at `side` pixels, or clusters of depth without its weights."""
    if sam.is_available():
        return sam.Embedding(frame.color, window, side)
    return ClusterMasks(Picture.of(frame, window), np.array([window[1].start, window[0].start]), planes)


def _regions(
    frame: Frame, planes: Sequence[Plane], window: Window, masks: list[tuple[np.ndarray, float]]
) -> list[Region]:
    """Regions from a `window`'s masks and their qualities, the best first, without specks and duplicates."""
    regions: list[Region] = []
    for mask, quality in sorted(masks, key=lambda one: -one[1]):
        mask = mask & (frame.depth[window] != OCCLUDED)
        if np.count_nonzero(mask) < MIN_PIXELS:
            continue
        _, labels, stats, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
        areas, whole = stats[:, cv2.CC_STAT_AREA], np.zeros(frame.depth.shape, bool)
        whole[window] = mask & (areas > _SPECK * areas[1:].max())[labels]
        region = Region(frame, planes, whole, quality)
        if all(region.iou(better) < _SAME_MASK for better in regions):
            regions.append(region)
    return regions


def regions_in_boxes(frame: Frame, planes: Sequence[Plane], boxes: np.ndarray, side: int = sam.COARSE) -> list[Region]:
    """What may be meant by (N, 2, 2) boxes of (column, row) corners, the likeliest first. All have some depth.

    The boxes share one pass of the encoder, so they should be round the same thing.
    """
    boxes = boxes.clip(0, (frame.camera.width - 1, frame.camera.height - 1))
    window = _window(frame, np.array([boxes[:, 0].min(0), boxes[:, 1].max(0)]))
    source = _source(frame, planes, window, side)
    regions = _regions(frame, planes, window, [mask for box in boxes for mask in source.in_box(box)])
    return [region for region in regions if region.size]


def regions_at(frame: Frame, planes: Sequence[Plane], pixels: np.ndarray, reach: float) -> list[Region]:
    """The things and parts at (N, 2) pixels, the likeliest first. They may extend `reach` pixels from there."""
    window = _window(frame, np.array([pixels.min(0) - reach / _CONTEXT, pixels.max(0) + reach / _CONTEXT]))
    return _regions(frame, planes, window, _source(frame, planes, window, sam.FINE).at_points(pixels))


def from_a_closer_look(region: Region) -> Region:
    """The same thing at SAM's fine resolution. Wider boxes are tried too, since a quick look often misses a handle."""
    sides = np.array([[[0, 0], [0, 0]], [[-1, 0], [0, 0]], [[0, 0], [1, 0]], [[0, -1], [0, 0]], [[0, 0], [0, 1]]])
    boxes = np.vstack([region.box + share * np.ptp(region.box, axis=0) * sides for share in _WIDER])[1:]
    answers = regions_in_boxes(region.frame, region.planes, boxes, sam.FINE)
    same = max(answers, key=lambda one: one.quality * one.iou(region), default=region)

    def adds_a_part(wider: Region) -> bool:
        added, with_depth = wider.area - same.area, wider.measured * wider.area - same.measured * same.area
        is_sound = wider.quality > _SOUND and same.share_in(wider.mask) > _SOUND
        # A shadow that is taken in has no depth of its own.
        return is_sound and added < _THIN_PART * same.area and with_depth > max(added / 2, MIN_PIXELS)

    return max(filter(adds_a_part, answers), key=lambda one: one.area * one.quality, default=same)


def with_thin_parts(region: Region) -> Region:
    """With what is joined to it in depth and has its colour, if that is little. SAM can miss a spout altogether."""
    picture = Picture.of(region.frame)
    near = cv2.distanceTransform((~region.mask).view(np.uint8), cv2.DIST_L2, 3) < np.ptp(region.box, axis=0).max()
    labels = cluster_labels(picture, near & off_planes(picture, region.planes), by_colour=True)
    added = np.isin(labels, largest_labels(labels * region.mask, 1, MIN_PIXELS)) & ~region.mask
    return replace(region, mask=region.mask | added) if MIN_PIXELS < added.sum() < _THIN_PART * region.area else region


def _is_mostly_outside(region: Region, window: Window) -> bool:
    """Whether a window's side cuts it off, and its middle is nearer to that side than to the window's."""
    sides = np.array([[part.start, part.stop - 1] for part in window[::-1]]).T
    off_centre = np.abs(region.box.mean(0) - sides.mean(0)) > np.ptp(sides, axis=0) / 4
    return bool(((region.box == sides).any(0) & off_centre).any()) and not region.reaches_border


class Propagation:
    """Segments, in later frames, the object that a region showed."""

    def __init__(self, region: Region) -> None:
        window = _window(region.frame, region.box)
        self._first = region.frame.color[window].copy(), region.mask[window].copy()
        self._memory: sam.Memory | None = None  # most objects are never in doubt

    def region(self, frame: Frame, planes: Sequence[Plane], box: np.ndarray) -> list[Region]:
        """The object's mask in a later frame, if it is about in a (2, 2) `box` and has some depth.

        Nothing without SAM.
        """
        if not sam.is_available():
            return []
        self._memory = self._memory or sam.Memory(*self._first)
        for _ in range(_LOOKS):
            window = _window(frame, box)
            regions = _regions(frame, planes, window, [(self._memory.segment(frame.color[window]), 1.0)])
            if not regions or not _is_mostly_outside(regions[0], window):
                break
            box = box + regions[0].box.mean(0) - box.mean(0)  # the sliver in this window would fit any way round
        return [region for region in regions if region.size]

    def confirm(self) -> None:
        """Say that the last region did show the object."""
        if self._memory is not None:
            self._memory.remember()
