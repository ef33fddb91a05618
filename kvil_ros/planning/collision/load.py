"""The object that is carried, as a grid of distances from its surface."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from kvil_ros.compiling import compiled
from kvil_ros.geometry.clouds import voxel_means
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert

_VOXEL, _MOST_VOXELS = 0.004, 300_000  # metres; a large object gets larger ones
_COARSE = 0.01  # metres between the points that are tested against the table


@compiled
def _least_distances(to_grid: np.ndarray, grid: np.ndarray, points: np.ndarray) -> np.ndarray:
    least = np.full(len(points), np.inf)
    for pose in to_grid:
        for n in range(len(points)):
            a, b, c = points[n, 0], points[n, 1], points[n, 2]
            x = pose[0, 0] * a + pose[0, 1] * b + pose[0, 2] * c + pose[0, 3]
            y = pose[1, 0] * a + pose[1, 1] * b + pose[1, 2] * c + pose[1, 3]
            z = pose[2, 0] * a + pose[2, 1] * b + pose[2, 2] * c + pose[2, 3]
            if 0 <= x < grid.shape[0] and 0 <= y < grid.shape[1] and 0 <= z < grid.shape[2]:
                least[n] = min(least[n], grid[int(x), int(y), int(z)])
    return least


class Load:
    """An object's (M, 3) `surface` where it was first seen. Moves are (T, 4, 4), from there to where it is carried.

    Distances beyond `farthest` metres may come out as infinite. `centre` and `radius` give a sphere around it,
    and `outline` is its surface with a point for each centimetre.
    """

    def __init__(self, name: str, surface: np.ndarray, farthest: float) -> None:
        corner, size = surface.min(0) - farthest, np.ptp(surface, axis=0) + 2 * farthest
        voxel = max(_VOXEL, (size.prod() / _MOST_VOXELS) ** (1 / 3))
        empty = np.ones((size // voxel).astype(int) + 1, bool)
        empty[tuple(((surface - corner) // voxel).astype(int).T)] = False
        self.name, self.outline, self._grid = name, voxel_means(surface, _COARSE), voxel * distance_transform_edt(empty)
        self.centre = corner + size / 2
        self.radius = float(lengths(surface - self.centre).max())
        self._to_grid = np.diag([1 / voxel] * 3 + [1.0])
        self._to_grid[:3, 3] = -corner / voxel

    def gaps(self, moves: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The (P,) least metres to (P, 3) points."""
        return _least_distances(self._to_grid @ invert(moves), self._grid, np.ascontiguousarray(points))

    def heights(self, moves: np.ndarray, table: np.ndarray) -> np.ndarray:
        """The (T,) metres of its lowest point above a (4,) plane."""
        planes = table @ moves
        return (planes[:, :3] @ self.outline.T + planes[:, 3:]).min(1)
