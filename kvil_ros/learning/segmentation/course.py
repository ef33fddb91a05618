"""A slave's motion in one demonstration, before it is known what it means: where it stops, rests and turns back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.learning.paths import apart, jitter, probes_of, relative
from kvil_ros.skill.model import Movement

_SWAY = 0.008  # metres by which an object moves in a hand that holds it still
_SPEED_WINDOW = 0.1  # seconds to either side
_SLOW = 0.25  # of the usual speed
_GAP_PROBES, _GAP_PERIOD = 24, 0.15  # points, and seconds between the times at which gaps are measured
# Coming to rest, the distance left falls with the cube of the time left. So the time that is spent within a radius
# without resting follows from that within four times the radius.
_WIDER, _SETTLING = 4.0, 1 / (4 ** (1 / 3) - 1)
_SWAY_SHARE = 0.05  # of the span, at most
_ROUGHLY = 0.05  # the share by which a gap may be too long, for speed


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """The first index, and that after the last, of each run of true `flags`."""
    edges = np.flatnonzero(np.diff(np.r_[0, flags, 0]))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist()))


@dataclass(frozen=True, eq=False)
class Course:
    """`probes` are (T, K, 3): a few points of the slave at each `time`, in the frame of the master's shape.

    Distances between two of its poses are the root mean square over those points, so a turn counts too.
    """

    slave: Movement
    time: np.ndarray
    probes: np.ndarray

    @staticmethod
    def of(slave: Movement, master: Movement | None) -> "Course":
        """The whole demonstration's. Without a master, it is in the recording's frame."""
        return Course(slave, slave.time, relative(slave, master, slave.time, probes_of(slave)))

    def part(self, first: int, last: int) -> "Course":
        """From one frame to another, both included."""
        return Course(self.slave, self.time[first : last + 1], self.probes[first : last + 1])

    @cached_property
    def from_start(self) -> np.ndarray:
        """(T,) metres."""
        return apart(self.probes, self.probes[0])

    @cached_property
    def span(self) -> float:
        """The farthest that it gets from its start, in metres."""
        return float(self.from_start.max())

    @cached_property
    def sway(self) -> float:
        """Metres within which the slave counts as being in one place."""
        return max(4 * jitter(self.probes), min(_SWAY, _SWAY_SHARE * self.span), 1e-6)

    @cached_property
    def speed(self) -> np.ndarray:
        """(T,) metres a second."""
        frames = np.arange(len(self.time))
        before = np.minimum(np.searchsorted(self.time, self.time - _SPEED_WINDOW + 1e-6), np.maximum(frames - 1, 0))
        after = np.searchsorted(self.time, self.time + _SPEED_WINDOW - 1e-6).clip(frames + 1).clip(max=frames[-1])
        return apart(self.probes[after], self.probes[before]) / (self.time[after] - self.time[before] + 1e-9)

    @cached_property
    def stops(self) -> list[tuple[int, int]]:
        """The runs of frames in which it is much slower than over most of its path."""
        return runs(self.speed < _SLOW * (self.speed**2).sum() / (self.speed.sum() + 1e-12))

    def gaps(self, other: Movement) -> np.ndarray:
        """(T,) metres between the slave and another object, roughly."""
        time = np.linspace(self.time[0], self.time[-1], 2 + int(min(np.ptp(self.time) / _GAP_PERIOD, len(self.time))))
        points = relative(self.slave, other, time, probes_of(self.slave, _GAP_PROBES))
        tree = KDTree(other.shape[np.isfinite(other.shape[:, 0])])
        return np.interp(self.time, time, tree.query(points, eps=_ROUGHLY)[0].min(1))

    def _within(self, frame: int, centre: np.ndarray, radius: float) -> tuple[int, int]:
        """The last frame before `frame` and the first after it that are outside the radius; -1 and T for none."""
        outside = np.r_[-1, np.flatnonzero(apart(self.probes, centre) > radius), len(self.time)]
        return int(outside[outside < frame][-1]), int(outside[outside > frame][0])

    def rest_at(self, frame: int) -> tuple[float, float]:
        """The times at which the slave comes to rest around a frame, and moves on. They are equal if it only stops."""
        centre = self.probes[frame]
        for _ in range(2):
            before, after = self._within(frame, centre, self.sway)
            centre = self.probes[before + 1 : after].mean(0)
        near, wide = (
            np.interp(np.add(self._within(frame, centre, radius), (0.5, -0.5)), np.arange(len(self.time)), self.time)
            for radius in (self.sway, _WIDER * self.sway)
        )
        arrives, leaves = (near + _SETTLING * (near - wide)).tolist()
        return (arrives, leaves) if arrives < leaves else (float(self.time[frame]),) * 2

    def reversal(self, frame: int, radius: float) -> float:
        """1 if it leaves a frame's pose the way that it came, and 0 if it goes straight on or not `radius` far."""
        before, after = self._within(frame, self.probes[frame], radius)
        if before < 0 or after == len(self.time):
            return 0.0
        came, went = ((self.probes[other] - self.probes[frame]).ravel() for other in (before, after))
        return 1 - float(np.linalg.norm(came / np.linalg.norm(came) - went / np.linalg.norm(went))) / 2
