"""Finding the spells of a demonstration in which a motion repeats."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from kvil_ros.learning.segmentation.course import Course, runs

_RATE = 30.0  # samples a second
_PERIODS = np.unique(np.geomspace(0.2 * _RATE, 5 * _RATE, 50).round().astype(int))  # in samples
_ALIKE = 0.7  # the correlation of the velocities in one lap and the next
_TO_AND_FRO = 0.6  # the share of the squared velocity that is no steady drift
_HARMONICS = 4
_DRIFT_DOUBT = 0.05  # keeps a drift from standing in for harmonics, where there are few laps
_STRAY = 0.5  # of the amplitude, beyond which the slave has left the cycle
_MIN_LAPS = 1.7
_ROUNDS = 3
_HARMONIC_DOUBT = 1e-3  # keeps the fit solvable
_HYSTERESIS = 0.4  # standard deviations that a wave must reach on both sides, to have crossed its middle
_SAME_PERIOD = 1.5  # times the shortest that repeats


@dataclass(frozen=True, eq=False)
class Laps:
    """(L,) times in one spell of repeated motion, and the number of laps behind each, from an arbitrary first."""

    time: np.ndarray
    phase: np.ndarray

    @property
    def count(self) -> float:
        """The laps in the spell, with fractions."""
        return float(self.phase[-1] - self.phase[0])

    def terms(self, phase: np.ndarray) -> np.ndarray:
        """(len(phase), M): a constant, the drift from -0.5 to 0.5 over the spell, and the harmonics of a lap."""
        angles = 2 * np.pi * np.outer(phase, np.arange(1, _HARMONICS + 1))
        return np.c_[np.ones(len(phase)), (phase - self.phase[0]) / self.count - 0.5, np.cos(angles), np.sin(angles)]

    def fit(self, values: np.ndarray) -> np.ndarray:
        """The (M, ...) weights of the `terms` in (L, ...) values."""
        terms = self.terms(self.phase)
        doubt = np.diag([0, _DRIFT_DOUBT] + [_HARMONIC_DOUBT] * 2 * _HARMONICS)
        return np.tensordot(np.linalg.solve(terms.T @ terms + doubt, terms.T), values, 1)


def _window_means(values: np.ndarray, size: int) -> np.ndarray:
    sums = np.concatenate([0 * values[:1], np.cumsum(values, 0)])
    return (sums[size:] - sums[:-size]) / size


def _likeness(velocity: np.ndarray, period: int, least_amplitude: float) -> np.ndarray:
    """For each start, how alike the two laps are that follow it. 0 where there is no motion to and fro."""
    drift, power = _window_means(velocity, period), _window_means((velocity**2).sum(1), period)
    swing = power - (drift**2).sum(1)
    swings = (swing > _TO_AND_FRO * power) & (swing > (2 * np.pi * least_amplitude / period) ** 2)
    together = _window_means((velocity[:-period] * velocity[period:]).sum(1), period)
    together -= (drift[:-period] * drift[period:]).sum(1)
    return swings[:-period] * swings[period:] * 2 * together / (swing[:-period] + swing[period:] + 1e-18)


def _crossings(poses: np.ndarray, period: int) -> np.ndarray:
    """The fractional samples at which the widest direction of the motion rises through its middle."""
    middle = _window_means(poses, period)
    centres = np.arange(len(middle)) + (period - 1) / 2
    swing = poses - np.column_stack([np.interp(np.arange(len(poses)), centres, column) for column in middle.T])
    direction = np.linalg.svd(swing, full_matrices=False)[2][0]
    wave = uniform_filter1d(swing @ direction, 1 + period // 8)
    wave *= np.sign(wave[np.abs(wave) > wave.std()][0]) * -1  # begins with a trough, whatever the viewpoint
    marked = np.flatnonzero(np.abs(wave) > _HYSTERESIS * wave.std())
    rises = [(low, high) for low, high in pairwise(marked) if wave[low] < 0 < wave[high]]
    return np.array([np.interp(0, wave[[low, high]], [low, high]) for low, high in rises])


def _phases(poses: np.ndarray, first: int, end: int, period: int) -> np.ndarray | None:
    """The laps behind each sample, by the motion between two of them. Outside, the nearest lap's pace goes on."""
    crossings = first + _crossings(poses[first:end], period)
    if len(crossings) < 2:
        return (np.arange(len(poses)) - crossings[0]) / period if len(crossings) else None
    return make_interp_spline(crossings, np.arange(len(crossings)), 1)(np.arange(len(poses)))


def _laps(time: np.ndarray, poses: np.ndarray, first: int, end: int, period: int) -> Laps | None:
    """The laps in about those samples, with their true beginning and end."""
    margin = min(period, (end - first - 3 * period // 2) // 2)  # the ways there and away are taken in at first
    first, end = first + margin, end - margin
    for _ in range(_ROUNDS):
        if end - first <= period or (phase := _phases(poses, first, end, period)) is None:
            return None
        laps = Laps(time[first:end], phase[first:end])
        weights = laps.fit(poses[first:end])
        amplitude = np.sqrt((weights[2:] ** 2).sum() / 2)
        follows = np.linalg.norm(laps.terms(phase) @ weights - poses, axis=1) < _STRAY * amplitude
        for left, back in runs(~follows):  # one stroke may be longer than the others
            follows[left:back] = left > 0 and back < len(time) and back - left < period / 2
        first, end = max(runs(follows), key=lambda run: min(run[1], end) - max(run[0], first), default=(0, 0))
    if phase is None or end - first <= period or phase[end - 1] - phase[first] < _MIN_LAPS:
        return None
    return Laps(time[first:end], phase[first:end])


def find_laps(course: Course) -> list[Laps]:
    """In the order of time."""
    time = np.arange(course.time[0], course.time[-1], 1 / _RATE)
    periods = _PERIODS[len(time) > 2 * _PERIODS]
    if not len(periods):
        return []
    flat = course.probes.reshape(len(course.time), -1) / np.sqrt(course.probes.shape[1])
    flat = (flat - flat.mean(0)) @ np.linalg.svd(flat - flat.mean(0), full_matrices=False)[2][:6].T
    poses = np.column_stack([np.interp(time, course.time, column) for column in flat.T])
    velocity = gaussian_filter1d(poses, 1.0, axis=0, order=1, mode="nearest")
    likeness = np.zeros((len(periods), len(time)))
    for row, period in zip(likeness, periods):
        row[: len(time) - 2 * period + 1] = _likeness(velocity, period, course.sway)

    # Twice a period repeats as well, so each start takes the best of its shortest.
    alike = likeness > _ALIKE
    shortest = periods[:, None] < _SAME_PERIOD * periods[alike.argmax(0)]
    own = periods[np.where(shortest, likeness, 0).argmax(0)]
    covered = np.zeros(len(time), bool)
    for start in np.flatnonzero(alike.any(0)):
        covered[start : start + 2 * own[start]] = True
    found: list[Laps] = []
    for first, end in runs(covered):
        laps = _laps(time, poses, first, end, int(np.median(own[first:end][alike.any(0)[first:end]])))
        if laps is not None and (not found or laps.time[0] > found[-1].time[-1]):
            found.append(laps)
    return found
