"""The turn of a round object about its axis, which no picture can tell."""

import numpy as np

from kvil_ros.geometry.rigid import pose_from, rotation_from


class Heading:
    """It faces the camera at first, and then turns as little as it can.

    Any other choice would differ between recordings, and the arm would be taught to spin the object.
    """

    def __init__(self) -> None:
        self._last: np.ndarray | None = None

    def applied_to(self, pose: np.ndarray) -> np.ndarray:
        """A (4, 4) pose in the camera's frame, turned about its z axis."""
        x, y, _ = (-pose[:3, 3] if self._last is None else self._last) @ pose[:3, :3]
        pose = pose @ pose_from(rotation_from([0, 0, np.arctan2(y, x)]))
        self._last = pose[:3, 0]
        return pose
