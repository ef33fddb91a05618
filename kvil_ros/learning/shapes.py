"""The canonical shape of an object, and its instances cleaned of matches that were wrong throughout."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import diameter, fit_pose_robustly, lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.learning.smoothing import robust_mean
from kvil_ros.skill.frames import completed, stretched_onto
from kvil_ros.skill.model import Movement

_NEIGHBOURS = 8
_MIN_POINTS = 60  # with fewer, a point's neighbours say little about it
_MEDIAN_LENGTH = 1.5  # of a 3-D normal error, in standard deviations per axis
_WRONG_NOISES = 8  # what a wrong match is off by, in standard deviations
_WRONG = 0.008  # and metres together
_REAL = 1.5  # standard deviations, from which a shared departure is the instance's shape
_MOSTLY = 95  # the percentile of an instance's points by which its departure is measured


@dataclass(frozen=True, eq=False)
class Category:
    """One object's instances across the demonstrations.

    Attributes:
        canonical: (P, 3), the mean instance.
        movements: One per demonstration, with whole shapes.
        trusted: (P,), the points that most demonstrations saw.
        noise: Metres per axis by which a match is off for a whole recording.
        variation: Metres by which the most different instance departs from the canonical shape.
    """

    canonical: np.ndarray
    movements: list[Movement]
    trusted: np.ndarray
    size: float
    noise: float
    variation: float


def _denoised(canonical: np.ndarray, shape: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, float]:
    """The stretched canonical shape, plus the departures from it that a point shares with its neighbours."""
    fitted = stretched_onto(canonical, shape)
    departure = shape - fitted
    shared = robust_mean(departure[near.T])
    own = lengths(departure - shared)
    noise = float(np.median(own)) / _MEDIAN_LENGTH
    departure = np.where((own > _WRONG_NOISES * noise + _WRONG)[:, None], shared, departure)
    return fitted + departure * (lengths(shared) > _REAL * noise)[:, None], noise


def gather(movements: list[Movement]) -> Category:
    """The category of one movement per demonstration."""
    shapes = np.array([movement.shape for movement in movements])
    aligned = transform(fit_pose_robustly(shapes, shapes[0]), shapes)
    seen = np.isfinite(aligned[..., 0])
    canonical = np.nansum(aligned, 0) / np.maximum(seen.sum(0), 1)[:, None]  # a point never seen lands in the middle
    whole = [completed(canonical, shape) for shape in shapes]
    noise = 0.0
    if len(canonical) >= _MIN_POINTS and len(shapes) > 1:
        near = KDTree(canonical).query(canonical, _NEIGHBOURS)[1]
        whole, noises = map(list, zip(*(_denoised(canonical, shape, near) for shape in whole)))
        noise = float(np.median(noises))
    misses = lengths(transform(fit_pose_robustly(canonical, np.array(whole), 0), canonical) - whole)
    cleaned = [replace(movement, shape=shape) for movement, shape in zip(movements, whole)]
    return Category(
        canonical,
        cleaned,
        seen.mean(0) > 0.5,
        diameter(canonical),
        noise,
        float(np.percentile(misses, _MOSTLY, 1).max()),
    )
