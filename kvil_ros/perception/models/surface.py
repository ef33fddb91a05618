"""One instance's surface, as it was measured."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import farthest_points
from kvil_ros.geometry.rigid import unit


@dataclass(frozen=True, eq=False)
class Surface:
    """(P, 3) points, outward normals and RGB colours in the scan's world frame, about `spacing` metres apart."""

    points: np.ndarray
    normals: np.ndarray
    colors: np.ndarray
    spacing: float

    def thinned(self, count: int) -> "Surface":
        """Up to `count` points, of which every prefix is evenly spread. Each is the mean of those that it replaces."""
        indices, share = farthest_points(self.points, count), max(len(self.points) / count, 1)
        near = KDTree(self.points).query(self.points[indices], round(2 * share) + 2)[1]
        same_side = (self.normals[near] * self.normals[indices, None]).sum(-1, keepdims=True) > 0  # of a thin wall
        centres, normals, colors = (
            (values[near] * same_side).sum(1) / same_side.sum(1) for values in (self.points, self.normals, self.colors)
        )
        normals, points = unit(normals), self.points[indices]
        points = points - normals * ((points - centres) * normals).sum(1, keepdims=True)
        return Surface(points, normals, colors, self.spacing * float(np.sqrt(share)))
