"""A slave's path relative to the master, freed of idle time and of the demonstrator's pace."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import diameter, farthest_points, lengths
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.learning.smoothing import robust_mean
from kvil_ros.skill.model import Movement

_RETREAT = 0.04  # metres that a hand must back away from the master for that to be a retreat


def _apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The root-mean-square distance between sets of (..., K, 3) points."""
    return np.sqrt(np.mean(lengths(a - b) ** 2, -1))


def probes_of(movement: Movement) -> np.ndarray:
    """The rows of a few points that stand for the whole object."""
    known = np.flatnonzero(np.isfinite(movement.shape[:, 0]))
    return known[farthest_points(movement.shape[known], 8)]


def relative(slave: Movement, master: Movement | None, time: np.ndarray, rows: Any) -> np.ndarray:
    """(T, rows, 3) points of the slave in the frame of the master's shape, or of the recording."""
    points = slave.points_at(time, rows)
    return points if master is None else transform(invert(master.poses_at(time)), points)


def _jitter(probes: np.ndarray) -> float:
    """How far a resting object seems to move from frame to frame."""
    bends = _apart(probes[:-2] + probes[2:], 2 * probes[1:-1])
    return float(np.percentile(bends, 25)) if len(bends) >= 10 else 0.0


def excursion(slave: Movement, master: Movement | None) -> float:
    """The farthest that an object gets from where it started, in metres, or 0 if noise explains that."""
    rows = probes_of(slave)
    probes = relative(slave, master, slave.time, rows)
    distances = np.sort(_apart(probes, robust_mean(probes[:3])))
    farthest = float(distances[-1 - len(distances) // 30])
    return farthest if farthest > max(10 * _jitter(probes), 0.08 * diameter(slave.shape[rows]), 0.01) else 0.0


@dataclass(frozen=True, eq=False)
class Path:
    """The phase runs from 0 to 1 with the distance travelled. `rest` holds the times spent at the goal."""

    slave: Movement
    master: Movement
    phases: np.ndarray
    times: np.ndarray
    rest: np.ndarray

    def time_at(self, phase: Any) -> np.ndarray:
        return np.interp(phase, self.phases, self.times)

    def points(self, phase: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """(len(phase), rows, 3), in the frame of the master's shape."""
        points = relative(self.slave, self.master, self.time_at(phase), rows)
        if (phase >= 1).any():
            points[phase >= 1] = robust_mean(relative(self.slave, self.master, self.rest, rows))
        return points


def _before_retreat(hand: Movement, master: Movement) -> int:
    """The number of frames up to the hand's last moment at the master, if it then backs away."""
    points = relative(hand, master, hand.time, slice(None))
    gaps = KDTree(master.shape).query(points)[0].min(1)
    if min(gaps[0], gaps[-1]) < gaps.min() + _RETREAT:
        return len(gaps)
    near = np.flatnonzero(gaps < gaps.min() + _RETREAT / 2)
    # It turns round, or dwells, where it is farthest from both its first and its last place.
    depth = _apart(points[near], points[0]) + _apart(points[near], points[-1])
    return int(near[depth > depth.max() - 0.003][-1]) + 1


def trace(slave: Movement, master: Movement, retreats: bool) -> Path:
    time = slave.time[: _before_retreat(slave, master)] if retreats else slave.time
    probes = relative(slave, master, time, probes_of(slave))
    still = max(4 * _jitter(probes), 0.012 * _apart(probes, probes[0]).max())
    # Against the last three frames, so that one bad frame does not hide the rest before it.
    end = probes[-1] if _apart(probes[-1], probes[-3:][0]) > 4 * still else robust_mean(probes[-3:])
    first = max(int((_apart(probes, probes[0]) > still).argmax()) - 1, 0)
    last = min(len(time) - int((_apart(probes, end) > still)[::-1].argmax()), len(time) - 1)
    last = max(last, min(first + 1, len(time) - 1))

    # Steps shorter than `still` are merged, so that a pause adds no length.
    knots = [first]
    for index in range(first + 1, last):
        if _apart(probes[index], probes[knots[-1]]) > still:
            knots.append(index)
    knots.append(last)
    travelled = np.r_[0, np.cumsum(_apart(probes[knots[1:]], probes[knots[:-1]]) + 1e-12)]
    rest = time[last:][(len(time) - last) // 2 :]
    return Path(slave, master, travelled / travelled[-1], time[knots], rest[:: 1 + len(rest) // 12])
