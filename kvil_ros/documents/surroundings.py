"""What one depth image shows of the cell, as perception hands it to the dry run."""

from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import invert, transform

SEEN_THROUGH = 0.025  # metres beyond a place from which a depth shows it empty: a calibration's and a model's error
GONE = 0.5  # of an object's points, through which the camera must see for it to have left its place


@dataclass(frozen=True, eq=False)
class DepthView:
    """A coarse depth image, which tells free space from space that was not seen.

    Attributes:
        depth: (H, W) metres. Each pixel has the nearest depth of those that it stands for, or 0 if they had none.
        camera: For that size.
        camera_to_base: (4, 4).
    """

    depth: np.ndarray
    camera: Camera
    camera_to_base: np.ndarray

    def beyond(self, points: np.ndarray) -> np.ndarray:
        """The (P,) metres by which the camera sees past each of (P, 3) points in the base frame.

        It is about 0 on a surface, negative behind one, -inf out of view, and NaN where there is no depth.
        """
        points = transform(invert(self.camera_to_base), points)
        rows, columns, in_view = self.camera.pixels_of(points)
        depths = self.depth[rows, columns]
        return np.where(in_view, np.where(depths > 0, depths - points[:, 2], np.nan), -np.inf)

    def shares(self, points: np.ndarray) -> tuple[float, float]:
        """The shares of (P, 3) points at which the camera sees a surface, and through which it sees."""
        beyond = self.beyond(points)
        return float(np.mean(np.abs(beyond) < SEEN_THROUGH)), float(np.mean(beyond > SEEN_THROUGH))


@dataclass(frozen=True, eq=False)
class Surroundings:
    """In metres, in the arm's base frame, whose z points up.

    Attributes:
        time: The image's stamp.
        eye: (3,), where the camera is.
        table: (4,), an upward unit normal and an offset: a point's height is `table @ (x, y, z, 1)`.
        points: (N, 3), of all that stands out from the table, the arm and the objects too.
        surfaces: Per object that is followed, (M, 3) points of its whole surface, as far as it is known.
        view: None if perception gives none. Then the table has no edges, and all that is not shown counts as free.
    """

    time: float
    eye: np.ndarray
    table: np.ndarray
    points: np.ndarray
    surfaces: dict[str, np.ndarray]
    view: DepthView | None = None

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Metres above the table, of (..., 3) points."""
        return points @ self.table[:3] + self.table[3]


NO_TABLE = np.array([0, 0, 1.0, 100.0])  # one that is far below anything
