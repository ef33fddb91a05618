"""Which things of the first frame may be the one that is moved.

A person moves too. What leaves its place and touches no arm is an object. What hangs on to an arm is one only if it is
at the arm's far end, and is not the hand.
"""

import cv2
import numpy as np

from kvil_ros.geometry.fit import diameter, farthest_points, lengths
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.things import REACH, cluster_of, distinct, is_hand, whole_of
from kvil_ros.perception.segmentation.clusters import largest_labels
from kvil_ros.perception.segmentation.prompts import MIN_PIXELS, regions_at
from kvil_ros.perception.segmentation.region import GOOD_MASK, Region

_MAX_SIZE = 0.7  # metres, of a thing that one hand moves
_PATCHES, _PROMPTS = 8, 4  # of vacated pixels that are looked into, and prompts in each
_VACATED = 0.35  # of a moved thing's pixels
_ARM = 0.4  # metres, from which a cluster that does not reach the image's border may still be a person
_SLEEVE = 0.1  # metres; a thing in a hand is farther from where the arm enters
_FAR_END = 0.05  # metres
_CANDIDATES = 3


def _prompts(vacated: np.ndarray) -> np.ndarray:
    """(N, 2) pixels to prompt SAM with: well inside the largest patches of an (H, W) mask, and at their ends."""
    vacated = cv2.morphologyEx(vacated.view(np.uint8), cv2.MORPH_OPEN, np.ones((5, 5), np.uint8)) > 0
    labels = cv2.connectedComponents(vacated.view(np.uint8))[1]
    insideness, prompts = cv2.distanceTransform(vacated.view(np.uint8), cv2.DIST_L2, 3), []
    for label in largest_labels(labels, _PATCHES, MIN_PIXELS):
        pixels = np.argwhere(labels == label)
        inside = insideness[tuple(pixels.T)]
        core = pixels[inside >= np.median(inside)]
        count = min(_PROMPTS, round(np.sqrt(len(core) / MIN_PIXELS) / 2))
        prompts += [pixels[inside.argmax()], *core[farthest_points(core.astype(float), count)][:count]]
    return np.reshape(prompts, (-1, 2))[:, ::-1]


def _entry(cluster: Region, footage: Footage) -> np.ndarray:
    """The (3,) point of a cluster that is nearest to the image's border, where an arm comes in."""
    pixels = np.argwhere(cluster.mask & (footage.picture.depth > 0))
    nearest = np.minimum(pixels, np.array(cluster.mask.shape) - pixels).min(1).argmin()
    return footage.picture.points[tuple(pixels[nearest])]


def far_end_of_arm(region: Region, footage: Footage) -> np.ndarray | None:
    """The (3,) far end of the arm that a region touches or is part of, with whatever it holds. None if it is free."""
    cluster = cluster_of(region, footage.clusters)
    measured = cluster.mask & (footage.picture.depth > 0)
    moving = measured & footage.vacated
    reaches_in = cluster.reaches_border and not region.stands  # as an arm does, of which little else may move
    if not moving.any() or (not reaches_in and np.count_nonzero(moving & ~region.mask) < 0.25 * region.area):
        return None
    if not cluster.reaches_border and diameter(footage.picture.points[measured]) < _ARM:
        return None
    points = footage.picture.points[moving]
    return points[lengths(points - _entry(cluster, footage)).argmax()]


def _is_the_arm(region: Region, footage: Footage) -> bool:
    """Whether it hangs in the air and goes on to where its cluster enters the image, as a forearm does."""
    cluster = cluster_of(region, footage.clusters)
    if not cluster.reaches_border or region.stands:
        return False
    return bool(lengths(region.points - _entry(cluster, footage)).min() < _SLEEVE)


def is_person(region: Region, footage: Footage) -> bool:
    """Whether it is a hand, or a part of the arm or the body behind one."""
    end = far_end_of_arm(region, footage) if region.share_in(footage.vacated) > _VACATED else None
    behind = end is not None and (lengths(region.points - end).min() > _FAR_END or _is_the_arm(region, footage))
    return behind or is_hand(region, footage)


def candidates(footage: Footage) -> list[Region]:
    """The things that stand free in the first frame and leave their place, or else those that are held by then."""

    def may_be_moved(region: Region) -> bool:
        leaves = region.quality > GOOD_MASK and region.share_in(footage.vacated) > _VACATED
        return leaves and not region.reaches_border and 0 < region.size < _MAX_SIZE and not is_hand(region, footage)

    if not len(prompts := _prompts(footage.vacated)):
        return []
    parts = regions_at(footage.first, footage.planes, prompts, REACH * footage.first.camera.fx)
    parts = sorted(
        filter(may_be_moved, parts), key=lambda part: -part.area * part.share_in(footage.vacated) ** 2 * part.quality**6
    )
    parts = [part for part in parts if not _is_the_arm(part, footage)]
    things: list[Region] = []
    for part in distinct(parts)[: 2 * _CANDIDATES]:
        if len(things) < _CANDIDATES and not any(part.share_in(thing.mask) > 0.5 for thing in things):
            whole = whole_of(
                part, footage, parts, footage.vacated, lambda one: may_be_moved(one) and not _is_the_arm(one, footage)
            )
            things += [] if is_person(whole, footage) else [whole]
    return sorted(distinct(things), key=lambda thing: far_end_of_arm(thing, footage) is not None)
