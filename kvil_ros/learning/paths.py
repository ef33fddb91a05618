"""A slave's path relative to the master, freed of idle time and of the demonstrator's pace."""

import math
from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.fit import diameter, farthest_points, lengths, robust_mean
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.skill.model import Movement, PointIndices

PROBES = 12  # points that stand for the slave
INSTANT = 1e-3  # seconds that a way lasts at least
_QUIET = 25  # the percentile of the frames in which it surely does not accelerate
_JITTER_FRAMES = 10  # with fewer, nothing is known of it
_ONE_BAD_FRAME_IN = 30
_MOVED_JITTERS = 10  # what an object must exceed to have moved: in jitters,
_MOVED_SHARE = 0.08  # as a share of its size,
_MOVED = 0.01  # and in metres
_STILL_SHARE = 0.012  # of the whole motion, which is no motion
_REST_TIMES = 12  # about so many are kept of a rest


def apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The root-mean-square distance between sets of (..., K, 3) points."""
    return np.sqrt(np.mean(lengths(a - b) ** 2, -1))


def probes_of(movement: Movement, count: int = 8) -> np.ndarray:
    """The indices of a few points that stand for the whole object."""
    known = np.flatnonzero(np.isfinite(movement.shape[:, 0]))
    return known[farthest_points(movement.shape[known], count)]


def relative(slave: Movement, master: Movement | None, time: np.ndarray, indices: PointIndices) -> np.ndarray:
    """(T, len(indices), 3) points of the slave in the frame of the master's shape, or of the recording."""
    points = slave.points_at(time, indices)
    return points if master is None else transform(invert(master.poses_at(time)), points)


def jitter(probes: np.ndarray) -> float:
    """How far a resting object seems to move from frame to frame."""
    bends = apart(probes[:-2] + probes[2:], 2 * probes[1:-1])
    return float(np.percentile(bends, _QUIET)) if len(bends) >= _JITTER_FRAMES else 0.0


def excursion(slave: Movement, master: Movement | None) -> float:
    """The farthest that an object gets from where it started, in metres, or 0 if noise explains that."""
    indices = probes_of(slave)
    probes = relative(slave, master, slave.time, indices)
    distances = np.sort(apart(probes, robust_mean(probes[:3])))
    farthest = float(distances[-1 - len(distances) // _ONE_BAD_FRAME_IN])
    return (
        farthest
        if farthest > max(_MOVED_JITTERS * jitter(probes), _MOVED_SHARE * diameter(slave.shape[indices]), _MOVED)
        else 0.0
    )


@dataclass(frozen=True, eq=False)
class Path:
    """The phase runs from 0 to 1 with the `length` travelled. `rest` holds the times spent at the goal."""

    slave: Movement
    master: Movement
    phases: np.ndarray
    times: np.ndarray
    rest: np.ndarray
    length: float

    def time_at(self, phase: float | np.ndarray) -> np.ndarray:
        """The seconds at some phases."""
        return np.interp(phase, self.phases, self.times)

    def points_at(self, time: np.ndarray, indices: PointIndices = slice(None)) -> np.ndarray:
        """(len(time), len(indices), 3), in the frame of the master's shape."""
        return relative(self.slave, self.master, time, indices)

    def points(self, phase: np.ndarray, indices: PointIndices = slice(None)) -> np.ndarray:
        """(len(phase), len(indices), 3), in the frame of the master's shape."""
        points = self.points_at(self.time_at(phase), indices)
        if (phase >= 1).any() and len(self.rest) > 1:
            points[phase >= 1] = robust_mean(self.points_at(self.rest, indices))
        return points


def _path(
    slave: Movement, master: Movement, time: np.ndarray, probes: np.ndarray, still: float, rest: np.ndarray
) -> Path:
    # Steps shorter than `still` are merged, so that a pause adds no length.
    knots, flat, limit = [0], probes.reshape(len(probes), -1).tolist(), still * np.sqrt(probes.shape[1])
    for index in range(1, len(time) - 1):
        if math.dist(flat[index], flat[knots[-1]]) > limit:
            knots.append(index)
    knots.append(len(time) - 1)
    travelled = np.r_[0, np.cumsum(apart(probes[knots[1:]], probes[knots[:-1]]) + 1e-12)]
    return Path(
        slave, master, travelled / travelled[-1], time[knots], rest[:: 1 + len(rest) // _REST_TIMES], travelled[-1]
    )


def _stillness(probes: np.ndarray) -> float:
    return max(4 * jitter(probes), _STILL_SHARE * apart(probes, probes[0]).max())


def times_between(movement: Movement, start: float, end: float) -> np.ndarray:
    """Those two times, and the frames' between them."""
    return np.r_[start, movement.time[(movement.time > start) & (movement.time < end)], end]


def trace(slave: Movement, master: Movement, start: float, end: float, rest: np.ndarray | None = None) -> Path:
    """The path between two times, without the idle time at its start.

    Unless the times of the `rest` that follows are given, it comes to rest before `end`.
    """
    time = times_between(slave, start, end)
    probes = relative(slave, master, time, probes_of(slave))
    still = _stillness(probes)
    first, last = max(int((apart(probes, probes[0]) > still).argmax()) - 1, 0), len(time) - 1
    if rest is None:
        # Against the last three frames, so that one bad frame does not hide the rest before it.
        final = probes[-1] if apart(probes[-1], probes[-3:][0]) > 4 * still else robust_mean(probes[-3:])
        last = min(len(time) - int((apart(probes, final) > still)[::-1].argmax()), last)
        last = max(last, first + 1)
        rest = time[last:][(len(time) - last) // 2 :]
    return _path(slave, master, time[first : last + 1], probes[first : last + 1], still, rest)
