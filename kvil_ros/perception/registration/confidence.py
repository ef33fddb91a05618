"""From the signs of a fit to a confidence between 0 and 1.

Nothing must speak against a fit, and it must show the concavity that tells its category from a tin or a box. A model
that bends fits many things roughly, so something must speak for it too: an exact fit, standing upright, or its looks.
"""

import numpy as np

from kvil_ros.perception.registration.feature_matching import AppearanceScore
from kvil_ros.perception.registration.metrics import FitMetrics

Signs = dict[str, tuple[float, float]]  # per attribute: the value that rules a fit out, and that beyond doubt

_PROMISING: Signs = {
    "tight": (0.66, 0.98),
    "measured": (0.5, 0.9),
    "overflow": (0.7, 0.05),
    "oddness": (5.5, 2),
    "distortion": (1.8, 1.2),
}
_SCANNED: Signs = {
    "tight": (0.55, 0.78),
    "exposed": (0.06, 0.02),
    "shown": (0.25, 0.55),
    "matched": (0.5, 0.8),
    "overflow": (0.6, 0.25),
}
_BENT: Signs = {
    "tight": (0.6, 0.8),
    "exposed": (0.05, 0.015),
    "shown": (0.35, 0.7),
    "measured": (0.4, 0.75),
    "overflow": (0.45, 0.15),
    "oddness": (6.5, 4),
    "distortion": (1.9, 1.5),
}
_EXACT: Signs = {
    "tight": (0.7, 0.96),
    "exposed": (0.03, 0.005),
    "shown": (0.6, 0.93),
    "measured": (0.7, 0.92),
    "overflow": (0.15, 0.02),
    "oddness": (5.5, 1.5),
    "distortion": (1.55, 1.15),
}
_CONCAVITY: Signs = {"concavity": (0.02, 0.15)}
_ITSELF: Signs = {"tight": (0.8, 0.93)}  # so close to a scan, in its colours, that it needs no concavity
_UPRIGHT: Signs = {"upright": (0.8, 0.95)}
_MARKED: Signs = {"marked": (0.1, 0.55)}
_AGREEING: Signs = {"agreement": (-0.5, 0.6)}
# What each reason adds to the confidence. Any two suffice, and an exact fit just does alone.
_UNBACKED, _FOR_EXACT, _FOR_UPRIGHT, _FOR_RECOGNISED = -0.2, 1.0, 0.4, 0.8
_KEYFRAME: Signs = {"loose_coverage": (0.35, 0.9), "overhang": (0.25, 0.05), "outlined": (0.05, 0.3)}
_PROMPTED: Signs = {"coverage": (0.7, 0.95), "matched": (0.6, 0.9)}
_FOLLOWED: Signs = {"tight": (0.4, 0.7), "exposed": (0.1, 0.03), "shown": (0.05, 0.35), "matched": (0.3, 0.6)}


def _worst(subject: FitMetrics | AppearanceScore, signs: Signs) -> float:
    """Map each attribute in `signs` linearly, from 0 at its bad value to 1 at its good one, and take the least."""
    shares = ((getattr(subject, sign) - bad) / (good - bad) for sign, (bad, good) in signs.items())
    return float(np.clip(min(shares), 0, 1))


def promise(rough: FitMetrics) -> float:
    """Ranks rough fits in different places; 0 if one is not worth a fine fit.

    By the score alone, a large thing that fits loosely would beat the object.
    """
    return rough.score * _worst(rough, _PROMISING)


def plausibility(metrics: FitMetrics) -> float:
    """The most confidence that a new fit can get."""
    if metrics.fit.model.bends:
        return _worst(metrics, _BENT | _CONCAVITY)
    return min(_worst(metrics, _SCANNED), max(_worst(metrics, _CONCAVITY), _worst(metrics, _ITSELF)))


def recognition(metrics: FitMetrics, appearance: AppearanceScore) -> float:
    """How surely it is known by its looks too. A scanned object is, by its own colours."""
    return _worst(appearance, _MARKED) * (1 + _worst(appearance, _AGREEING)) / 2 if metrics.fit.model.bends else 1.0


def exactness(metrics: FitMetrics) -> float:
    """From 0 to 1: how well the shape alone is met."""
    return _worst(metrics, _EXACT)


def confidence_in_find(metrics: FitMetrics, appearance: AppearanceScore) -> float:
    """From 0 to 1, for a fit that a search has just made, with no earlier frame to back it."""
    model = metrics.fit.model
    if not model.bends:
        return plausibility(metrics)
    hints = _FOR_UPRIGHT * _worst(metrics, _UPRIGHT) + _FOR_RECOGNISED * recognition(metrics, appearance)
    if model.convex and not model.slender:  # any tin has much its shape, so the fit must be the more exact
        hints /= 2
    return float(np.clip(_UNBACKED + _FOR_EXACT * exactness(metrics) + hints, 0, plausibility(metrics)))


def confidence_in_followed(metrics: FitMetrics) -> float:
    """From 0 to 1, for a tracked object. It has shown its shape and colours before, so it may be mostly hidden."""
    return _worst(metrics, _FOLLOWED)


def confidence_in_keyframe(metrics: FitMetrics, recognised: bool) -> float:
    """For a fit to a mask near where the object was last seen.

    A mask that was not `recognised` as the object shows whatever is there, so it must fit closely and in its colours.
    """
    return _worst(metrics, _KEYFRAME if recognised else _KEYFRAME | _PROMPTED)
