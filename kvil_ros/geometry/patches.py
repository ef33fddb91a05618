"""Distances to a surface of which only sparse points are known."""

import numpy as np
from scipy.spatial import KDTree

_PATCH = 8  # points that give a surface's normal
_WIDEST_PATCH = 0.015  # metres of radius


class Surface:
    """(P, 3) `points`, taken as small flat patches, since they lie farther apart than objects that touch."""

    def __init__(self, points: np.ndarray) -> None:
        self.points, self._tree = points, KDTree(points)
        distances, indices = self._tree.query(points, min(_PATCH, len(points)))
        patches = points[indices] - points[indices].mean(1, keepdims=True)
        self._normals = np.linalg.eigh(patches.swapaxes(1, 2) @ patches)[1][:, :, 0]
        self._radius = min(float(np.median(distances[:, 1])) / 2, _WIDEST_PATCH)

    def gaps(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (...,) metres from (..., 3) points, and the (..., 3) normals there, which may point either way."""
        distances, indices = self._tree.query(points)
        across = np.abs(((points - self.points[indices]) * self._normals[indices]).sum(-1))
        beside = np.sqrt((distances**2 - across**2).clip(0))
        return np.hypot(across, (beside - self._radius).clip(0)), self._normals[indices]


def gap_between(first: np.ndarray, second: np.ndarray) -> float:
    """The metres between the surfaces of two objects, from their (P, 3) points in one frame. NaN points are ignored."""
    first, second = (points[np.isfinite(points[:, 0])] for points in (first, second))
    return float(Surface(first).gaps(second)[0].min())
