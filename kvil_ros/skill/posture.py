"""The orientations that were demonstrated, for the rotations that the keypoints leave free."""

from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.fit import lengths, principal_axes
from kvil_ros.geometry.rigid import nearest_rotation, rotation_between, rotation_from, rotation_vector_of, unit

ANY_TWIST = 1.0  # radians either way, beyond which the twist was evidently left to chance


@dataclass(frozen=True, eq=False)
class Posture:
    """Orientations in a local frame: `mean`, turned about `axis` by up to `twist`, then tipped by up to `swing`.

    Attributes:
        mean: (3, 3), from the slave's canonical shape to the local frame.
        axis: (3,) in the local frame, about which the demonstrations differed most.
        twist, swing: Radians.
        wobble: The standard deviation of the swing per direction, allowing for the axis having been fitted.
        leeway: The shares of the twist and of the swing by which a motion may end off the mean.
    """

    mean: np.ndarray
    axis: np.ndarray
    twist: float
    swing: float
    wobble: float
    leeway: tuple[float, float] = (0.2, 0.2)

    @staticmethod
    def of(rotations: np.ndarray) -> "Posture":
        """From (N, 3, 3) demonstrated orientations."""
        mean = nearest_rotation(rotations.sum(0))
        turns = rotation_vector_of(rotations @ mean.T)
        axis = principal_axes(np.vstack([turns, -turns]))[1][0]
        swings = lengths(rotations @ (mean.T @ axis) - axis)
        wobble = float(np.sqrt((swings**2).sum() / (2 * max(len(rotations) - 2, 1))))
        return Posture(mean, axis, float(np.abs(turns @ axis).max()), float(swings.max()), wobble)

    def nearest(self, rotation: np.ndarray) -> np.ndarray:
        """The orientation near the middle of those shown that is reached from `rotation` with the least turn."""
        tip = rotation_between(self.axis, rotation @ self.mean.T @ self.axis)
        swing, twist = rotation_vector_of(tip), float(rotation_vector_of(tip.T @ rotation @ self.mean.T) @ self.axis)
        if self.twist < ANY_TWIST:
            twist = float(np.clip(twist, -self.leeway[0] * self.twist, self.leeway[0] * self.twist))
        swing = unit(swing) * min(float(lengths(swing)), self.leeway[1] * self.swing)
        return rotation_from(swing) @ rotation_from(twist * self.axis) @ self.mean
