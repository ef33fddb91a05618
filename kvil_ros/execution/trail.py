"""The poses that the tool has passed, along which the arm can back out again."""

import numpy as np

from kvil_ros.planning.paths import pose_distances
from kvil_ros.planning.situation import Trail

_SPACING = 0.005  # metres, with turns counted in
_MOST_POSES = 4000


class TrailRecorder:
    """A stack of poses: it grows while the arm goes on, and shrinks while it comes back.

    Args:
        poses: (T, 4, 4) to begin with. The arm counts as engaged at all but the first, unless `engaged` (T,) says.

    Attributes:
        is_engaged, pressed: As in `Trail`, for the present.
    """

    def __init__(self, poses: np.ndarray, engaged: np.ndarray | None = None) -> None:
        self._poses, self._engaged = np.zeros((_MOST_POSES, 4, 4)), np.ones(_MOST_POSES, bool)
        self._count = len(poses)
        self._poses[: len(poses)], self._engaged[0] = poses, False
        if engaged is not None:
            self._engaged[: len(poses)] = engaged
        self.is_engaged, self.pressed = bool(self._engaged[len(poses) - 1]), np.zeros(3)

    def __len__(self) -> int:
        return self._count

    @property
    def first(self) -> np.ndarray:
        """The (4, 4) pose at which it begins."""
        return self._poses[0]

    def extend(self, tool: np.ndarray) -> None:
        """Add the tool's (4, 4) pose, if it has moved far enough from the last one."""
        if self._count < _MOST_POSES and pose_distances(self._poses[self._count - 1][None], tool)[0] > _SPACING:
            self._poses[self._count], self._engaged[self._count] = tool, self.is_engaged
            self._count += 1

    def cut(self, count: int) -> None:
        """Keep only so many poses."""
        self._count = min(self._count, count)

    def shorten(self, tool: np.ndarray) -> bool:
        """Drop all poses after the one nearest to the tool's (4, 4) pose. Returns whether the arm was engaged there."""
        self._count = int(pose_distances(self._poses[: self._count], tool).argmin()) + 1
        return bool(self._engaged[self._count - 1])

    def trail(self) -> Trail:
        """A copy of the poses so far, for a planner."""
        engaged = np.r_[self._engaged[: self._count], self.is_engaged]
        return Trail(self._poses[: self._count].copy(), engaged, self.pressed.copy())
