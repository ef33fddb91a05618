"""The whole pose's way between two places, for motions in which it matters how the object is turned on the way."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import nearest_rotation, rotation_from, rotation_vector_of, turns_between, unit
from kvil_ros.skill.primitive import detour_scale, minimum_jerk

_TELLING_SPREAD = 0.03  # metres by which the starts must differ to show how people make up for that
_SMOOTHING = 1.0  # samples


def turn_sizes(rotations: np.ndarray) -> np.ndarray:
    """The (S - 1,) angles between neighbours among (S, 3, 3) rotations."""
    return lengths(turns_between(rotations))


def _bent_to(rotations: np.ndarray, first: np.ndarray, last: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(S, 3, 3) rotations, made to run from `first` to `last` by a correction that changes with `shares`.

    The correction turns about axes of the frame, so another heading tips nothing. It goes the way round that leaves
    less turning in all.
    """
    early, late = first @ rotations[0].T, last @ rotations[-1].T
    change = rotation_vector_of(late @ early.T)
    options = [change] + [change - 2 * np.pi * unit(change)] * int(lengths(change) > np.pi / 2)
    bent = [rotation_from(np.outer(shares, option)) @ early @ rotations for option in options]
    return min(bent, key=lambda way: turn_sizes(way).sum()) if len(bent) > 1 else bent[0]


def _smoothed(samples: np.ndarray) -> np.ndarray:
    """Along the first axis, with the ends left in place."""
    pad = round(4 * _SMOOTHING)
    padded = np.pad(samples, [(pad, pad)] + [(0, 0)] * (samples.ndim - 1), "reflect", reflect_type="odd")
    return gaussian_filter1d(padded, _SMOOTHING, axis=0)[pad:-pad]


def _shares(paths: np.ndarray) -> np.ndarray:
    """(S,), by regression over (N, S, 3) paths. A share of 1 before the end is a corridor that all of them take."""
    from_end = paths - paths[:, -1:]
    from_end = from_end - from_end.mean(0)
    starts, usual, weight = from_end[:, 0], 1 - minimum_jerk(np.linspace(0, 1, paths.shape[1])), _TELLING_SPREAD**2
    left = (np.einsum("nsi,ni->s", from_end, starts) + weight * usual) / ((starts**2).sum() + weight)
    return _smoothed(np.maximum.accumulate(np.clip(1 - left, 0, 1)))


@dataclass(frozen=True, eq=False)
class Guide:
    """The demonstrations' mean way in a local frame, sampled evenly in phase.

    Attributes:
        shares: (S,), from 0 to 1: how much of a different start has been made up for.
        detours: (S, 3), of the first keypoint from the straight line at that share.
        rotations: (S, 3, 3), from the slave's canonical shape to the local frame.
        reach: The mean distance from start to end.
    """

    shares: np.ndarray
    detours: np.ndarray
    rotations: np.ndarray
    reach: float

    @staticmethod
    def fit(paths: np.ndarray, rotations: np.ndarray) -> "Guide":
        """From the keypoint's (N, S, 3) paths and the slave's (N, S, 3, 3) rotations."""
        shares, mean = _shares(paths), _smoothed(paths.mean(0))
        first, last = nearest_rotation(rotations[:, [0, -1]].sum(0))
        alike = np.sum([_bent_to(own, first, last, shares) for own in rotations], 0)
        detours = mean - mean[0] - np.outer(shares, mean[-1] - mean[0])
        reach = float(lengths(paths[:, -1] - paths[:, 0]).mean())
        return Guide(shares, detours, nearest_rotation(_smoothed(alike)), reach)

    def way(self, places: np.ndarray, rotations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The demonstrated motion, adapted to a new start and a new end.

        Args:
            places: (2, 3) metres in the local frame, the keypoint at the start and at the end.
            rotations: (2, 3, 3), from the moved object's canonical shape to that frame at those two times.

        Returns:
            The keypoint's (S, 3) path and the object's (S, 3, 3) rotations, evenly in phase.
        """
        start, end = places
        detours = detour_scale(float(lengths(end - start)), self.reach) * self.detours
        path = start + np.outer(self.shares, end - start) + detours
        return path, _bent_to(self.rotations, rotations[0], rotations[1], self.shares)
