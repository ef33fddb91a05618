"""All that the arm must not hit, as points: the objects' whole surfaces, and whatever else the camera shows."""

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.common.compiling import compiled
from kvil_ros.documents.surroundings import SEEN_THROUGH, Surroundings
from kvil_ros.geometry.clouds import voxel_means
from kvil_ros.geometry.rigid import unit
from kvil_ros.planning.collision.links import Cloud
from kvil_ros.planning.collision.mapping import ITS_OWN
from kvil_ros.planning.collision.reach import place_words

_ON_THE_TABLE = 0.03  # metres. What is lower of a fixture is the table itself, for which the plane stands
_HIDDEN = (0.02, 0.04, 0.06)  # metres behind what is seen, which may be solid too
TALLEST = 0.3  # metres above the table, up to which something may stand unseen
_RISE, _OVERHANG = np.array([0, 0, 0.02]), 0.2  # metres: a step up, and before a thing from which a brim is not its own
_SURFACE_VOXEL, _HIDDEN_VOXEL = 0.005, 0.012  # metres


@compiled
def points_within(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The indices of those of (P, 3) points that lie in the box between two corners."""
    indices, count = np.empty(len(points), np.int64), 0
    for n in range(len(points)):
        if low[0] < points[n, 0] < high[0] and low[1] < points[n, 1] < high[1] and low[2] < points[n, 2] < high[2]:
            indices[count], count = n, count + 1
    return indices[:count]


def _hidden_tops(points: np.ndarray, seen: Surroundings, objects: KDTree) -> np.ndarray:
    """The (N, 3) places to which things may rise unseen, where an overhang such as a hat's brim hides their tops.

    Args:
        points: (P, 3), of things that are no tracked objects.
        objects: The surfaces of those that are. The robot hides things too, but it moves on and uncovers them.
    """
    if seen.view is None:
        return points[:0]
    points, tops = points[np.abs(seen.view.beyond(points)) < SEEN_THROUGH], [points[:0]]
    while len(points := points[seen.heights(points) < TALLEST] + _RISE):
        in_front = -seen.view.beyond(points)
        is_hidden = np.isfinite(in_front) & (in_front > _OVERHANG)
        points, in_front = points[is_hidden], in_front[is_hidden]
        hiding = points + in_front[:, None] * unit(seen.eye - points)
        points = points[np.isfinite(objects.query(hiding, distance_upper_bound=_OVERHANG / 2)[0])]
        tops.append(points)
    return np.vstack(tops)


class Obstacles:
    """From surroundings that show no arm, and the (F, 3) points of the URDF's `fixtures`.

    Attributes:
        points: (P, 3) in the base frame.
        unknown: (P,), whether each belongs to no object.
        table: As in `Surroundings`.
    """

    def __init__(self, seen: Surroundings, fixtures: np.ndarray) -> None:
        surfaces = {name: voxel_means(points, _SURFACE_VOXEL) for name, points in seen.surfaces.items()}
        known = KDTree(np.vstack([np.zeros((0, 3)), *surfaces.values()]))

        def strange(points: np.ndarray) -> np.ndarray:
            return points[np.isinf(known.query(points, distance_upper_bound=ITS_OWN)[0]) & (seen.heights(points) > 0)]

        others = strange(seen.points)
        if len(others):
            others = np.vstack([others, _hidden_tops(others, seen, known)])
            hidden = np.vstack([others + depth * unit(others - seen.eye) for depth in _HIDDEN])
            others = np.vstack([others, strange(voxel_means(hidden, _HIDDEN_VOXEL))])
        others = np.vstack([others, fixtures[seen.heights(fixtures) > _ON_THE_TABLE]])
        self.table, self.points, self._names = seen.table, np.vstack([known.data, others]), [*surfaces, ""]
        self._owners = np.repeat(np.arange(len(self._names)), [*map(len, surfaces.values()), len(others)])
        self.unknown, self._clouds = self.of(""), dict[str, tuple[Cloud, np.ndarray]]()

    def of(self, name: str) -> np.ndarray:
        """(P,): whether each point is that object's."""
        return self._owners == (self._names.index(name) if name in self._names else -1)

    def cloud_without(self, name: str | None) -> tuple[Cloud, np.ndarray]:
        """An octree of all points but those of the object `name`, and their indices among `points`."""
        key = name or ""
        if key not in self._clouds:
            indices = np.flatnonzero(~self.of(name) if name else np.ones(len(self.points), bool))
            self._clouds[key] = Cloud(self.points[indices]), indices
        return self._clouds[key]

    def name_of(self, index: int) -> str:
        """In words, what the point with that index belongs to."""
        name = self._names[self._owners[index]]
        return f"the {name}" if name else f"something at {place_words(self.points[index])}"
