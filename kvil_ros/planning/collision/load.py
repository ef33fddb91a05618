"""Distance queries for the object that is carried. The dry run uses them with a gripper and without one."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from kvil_ros.common.compiling import compiled
from kvil_ros.geometry.clouds import voxel_means
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert

_VOXEL, _MOST_VOXELS = 0.004, 300_000  # metres; a large object gets larger ones
_COARSE = 0.01  # metres between the points that are tested against the table


@compiled
def _least_distances(to_grid: np.ndarray, nearest: np.ndarray, surface: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The (P,) least distances, in voxels, from (P, 3) points to an object. They are infinite outside its grid.

    Args:
        to_grid: (T, 4, 4), from the points' frame to the grid's, for each pose of the object.
        nearest: For each voxel, the index of the nearest point of the `surface`.
        surface: (M, 3), in the grid's frame.
    """
    least = np.full(len(points), np.inf)
    for pose in to_grid:
        for n in range(len(points)):
            a, b, c = points[n, 0], points[n, 1], points[n, 2]
            x = pose[0, 0] * a + pose[0, 1] * b + pose[0, 2] * c + pose[0, 3]
            y = pose[1, 0] * a + pose[1, 1] * b + pose[1, 2] * c + pose[1, 3]
            z = pose[2, 0] * a + pose[2, 1] * b + pose[2, 2] * c + pose[2, 3]
            if 0 <= x < nearest.shape[0] and 0 <= y < nearest.shape[1] and 0 <= z < nearest.shape[2]:
                index = nearest[int(x), int(y), int(z)]
                squared = (x - surface[index, 0]) ** 2 + (y - surface[index, 1]) ** 2 + (z - surface[index, 2]) ** 2
                least[n] = min(least[n], squared)
    return np.sqrt(least)


def _nearest_points(surface: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A feature transform of (M, 3) points in a grid: each voxel's nearest occupied one, and the means of those."""
    occupied, indices = np.unique(np.ravel_multi_index(tuple(surface.astype(int).T), tuple(shape)), return_inverse=True)
    means = np.column_stack([np.bincount(indices, axis) for axis in surface.T]) / np.bincount(indices)[:, None]
    labels = np.full(shape, -1, np.int32)
    labels.flat[occupied] = np.arange(len(occupied))
    return labels[tuple(distance_transform_edt(labels < 0, return_distances=False, return_indices=True))], means


class Load:
    """An object's (M, 3) `surface` where it was first seen. Moves are (T, 4, 4), from there to where it is carried.

    Distances beyond `farthest` metres may come out as infinite. `centre` and `radius` give a sphere around it,
    and `outline` is its surface with a point for each centimetre.
    """

    def __init__(self, name: str, surface: np.ndarray, farthest: float) -> None:
        corner, size = surface.min(0) - farthest, np.ptp(surface, axis=0) + 2 * farthest
        self._voxel = voxel = max(_VOXEL, (size.prod() / _MOST_VOXELS) ** (1 / 3))
        self._nearest, self._surface = _nearest_points((surface - corner) / voxel, (size / voxel).astype(int) + 2)
        self.name, self.outline, self.centre = name, voxel_means(surface, _COARSE), corner + size / 2
        self.radius = float(lengths(surface - self.centre).max())
        self._to_grid = np.diag([1 / voxel] * 3 + [1.0])
        self._to_grid[:3, 3] = -corner / voxel

    def gaps(self, moves: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The (P,) least metres from the object to (P, 3) points, over all its `moves`."""
        to_grid, points = self._to_grid @ invert(moves), np.ascontiguousarray(points, float)
        return self._voxel * _least_distances(to_grid, self._nearest, self._surface, points)

    def heights(self, moves: np.ndarray, table: np.ndarray) -> np.ndarray:
        """The (T,) metres of its lowest point above a (4,) plane."""
        planes = table @ moves
        return (planes[:, :3] @ self.outline.T + planes[:, 3:]).min(1)
