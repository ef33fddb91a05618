"""Making a mask agree with depth: one object is one connected solid.

SAM goes by looks. It leaves out a part of another colour, such as a hat's brim or a stick's shaft, and it takes in a
thing far behind that the prompt's box covers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import cv2
import numpy as np
from scipy.spatial import KDTree

from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.things import is_hand
from kvil_ros.perception.segmentation.clusters import largest_labels
from kvil_ros.perception.segmentation.prompts import MIN_PIXELS
from kvil_ros.perception.segmentation.region import Region

_APART = 0.05  # metres from an object's body, beyond which a piece of its mask may be another thing
_PIECES = 6  # that are looked at
_RIM = np.ones((5, 5), np.uint8)  # pixels by which depth spills over a mask's edge
_LEAVES, _STAYS = 0.6, 0.1  # shares of a piece's pixels that later show the table, or what was behind it
_RAISED = 0.02  # metres above the table, from which a piece does not stand by itself
_MOST_ADDED = 0.5  # of a target's area


def _pieces(mask: np.ndarray) -> Iterator[np.ndarray]:
    """The largest connected components of an (H, W) mask."""
    labels = cv2.connectedComponents(mask.view(np.uint8))[1]
    return (labels == label for label in largest_labels(labels, _PIECES, MIN_PIXELS))


def _grown(mask: np.ndarray) -> np.ndarray:
    """An (H, W) mask, dilated by the width of its rim."""
    return np.asarray(cv2.dilate(mask.view(np.uint8), _RIM) > 0)


def _without_strangers(region: Region, body: np.ndarray, footage: Footage, is_moved: bool) -> Region:
    """The region without the pieces that belong to other things.

    Those are not in its (H, W) depth cluster `body`. They stay when the object `is_moved`, however near they stand. Or
    they are apart from it in the image, and far from it in space.
    """
    points, mask = footage.picture.points, region.mask
    solid = KDTree(points[body & mask][::4])
    outline = np.any([piece for piece in _pieces(mask) if (piece & body).any()] or [mask], 0)
    for label in largest_labels(footage.clusters * (mask & ~body), _PIECES, MIN_PIXELS):
        piece = mask & (footage.clusters == label)
        stays = is_moved and footage.vacated[piece].mean() < _STAYS
        if stays or (not (piece & outline).any() and solid.query(points[piece][::4])[0].min() > _APART):
            mask = mask & (body | ~_grown(piece))
    return replace(region, mask=mask)


def as_one_solid(region: Region, footage: Footage, is_moved: bool, others: Sequence[Region]) -> Region:
    """A region of the first frame with the rest of its depth cluster, and without what belongs to another.

    Only an object that stands free is changed. A moved one gains the parts that leave the table with it. A target gains
    small parts that it bears, and nothing that stands beside it.

    Args:
        is_moved: Whether it is the moved object, or the target.
        others: The regions of the task's other objects.
    """
    labels = largest_labels(footage.clusters * region.mask, 1, MIN_PIXELS)
    if not labels or region.support is None:
        return region
    body = footage.clusters == labels[0]
    cluster = replace(region, mask=body)
    if cluster.reaches_border or is_hand(cluster, footage) or any(other.share_in(body) > _STAYS for other in others):
        return region
    whole = _without_strangers(region, body, footage, is_moved).mask
    for piece in _pieces(body & ~_grown(region.mask)):
        if is_moved:
            belongs = max(clear[piece].mean() for clear in [footage.vacated, *footage.bare_table]) > _LEAVES
        else:
            is_borne = np.percentile(region.support.heights(footage.picture.points[piece]), 5) > _RAISED
            belongs = is_borne and piece.sum() < _MOST_ADDED * region.area
        if belongs:
            whole = whole | (_grown(piece) & body)
    return replace(region, mask=whole)
