"""Other ways round in which an object might lie. Many things are nearly round, or much the same from behind."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.rigid import pose_from, rotation_from, unit
from kvil_ros.perception.models.symmetry import gap_to
from kvil_ros.perception.registration.icp import Fit, refined
from kvil_ros.perception.registration.metrics import FitMetrics

_HEADINGS = 12
_TILT = 0.9  # radians
_FINELY = 3  # rivals that are fitted finely, of all that are fitted roughly
_DECISIVE = 0.012  # of the score, by which a pose must lead for the view to have told it from another
_CUSTOM = 0.005  # of the score, for standing upright and for facing the camera: they decide between perfect twins
# Metres from the surface, at which a part of a rival makes it another answer: at least, for noise, and at most.
_ELSEWHERE = 0.01, 0.02
_TELLING = 0.008  # of the samples
_ROUGH_REACH = 0.06  # of the girth
_QUICK_SCALES = np.array([1.5, 1])  # tolerances, for `refined`
_FINE_SCALES = np.array([2, 1.5, 1, 1, 0.7, 0.7])


@dataclass(frozen=True)
class Verdict:
    """The best way round, and whether the view rules out all others."""

    metrics: FitMetrics
    decided: bool


def _turned(fit: Fit, turns: Sequence[tuple[float, float, float]]) -> list[Fit]:
    """The fit, turned about its centre by each of some rotation vectors in the model's frame."""
    centre = fit.model.centre
    return [fit.at(fit.pose @ pose_from(turn, centre - turn @ centre)) for turn in rotation_from(turns)]


def _every_way_round(fit: Fit) -> list[Fit]:
    """The fit upside down, and at a dozen headings. A round model is tilted instead."""
    turns: list[tuple[float, float, float]] = [(np.pi, 0, 0)]
    if fit.model.round:  # a dome fits at any tilt, and only its brim tells
        turns += [(sign * _TILT * x, sign * _TILT * y, 0) for sign in (-1, 1) for x, y in ((1, 0), (0, 1))]
    else:
        turns += [(0, np.pi, 0), *((0, 0, n * 2 * np.pi / _HEADINGS) for n in range(1, _HEADINGS))]
    return _turned(fit, turns)


def _merit(metrics: FitMetrics) -> float:
    """A fit's score, with a slight preference for standing upright and facing the camera."""
    pose = metrics.fit.pose
    return metrics.score + abs(metrics.score) * _CUSTOM * (metrics.upright - pose[:3, 0] @ unit(pose[:3, 3]) / 2)


def differs(metrics: FitMetrics, rival: FitMetrics) -> bool:
    """Whether two fits put the surface in different places.

    A box end for end does not, and a cup with its handle elsewhere does, however small that is. So the measure is how
    far the model is from round.
    """
    elsewhere = np.clip(metrics.fit.model.quarter_turn.gap / 2, *_ELSEWHERE)
    return bool(gap_to(KDTree(metrics.body[0]), rival.body[0]) > elsewhere)


def rough_rivals(metrics: FitMetrics) -> list[FitMetrics]:
    """The model in the same place and every other way round, fitted roughly. The best come first."""
    fit, cloud = metrics.fit, metrics.cloud
    scales = np.geomspace(_ROUGH_REACH * fit.model.girth, fit.tolerance, 4)
    fits = [
        refined(turned, cloud, scales, rough=True, rigid=True, same_heading=True) for turned in _every_way_round(fit)
    ]
    return sorted((FitMetrics.of(one, cloud, rough=True) for one in fits), key=lambda one: -one.score)


def slides(fit: Fit, shifts: np.ndarray) -> list[Fit]:
    """A slender model, moved along its length by each of some metres. A plain shaft gives no pull that way."""
    model = fit.model
    return [fit.at(fit.pose @ pose_from(None, shift * model.long_axis)) for shift in shifts if model.slender]


def heading_is_held(metrics: FitMetrics) -> bool:
    """Whether a turn to either side clearly fits worse. It is much quicker than a contest."""
    if metrics.fit.model.round:
        return True
    cloud, scales, step = metrics.cloud, metrics.tolerance * _QUICK_SCALES, 2 * np.pi / _HEADINGS
    turned = _turned(metrics.fit, [(0, 0, -step), (0, 0, step)])
    rivals = (FitMetrics.of(refined(fit, cloud, scales, same_heading=True), cloud) for fit in turned)
    return all(metrics.score - rival.score > 2 * _DECISIVE * abs(metrics.score) for rival in rivals)


def shows_its_heading(metrics: FitMetrics) -> bool:
    """Whether some samples lie on what a quarter turn would take elsewhere, if there is any such part.

    That a handle can hide nowhere else is not enough, since a mask may have missed it.
    """
    fit, seen = metrics.fit, metrics.explained[0]
    if fit.model.round or fit.model.quarter_turn.gap < _ELSEWHERE[0]:
        return True
    turned = fit.at(fit.pose @ fit.model.quarter_turn.pose).body()[0]
    telling = KDTree(turned).query(seen)[0] > _ELSEWHERE[0]
    return bool(telling.sum() > _TELLING * len(seen))


def contested(metrics: FitMetrics) -> Verdict:
    """Fit the model every other way round too.

    Returns the best, and whether it clearly beats all that differ from it.
    """
    cloud, scales = metrics.cloud, metrics.tolerance * _FINE_SCALES
    starts = [one.fit for one in rough_rivals(metrics)[:_FINELY]]
    rivals = [FitMetrics.of(refined(fit, cloud, scales, same_heading=True), cloud) for fit in starts]
    best = max([metrics, *rivals], key=_merit)
    if best is not metrics:
        best = FitMetrics.of(refined(best.fit, cloud, scales), cloud)
    close = [one for one in (metrics, *rivals) if best.score - one.score < _DECISIVE * abs(best.score)]
    return Verdict(best, not any(differs(best, one) for one in close if one is not best))
