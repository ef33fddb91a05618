"""A constant-velocity model of where a tracked thing will be next."""

from dataclasses import dataclass, field

import cv2
import numpy as np

from kvil_ros.geometry.rigid import pose_from, transform

MAX_PREDICTION = 0.3  # seconds


@dataclass(frozen=True, eq=False)
class Motion:
    """The (3,) `velocity` of a thing's centre and its `spin`, in the camera's frame. By default it rests."""

    velocity: np.ndarray = field(default_factory=lambda: np.zeros(3))
    spin: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @staticmethod
    def between(before: np.ndarray, after: np.ndarray, centre: np.ndarray, elapsed: float) -> "Motion":
        """From two (4, 4) poses that are `elapsed` seconds apart, of a thing with a (3,) `centre` in its own frame."""
        if not 0 < abs(elapsed) < MAX_PREDICTION:
            return Motion()
        turn = cv2.Rodrigues(after[:3, :3] @ before[:3, :3].T)[0][:, 0]
        # Half of the turn, since it is measured less well than a shift, and its errors must die away.
        return Motion((transform(after, centre) - transform(before, centre)) / elapsed, 0.5 * turn / elapsed)

    @property
    def resting(self) -> bool:
        """Whether it neither shifts nor turns."""
        return not (self.velocity.any() or self.spin.any())

    def ahead(self, pose: np.ndarray, centre: np.ndarray, elapsed: float) -> np.ndarray:
        """Extrapolate a (4, 4) `pose` by `elapsed` seconds.

        The thing turns about the (3,) `centre` in its own frame.
        """
        elapsed = min(max(elapsed, -MAX_PREDICTION), MAX_PREDICTION)
        pivot, turn = transform(pose, centre), cv2.Rodrigues(self.spin * elapsed)[0]
        return pose_from(turn, pivot + self.velocity * elapsed - turn @ pivot) @ pose
