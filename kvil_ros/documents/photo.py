"""A photograph that travels with tracks and skills, so that what was learned can be drawn on the user's own objects."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Photo:
    """One colour image of a demonstration, and how the points of its tracks lie in it.

    Attributes:
        jpeg: The bytes of its file, as uint8.
        size: (2,), its width and height in pixels.
        projection: (3, 4), from the tracks' frame to homogeneous pixels.
        up: (3,) in the tracks' frame: the normal of what the objects stand on, or zero if none was found.
        time: When it was taken, in seconds from the tracks' first frame.
    """

    jpeg: np.ndarray
    size: np.ndarray
    projection: np.ndarray
    up: np.ndarray
    time: float

    @property
    def is_sound(self) -> bool:
        """Whether its parts, as they came from a file, have the shapes above."""
        parts = [np.asarray(part) for part in (self.size, self.projection, self.up, self.time)]
        numbers = all(part.dtype.kind in "fiu" and np.isfinite(part).all() for part in parts)
        shapes = [part.shape for part in parts] == [(2,), (3, 4), (3,), ()]
        return numbers and shapes and parts[0].min() > 0 and np.asarray(self.jpeg).dtype == np.uint8

    @property
    def eye(self) -> np.ndarray:
        """(3,): where the camera was."""
        return -np.linalg.lstsq(self.projection[:, :3], self.projection[:, 3], rcond=None)[0]

    def pixels(self, points: np.ndarray) -> np.ndarray:
        """The (..., 2) columns and rows of (..., 3) points. NaN for those behind the camera."""
        homogeneous = points @ self.projection[:, :3].T + self.projection[:, 3]
        return homogeneous[..., :2] / np.where(homogeneous[..., 2:] > 0, homogeneous[..., 2:], np.nan)
