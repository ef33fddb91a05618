"""What one depth image shows of the cell, as perception hands it to the dry run."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Surroundings:
    """In metres, in the arm's base frame, whose z points up.

    Attributes:
        time: The image's stamp.
        eye: (3,), where the camera is.
        table: (4,), an upward unit normal and an offset: a point's height is `table @ (x, y, z, 1)`.
        points: (N, 3), of all that stands out from the table, the arm and the objects too.
        surfaces: Per object that is followed, (M, 3) points of its whole surface, as far as it is known.
    """

    time: float
    eye: np.ndarray
    table: np.ndarray
    points: np.ndarray
    surfaces: dict[str, np.ndarray]

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Metres above the table, of (..., 3) points."""
        return points @ self.table[:3] + self.table[3]


NO_TABLE = np.array([0, 0, 1.0, 100.0])  # one that is far below anything
