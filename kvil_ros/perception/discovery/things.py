"""From the masks that point prompts give, which are often parts, to whole things that are no hand."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import cv2
import numpy as np

from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.segmentation import sam
from kvil_ros.perception.segmentation.clusters import cluster_labels, largest_labels
from kvil_ros.perception.segmentation.prompts import regions_in_boxes
from kvil_ros.perception.segmentation.region import Region

REACH = 0.25  # radians of the view by which a thing may extend beyond its prompts
_AS_GOOD = 0.06  # of the predicted IoU, by which a larger mask may trail the best
_UNWANTED = 0.1  # what a pixel that does not speak for a mask costs it
_NEIGHBOURS = 4
_CONTAINED = 0.8  # of a part's pixels, which the whole must have
_GROWTH = 2.5  # times a part's box, which the whole's may measure
_TOUCHING = 0.04  # radians of the view between the parts of a thing


def is_hand(region: Region, footage: Footage) -> bool:
    """Whether it is a finger or a hand, or includes one. A hand on an object covers less of the object than that."""
    return any(np.sum(region.mask & hand) > 0.5 * min(region.area, hand.sum()) > 0 for hand in footage.hands)


def distinct(regions: Sequence[Region]) -> list[Region]:
    """Those that are neither part of an earlier one, nor have it as a part."""
    kept: list[Region] = []
    for region in regions:
        if all(max(region.share_in(other.mask), other.share_in(region.mask)) < 0.5 for other in kept):
            kept.append(region)
    return kept


def cluster_of(region: Region, labels: np.ndarray) -> Region:
    """The region together with the cluster, of (H, W) `labels`, that most of it lies in."""
    cluster = np.isin(labels, largest_labels(labels * region.mask, 1, 1))
    return Region(region.frame, region.planes, cluster | region.mask)


def _pieces(region: Region) -> int:
    """How many large pieces its mask has. Given a box round two things, SAM is glad to take both."""
    labels = cv2.connectedComponents(cv2.dilate(region.mask.view(np.uint8), np.ones((5, 5), np.uint8)))[1]
    return len(largest_labels(labels * region.mask, _NEIGHBOURS, region.area // 8))


def whole_of(
    part: Region, footage: Footage, others: Sequence[Region], wanted: np.ndarray, allowed: Callable[[Region], bool]
) -> Region:
    """The thing that SAM sees as one and that has this part: a pot with its handle.

    Args:
        part: A region of the first frame.
        footage: Its recording.
        others: Further regions of that frame. Those that touch the part suggest boxes, as depth's clusters do.
        wanted: (H, W), the pixels that speak for a mask that has them.
        allowed: Says whether a region can be the thing.
    """
    near = cv2.distanceTransform((~part.mask).view(np.uint8), cv2.DIST_L2, 3) < _TOUCHING * part.frame.camera.fx
    cluster = cluster_of(part, footage.clusters)
    wider = [cluster, cluster_of(part, cluster_labels(footage.picture, cluster.mask, by_colour=True))]
    wider += [replace(part, mask=np.isin(footage.clusters, largest_labels(footage.clusters * near, _NEIGHBOURS, 1)))]
    wider += [other for other in others if other.share_in(near) and other.share_in(part.mask) < _CONTAINED][
        :_NEIGHBOURS
    ]
    boxes = [
        np.array([np.minimum(part.box[0], one.box[0]), np.maximum(part.box[1], one.box[1])])
        for one in wider
        if one.area
    ]
    boxes = [box for box in boxes if np.ptp(box, axis=0).max() < _GROWTH * np.ptp(part.box, axis=0).max()]
    answers = regions_in_boxes(part.frame, part.planes, np.unique([part.box, *boxes], axis=0), sam.FINE)

    def merit(region: Region) -> float:
        share = region.share_in(wanted)
        return region.quality**3 * region.area * (share - _UNWANTED * (1 - share))

    wholes = [one for one in answers if part.share_in(one.mask) > _CONTAINED and _pieces(one) <= _pieces(part)]
    wholes = list(filter(allowed, wholes))
    return max((one for one in wholes if one.quality > wholes[0].quality - _AS_GOOD), key=merit, default=part)
