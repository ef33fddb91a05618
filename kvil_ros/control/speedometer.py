"""The twist from the poses, for a driver that reports none, or a wrong one."""

from collections import deque

from kvil_ros.control.algebra import turn_between

_BASELINE = 0.004  # seconds over which a velocity is taken, since stamps jitter
_KEPT = 50  # poses at most
_JITTER = 0.99  # of the baseline, which a whole number of periods may just miss


class Speedometer:
    """Differences of poses over a few milliseconds."""

    def __init__(self) -> None:
        self._poses: deque[tuple[float, list[float]]] = deque(maxlen=_KEPT)

    def twist(self, time: float, pose: list[float]) -> list[float]:
        """The linear and angular velocity by finite differences, given the position and xyzw quaternion at `time`."""
        poses = self._poses
        poses.append((time, pose))
        while len(poses) > 1 and (time - poses[1][0] >= _JITTER * _BASELINE or poses[0][0] > time):
            poses.popleft()
        then, before = poses[0]
        if time - then < _BASELINE / 2:
            return [0.0] * 6
        turn = turn_between(tuple(before[3:]), tuple(pose[3:]))
        return [change / (time - then) for change in (*(b - a for a, b in zip(before[:3], pose)), *turn)]
