"""A motion that is repeated: stirring, wiping, shaking."""

from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.rigid import rotation_from


@dataclass(frozen=True, eq=False)
class Cycle:
    """One lap about the slave's mean pose, in a local frame of the master's canonical shape, evenly in time.

    Attributes:
        shifts: (S, 3), of the first keypoint. The lap begins and ends with the first.
        turns: (S, 3) rotation vectors.
        drift: (3,), how far the laps travel in all, as when a table is wiped from one side to the other.
        period: Seconds a lap.
        count: The usual number of laps.
    """

    shifts: np.ndarray
    turns: np.ndarray
    drift: np.ndarray
    period: float
    count: int

    def at(self, laps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (L, 3) shifts without the drift, and the (L, 3, 3) rotations, after (L,) numbers of laps."""
        lap = np.hstack([self.shifts, self.turns])
        terms = np.fft.fft(lap, axis=0) / len(lap)
        values = (np.exp(2j * np.pi * np.outer(laps, np.fft.fftfreq(len(lap), 1 / len(lap)))) @ terms).real
        return values[:, :3], rotation_from(values[:, 3:])
