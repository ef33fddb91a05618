"""The space around an instance that the camera has looked through."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from kvil_ros.geometry.fit import diameter
from kvil_ros.geometry.rigid import invert, pose_from, transform

_CELLS = 48  # along the instance's diameter
_MARGIN = 0.25  # of that, around the surface
_ALL_ROUND = 0.9  # the interpolated emptiness


@dataclass(frozen=True, eq=False)
class FreeSpace:
    """A grid round an instance, marked where it is known to be empty.

    Attributes:
        empty: (I, J, K) bool, for the points of a grid that are `spacing` metres apart. False claims nothing.
        pose: (4, 4), from the grid, whose origin is its first point, to the instance.
    """

    empty: np.ndarray
    spacing: float
    pose: np.ndarray

    @staticmethod
    def unknown() -> "FreeSpace":
        """Of an instance round which nothing is known to be empty."""
        return FreeSpace(np.zeros((1, 1, 1), bool), 1.0, np.eye(4))

    @staticmethod
    def around(surface: np.ndarray, is_empty: Callable[[np.ndarray], np.ndarray]) -> "FreeSpace":
        """The free space round (P, 3) points, by asking which of (N, 3) others are in it."""
        size = diameter(surface)
        spacing, low = size / _CELLS, surface.min(0) - _MARGIN * size
        counts = np.ceil((surface.max(0) + _MARGIN * size - low) / spacing).astype(int) + 1
        grid = low + spacing * np.indices(counts).reshape(3, -1).T
        return FreeSpace(is_empty(grid).reshape(counts), spacing, pose_from(None, low))

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which of (N, 3) points have free space all round them. Beyond the grid, its last points count."""
        cells = transform(invert(self.pose), points) / self.spacing
        return map_coordinates(self.empty.view(np.uint8), cells.T, float, order=1, mode="nearest") > _ALL_ROUND
