"""Points, lines, planes, curves and surfaces, as one kind of thing."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import lengths

MAX_VERTICES = 1024


@dataclass(frozen=True, eq=False)
class Manifold:
    """A (U, V, 3) grid of vertices in metres, bilinear between them and continued straight beyond its edges.

    A point has one vertex, a line (2, 1), a plane (2, 2), a curve (U, 1) and a surface (U, V).
    Coordinates are fractional indices into the grid.
    """

    grid: np.ndarray

    @staticmethod
    def flat(origin: np.ndarray, directions: np.ndarray) -> "Manifold":
        """The point, line or plane through `origin` along 0, 1 or 2 rows of `directions`."""
        grid = origin[None, None]
        for axis, direction in enumerate(directions):
            grid = np.concatenate([grid, grid + direction], axis)
        return Manifold(grid)

    @property
    def dimension(self) -> int:
        """0, 1 or 2."""
        return sum(side > 1 for side in self.grid.shape[:2])

    def reconstruct(self, coordinates: np.ndarray) -> np.ndarray:
        """(N, 2) coordinates to (N, 3) points."""
        last = np.array(self.grid.shape[:2]) - 1
        low = np.clip(np.floor(coordinates), 0, np.maximum(last - 1, 0)).astype(int)
        (i, j), (k, m), (u, v) = low.T, np.minimum(low + 1, last).T, (coordinates - low).T[..., None]
        return (1 - u) * ((1 - v) * self.grid[i, j] + v * self.grid[i, m]) + u * (
            (1 - v) * self.grid[k, j] + v * self.grid[k, m]
        )

    def tangents(self, coordinates: np.ndarray) -> np.ndarray:
        """(N, dimension, 3): the change of the point with each coordinate."""
        steps = [self.reconstruct(coordinates + half) - self.reconstruct(coordinates - half) for half in np.eye(2) / 2]
        return np.stack(steps, 1)[:, : self.dimension]

    def project(self, points: np.ndarray) -> np.ndarray:
        """The (N, 2) coordinates of the nearest places on the manifold."""
        nearest = KDTree(self.grid.reshape(-1, 3)).query(points)[1]
        coordinates = np.stack(np.unravel_index(nearest, self.grid.shape[:2]), 1).astype(float)
        for _ in range(4 if self.dimension else 0):
            tangents = self.tangents(coordinates)
            metric = tangents @ tangents.swapaxes(1, 2) + 1e-14 * np.eye(self.dimension)
            step = np.linalg.solve(metric, tangents @ (points - self.reconstruct(coordinates))[..., None])[..., 0]
            # Inside a bend and far from it, a full step overshoots.
            better = lengths(points - self.reconstruct(coordinates + np.pad(step, ((0, 0), (0, 2 - self.dimension)))))
            coordinates[:, : self.dimension] += (
                step * (better <= lengths(points - self.reconstruct(coordinates)))[:, None]
            )
        return coordinates

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The (N, 3) places on it that are nearest to (N, 3) points."""
        return self.reconstruct(self.project(points))

    def distances(self, points: np.ndarray) -> np.ndarray:
        """(N,) metres from (N, 3) points."""
        return lengths(points - self.nearest(points))

    def normals(self, point: np.ndarray) -> np.ndarray:
        """(3 - dimension, 3): the unit directions in which a point near `point` is held."""
        tangents = self.tangents(self.project(point[None]))[0]
        return np.linalg.svd(np.vstack([tangents, np.zeros(3)]))[2][self.dimension :]
