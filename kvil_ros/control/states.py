"""The arm's latest states, and whether they can be believed.

A state is 13 numbers in the base frame: the tool's position, xyzw quaternion, linear and angular velocity.
"""

import math
from bisect import bisect_left
from collections import deque
from itertools import islice, pairwise

_KEPT = 4000  # states, to match images by their stamps
_JUMP_SPEED, _JUMP_SPIN = 3.0, 10.0  # m/s and rad/s that no arm reaches between two states
_NOISE, _TURN_NOISE = 0.002, 0.01  # metres and radians
_FROZEN_SPEED = 0.005  # m/s or rad/s, at which two states cannot be the same
_LONGEST_GAP = 0.02  # seconds between states, with which feedback can still be of use
_TRUST_AFTER = 0.1  # seconds of sound state after a bad one
_RATE_STATES = 22
_UNIT = 0.01  # by which a quaternion's length may differ from 1

Doubt = tuple[str, str]  # a cause and a message


def _jump(before: list[float], after: list[float], dt: float) -> Doubt | None:
    """The cause and the message, if no arm can get from one state to the other in `dt` seconds.

    `before` and `after` begin with the tool's position in metres and its xyzw quaternion.
    """
    if dt < 0:
        return "clock_jump", f"the arm's stamps went back by {-dt:.3f} s"
    cosine = abs(before[3] * after[3] + before[4] * after[4] + before[5] * after[5] + before[6] * after[6])
    if math.dist(before[:3], after[:3]) > _NOISE + _JUMP_SPEED * dt or (
        cosine < 1 and 2 * math.acos(cosine) > _TURN_NOISE + _JUMP_SPIN * dt
    ):
        return "state_jump", "the arm's pose jumped farther than an arm can move"
    return None


class ArmStates:
    """`newest` is the last state that was taken, and `stamp` its time."""

    def __init__(self) -> None:
        self.newest, self.stamp = [0.0] * 6 + [1.0] + [0.0] * 6, -math.inf
        self._history: deque[tuple[float, list[float]]] = deque(maxlen=_KEPT)
        self._doubted_at, self._doubt = -math.inf, "no arm state has arrived"

    def take(self, time: float, state: list[float]) -> Doubt | None:
        """Keep a state of the arm, or say why it cannot be trusted: it is not finite, or has jumped.

        Args:
            time: Its stamp, in seconds.
            state: 13 numbers: the tool's position, xyzw quaternion, linear and angular velocity, in the base frame.
        """
        size = math.hypot(state[3], state[4], state[5], state[6])
        if not (math.isfinite(sum(state) + time) and abs(size - 1) < _UNIT):
            return "invalid_state", "the arm's state has NaN, infinity or a quaternion that is not of unit length"
        state = list(state)
        state[3:7] = state[3] / size, state[4] / size, state[5] / size, state[6] / size
        if self._history:
            if state == self.newest and math.hypot(*state[7:]) > _FROZEN_SPEED:
                return None  # a relay gives new stamps to the last values of a source that has stopped
            if doubt := _jump(self.newest, state, time - self.stamp):
                return doubt
        self._history.append((time, state))
        self.newest, self.stamp = state, time
        return None

    def forget(self, now: float, reason: str) -> None:
        """Drop all states, and trust none for a while after `now`. Goals are refused with the `reason` meanwhile."""
        self._history.clear()
        self._doubted_at, self._doubt = now, reason

    def at(self, time: float, tolerance: float) -> list[float] | None:
        """The first state from `time` on, or the last, if it is within `tolerance` seconds of it."""
        if not self._history:
            return None
        index = min(bisect_left(self._history, time, key=lambda entry: entry[0]), len(self._history) - 1)
        then, state = self._history[index]
        return state if abs(then - time) <= tolerance else None

    @property
    def rate(self) -> float:
        """Hz, by the usual gap between the latest stamps. 0 until there are enough."""
        stamps = [time for time, _ in islice(reversed(self._history), _RATE_STATES)]
        gaps = sorted(later - earlier for later, earlier in pairwise(stamps))
        return 1 / max(gaps[len(gaps) // 2], 1e-6) if len(gaps) > 2 else 0.0

    def trusted(self, now: float) -> bool:
        """Whether there is a state, and the last doubt is some time ago."""
        return bool(self._history) and not 0 <= now - self._doubted_at < _TRUST_AFTER

    def problem(self, now: float, timeout: float) -> str:
        """Why a motion cannot start at the time `now`, or "". The newest state may be `timeout` seconds old."""
        if not self.trusted(now):
            return self._doubt
        if (rate := self.rate) and 1 / rate > min(_LONGEST_GAP, timeout):
            return f"the arm's state comes only {rate:.0f} times a second: read the driver's own topic, not a relay"
        age = now - self.stamp
        return f"the arm's state is {age:.3f} s old" if abs(age) > timeout else ""
