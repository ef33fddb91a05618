"""Put the plans of two hands on one clock, so that their stages begin and end in the demonstrated order."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kvil_ros.control.plan import Plan
from kvil_ros.skill.model import Stage

_INSTANT = 1e-3  # seconds


@dataclass(frozen=True, eq=False)
class TimeMap:
    """A piecewise linear map between the demonstrations' mean clock and another. Both are (K,) rising seconds."""

    shown: np.ndarray
    own: np.ndarray

    def at(self, shown: np.ndarray) -> np.ndarray:
        """The other clock's times. They stand still before the first and after the last."""
        return np.interp(shown, self.shown, self.own)

    def shown_at(self, own: np.ndarray) -> np.ndarray:
        """The inverse of `at`."""
        return np.interp(own, self.own, self.shown)


def time_map(plan: Plan, stages: list[Stage], demonstrations: np.ndarray) -> TimeMap:
    """From when some `demonstrations`, given by their indices, began and ended each of a plan's `stages`."""
    shown, own = [], []
    for stage in stages:
        moves = [number for number, one in enumerate(plan.stages) if one.shown is stage.shown]
        first_takes = (stage.shown[:, 0] == demonstrations[:, None]).argmax(1)
        shown += stage.shown[first_takes, 1:].mean(0).tolist()
        own += plan.time[[0, *plan.ends][moves[0] : moves[0] + 2]].tolist()
    shown.append(shown[-1] + plan.time[-1] - own[-1])  # what follows the last arrival, such as a dwell
    own.append(plan.time[-1])
    steps = _INSTANT * np.arange(len(shown))
    return TimeMap(np.maximum.accumulate(shown) + steps, np.array(own))


def common_clock(maps: list[TimeMap]) -> TimeMap:
    """The quickest clock that hurries no plan. Between any two events, the slower hand sets the pace for both."""
    events = np.unique(np.concatenate([one.shown for one in maps]))
    seconds = [max(float(np.diff(one.at(np.array(pair)))[0]) for one in maps) for pair in pairwise(events)]
    return TimeMap(events, np.r_[0, np.cumsum(np.add(seconds, 1e-9))])
