"""Triangles through an object's few points, so that it is drawn as a thing and not as a cloud."""

from itertools import combinations

import numpy as np
from scipy.spatial import Delaunay, KDTree

from kvil_ros.geometry.fit import farthest_points, lengths

MAX_POINTS = 400  # of an object that are drawn
_NEIGHBOUR = 9  # an edge may be as long as the way to this neighbour, at either of its ends
_FEWEST = 6  # points that Qhull can triangulate


def drawn_indices(shape: np.ndarray) -> np.ndarray:
    """The indices of those of (P, 3) points that are drawn."""
    return np.arange(len(shape)) if len(shape) <= MAX_POINTS else farthest_points(shape, MAX_POINTS)


def triangles_of(points: np.ndarray) -> np.ndarray:
    """(F, 3) indices of (P, 3) points on a surface: an alpha shape whose radius follows how densely they lie."""
    if len(points) < _FEWEST:
        return np.array(list(combinations(range(len(points)), 3)), int).reshape(-1, 3)
    reach = KDTree(points).query(points, [min(_NEIGHBOUR + 1, len(points))])[0][:, 0]

    def small(cells: np.ndarray) -> np.ndarray:
        first, second = cells[:, list(combinations(range(cells.shape[1]), 2))].transpose(2, 0, 1)
        return cells[(lengths(points[first] - points[second]) <= np.maximum(reach[first], reach[second])).all(1)]

    def faces(cells: np.ndarray) -> np.ndarray:
        return np.sort(cells[:, list(combinations(range(4), 3))].reshape(-1, 3), 1)

    tetrahedra = Delaunay(points, qhull_options="QJ").simplices  # joggled, since the points may all be in one plane
    every = small(np.unique(faces(tetrahedra), axis=0))
    solid, counts = np.unique(faces(small(tetrahedra)), axis=0, return_counts=True)
    inner = set(map(tuple, solid[counts == 2].tolist()))
    return np.array([face for face in every.tolist() if tuple(face) not in inner], int).reshape(-1, 3)
