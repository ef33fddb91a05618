"""Constraints that hold for a while: a point that stays in place while the slave turns, and an axis that is kept."""

from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.fit import farthest_points, lengths
from kvil_ros.geometry.rigid import unit
from kvil_ros.learning.paths import PROBES, Path, apart
from kvil_ros.skill.model import LEVEL, Hold

_SAMPLES = 100
_STILLER = 3.0  # a pivot moves this many times less than the slave as a whole
_LEAST_TURN = 0.12  # of the slave's size, by which its motion must exceed that; a turn of about 25 degrees
_LEVEL_TILT = 0.1  # radians
_LEVEL_SHARES = np.linspace(1, 0.5, 6)  # of a way, the longest first
_LEAST_ARCH, _MOSTLY = 0.02, 0.85  # metres, and a share of the arch


@dataclass(frozen=True, eq=False)
class Turning:
    """How some of the slave's points behave next to a station, on (N,) ways to it or from it.

    Attributes:
        phases: (N, K), how far from the station each point stays much stiller than the slave as a whole.
        gains: (N, K), metres by which it does so there.
        moves: (N, S, K), how far it has strayed up to each sample, counted from the station.
    """

    phases: np.ndarray
    gains: np.ndarray
    moves: np.ndarray

    @staticmethod
    def of(paths: list[Path], shape: np.ndarray, indices: np.ndarray, leaving: bool) -> "Turning":
        """For those `indices` of the slave's (P, 3) shape."""
        phase, probes = np.linspace(0, 1, _SAMPLES)[:: 1 if leaving else -1], farthest_points(shape, PROBES)
        points = np.array([path.points(phase, np.r_[probes, indices]) for path in paths])
        whole = apart(points[:, :, : len(probes)], points[:, :1, : len(probes)])
        moves = np.maximum.accumulate(lengths(points - points[:, :1])[:, :, len(probes) :], 1)
        gains = whole[..., None] - _STILLER * moves
        return Turning(phase[gains.argmax(1)], gains.max(1), moves)

    def is_pivot(self, column: int, size: float) -> bool:
        """Whether the slave turns about that point every time."""
        gains = self.gains[:, column]
        return bool(np.median(gains) > _LEAST_TURN * size and gains.min() > _LEAST_TURN * size / 3)

    def strays(self, column: int, leaving: bool) -> np.ndarray:
        """(K,), how far each point moves while the slave turns about the one in `column`."""
        shares = self.phases[:, column] if leaving else 1 - self.phases[:, column]
        return self.moves[np.arange(len(shares)), (shares * (_SAMPLES - 1)).round().astype(int)].mean(0)


def level_hold(paths: np.ndarray, rotations: np.ndarray, returning: bool) -> Hold | None:
    """The longest start of a way on which the slave does not tip; or its end, if it is `returning`.

    `paths` are a point's (N, S, 3), and `rotations` the slave's (N, S, 3, 3), in a local frame. Tracks do not tell
    which way is up, and tipping about a hinge keeps an axis too. So the axis must be one along which the way arches.
    """
    phase, mean = np.linspace(0, 1, paths.shape[1]), paths.mean(0)
    chord = unit(mean[-1] - mean[0])
    arch = np.cross(np.cross(chord, mean - mean[0]), chord)
    highest = arch[lengths(arch).argmax()]
    # Any one turn has an axis, so few takes need the arch to bear it out.
    least_arch = max(_LEAST_ARCH, _MOSTLY * lengths(highest) * (len(paths) < 3))
    for share in _LEVEL_SHARES.round(2).tolist():
        begins, ends = (round(1 - share, 2), 1.0) if returning else (0.0, share)
        turns = rotations[:, (phase >= begins) & (phase <= ends)]
        usual = turns.mean((0, 1))
        for up in (np.linalg.svd(usual)[0][:, 0], unit(highest)):
            tilt = float(np.arccos((turns @ unit(up @ usual) @ up).clip(-1, 1)).mean(0).max())
            if tilt < _LEVEL_TILT and np.abs(arch @ up).max() > least_arch:
                return Hold(LEVEL, tilt, begins, ends)
    return None
