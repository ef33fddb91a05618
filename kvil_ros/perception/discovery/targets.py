"""What the moved object is brought to."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import farthest_points, lengths
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.movers import is_person
from kvil_ros.perception.discovery.things import REACH, distinct, whole_of
from kvil_ros.perception.segmentation import sam
from kvil_ros.perception.segmentation.prompts import regions_at, regions_in_boxes
from kvil_ros.perception.segmentation.region import GOOD_MASK, Region

Path = dict[int, np.ndarray]  # by frame and in order, (N, 3) points of what moves, in the first camera's frame

MAX_GAP = 0.2  # metres between a target and what is brought to it
_MAX_SIZE = 1.5  # metres
_FAR = 0.8  # of the greatest distance from the start, beyond which the moved object is about at its goal
_HEIGHT_WEIGHT = 0.4  # things are poured and dropped from well above their target, and not from beside it
_CLEAR_LEAD = 0.02  # metres by which a target must be nearer than any other thing
_ABOUT_AS_NEAR = 1.3  # times the smallest gap, besides the lead
_PROMPTS = 10  # on what stands out, and as many on the planes
_BENEATH = 0.05  # metres: a flat target is touched
_LEAVES, _JOINED = 0.7, 0.025  # of its pixels, and metres from the moved object at the start
_CANDIDATES = 3


def travel(path: Path) -> np.ndarray:
    """Per frame, the mean distance of its points from where they started."""
    points = np.array(list(path.values()))
    return lengths(points - points[0]).mean(1)


def goal_frames(path: Path) -> list[int]:
    """The frames in which it is farthest from its start. It may be put back afterwards."""
    distances = travel(path)
    return [index for index, distance in zip(path, distances) if distance >= _FAR * distances.max()]


class Goal:
    """Where the moved object is at its goal. Heights above the nearest plane count less than level distances."""

    def __init__(self, path: Path, footage: Footage) -> None:
        frames = goal_frames(path)
        points = np.vstack([path[index] for index in frames[:: 1 + len(frames) // 8]])
        up = min(footage.planes, key=lambda plane: lengths(plane.points - points.mean(0)).min()).normal
        self._flatten = np.eye(3) - (1 - _HEIGHT_WEIGHT) * np.outer(up, up)
        self._tree = KDTree(points @ self._flatten)

    def gaps(self, points: np.ndarray) -> np.ndarray:
        """Metres from each of (N, 3) points, up to twice `MAX_GAP`."""
        return np.minimum(self._tree.query(points @ self._flatten, distance_upper_bound=2 * MAX_GAP)[0], 2 * MAX_GAP)

    def gap(self, region: Region) -> float:
        """Metres from a region's nearest part."""
        return float(np.percentile(self.gaps(region.points), 2))


def _prompts(goal: Goal, footage: Footage, free: np.ndarray) -> np.ndarray:
    """(N, 2) pixels near the goal to prompt SAM with, among those of the (H, W) mask `free`."""
    step = max(round(footage.first.camera.fx / 120), 1)
    pixels = step * np.argwhere((free & (footage.picture.depth > 0))[::step, ::step])
    gaps, raised = goal.gaps(footage.picture.points[tuple(pixels.T)]), footage.clusters[tuple(pixels.T)] > 0
    reach = min(gaps[raised].min(initial=MAX_GAP) + 2 * _BENEATH, MAX_GAP)
    groups = [pixels[raised & (gaps < reach)], pixels[~raised & (gaps < _BENEATH)]]
    chosen = [group[farthest_points(group.astype(float), 2 * _PROMPTS)[-_PROMPTS:]] for group in groups if len(group)]
    return np.vstack([np.zeros((0, 2), int), *chosen])[:, ::-1]


def candidates(path: Path, footage: Footage, moved: Sequence[Region]) -> list[Region]:
    """The things of the first frame that the moved object is brought nearest to: several if that is unclear.

    `moved` has its region, or nothing if the hand does the task.
    """
    goal = Goal(path, footage)
    taken = np.any([np.zeros_like(footage.vacated), *footage.hands, *(region.mask for region in moved)], 0)

    def may_be_target(region: Region) -> bool:
        whole = region.quality > GOOD_MASK and not region.reaches_border and 0 < region.size < _MAX_SIZE
        if not whole or region.share_in(taken) > 0.3 or region.is_backdrop:
            return False
        leaves = region.share_in(footage.vacated) > _LEAVES
        if leaves and any(KDTree(one.points).query(region.points)[0].min() < _JOINED for one in moved):
            return False  # a spout that the moved object's mask has left out
        return goal.gap(region) < (_BENEATH if region.flat else MAX_GAP) and not is_person(region, footage)

    if not len(prompts := _prompts(goal, footage, ~taken)):
        return []
    parts = regions_at(footage.first, footage.planes, prompts, 2 * REACH * footage.first.camera.fx)
    if not any(map(may_be_target, parts)):  # a point says little of a dark or clear thing, and a box says more
        vague = [part for part in parts if part.size and not part.flat and goal.gap(part) < _BENEATH][:_CANDIDATES]
        parts = [one for part in vague for one in regions_in_boxes(part.frame, part.planes, part.box[None], sam.FINE)]
    parts = sorted(filter(may_be_target, parts), key=lambda part: -part.area * part.quality**3)
    near = sorted(distinct(parts), key=goal.gap)[:_CANDIDATES]
    near = [part for part in near if goal.gap(part) < _ABOUT_AS_NEAR * goal.gap(near[0]) + _CLEAR_LEAD]
    # A mat under a bowl is as near as the bowl.
    near = [part for part in near if not part.flat] or near
    raised = (footage.clusters > 0) | (footage.picture.depth == 0)
    wholes = [whole_of(part, footage, parts, ~taken & (raised | part.flat), may_be_target) for part in near]
    return distinct(sorted(wholes, key=lambda whole: -whole.area))
