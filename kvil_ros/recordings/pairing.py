"""The one rule by which colour and depth images become pairs, in bags, in folders and live."""

from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import Generic, TypeVar

import numpy as np

COLOR, DEPTH = 0, 1
SIMULTANEOUS = 0.001  # seconds
MAX_OFFSET = 0.06  # seconds, however slow the camera
Item = TypeVar("Item")


class Pairer(Generic[Item]):
    """Pairs images that are each other's nearest in time, and at most about half a frame period apart.

    No image is used twice. A pair with unequal stamps comes out once no nearer image can still arrive.
    `period` is that of the faster stream, when it is known beforehand.
    """

    def __init__(self, period: float | None = None) -> None:
        self._period = period
        self._waiting: tuple[deque[tuple[float, Item]], ...] = (deque(maxlen=30), deque(maxlen=30))
        self._gaps: tuple[deque[float], ...] = (deque(maxlen=15), deque(maxlen=15))
        self._latest = [-np.inf, -np.inf]

    def add(self, stream: int, time: float, item: Item) -> list[tuple[Item, Item]]:
        """Take the next image of COLOR or DEPTH, and return the (colour, depth) pairs that are now certain."""
        if time == self._latest[stream]:
            return []
        if time < self._latest[stream]:  # a bag that loops
            for waiting in self._waiting:
                waiting.clear()
            self._latest = [-np.inf, -np.inf]
        if np.isfinite(self._latest[stream]):
            self._gaps[stream].append(time - self._latest[stream])
        self._latest[stream] = time
        self._waiting[stream].append((time, item))
        return self.pairs(finished=False)

    def pairs(self, finished: bool) -> list[tuple[Item, Item]]:
        """Those that no later image can change, or all if the streams are `finished`."""
        found = []
        while all(self._waiting):
            early, late = sorted(self._waiting, key=lambda waiting: waiting[0][0])
            offset = late[0][0] - early[0][0]
            if offset > SIMULTANEOUS and len(early) == 1 and not finished:
                break
            # Equally near, up to rounding, goes to the earlier image.
            outdone = len(early) > 1 and abs(early[1][0] - late[0][0]) < offset - 1e-6
            if outdone or offset > self._tolerance():
                early.popleft()
            else:
                found.append((self._waiting[COLOR].popleft()[1], self._waiting[DEPTH].popleft()[1]))
        return found

    def _tolerance(self) -> float:
        period = self._period or min((median(gaps) for gaps in self._gaps if gaps), default=1 / 30)
        return min(0.55 * period, MAX_OFFSET)


def pair_times(color: Sequence[float], depth: Sequence[float]) -> list[tuple[int, int]]:
    """The (colour, depth) indices that the rule pairs, in order of time."""
    gaps = [np.diff(np.unique(times)) for times in (color, depth)]
    pairer: Pairer[int] = Pairer(min((float(np.median(gap)) for gap in gaps if len(gap)), default=None))
    events = sorted((time, stream, i) for stream, times in enumerate((color, depth)) for i, time in enumerate(times))
    return [pair for time, stream, i in events for pair in pairer.add(stream, time, i)] + pairer.pairs(finished=True)
