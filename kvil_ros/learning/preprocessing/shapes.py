"""The canonical shape of an object, and its instances cleaned of matches that were wrong throughout."""

from dataclasses import dataclass, replace

import numpy as np

from kvil_ros.geometry.fit import diameter, fit_pose_robustly, lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.skill.frames import completed, denoised
from kvil_ros.skill.model import Movement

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


def gather(movements: list[Movement]) -> Category:
    """The category of one movement per demonstration."""
    shapes = np.array([movement.shape for movement in movements])
    aligned = transform(fit_pose_robustly(shapes, shapes[0]), shapes)
    seen = np.isfinite(aligned[..., 0])
    canonical = np.nansum(aligned, 0) / np.maximum(seen.sum(0), 1)[:, None]  # 0 if never seen: `known_points`
    whole = [completed(canonical, shape) for shape in shapes]
    noise = 0.0
    if len(shapes) > 1:
        whole, noises = map(list, zip(*(denoised(canonical, shape) for shape in whole)))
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
