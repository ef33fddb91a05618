"""ICP from a poor start: a rough fit with few points and a wide reach, and then a fine one."""

from collections.abc import Sequence

import numpy as np

from kvil_ros.perception.registration.ambiguity import rough_rivals, slides
from kvil_ros.perception.registration.icp import Fit, refined
from kvil_ros.perception.registration.metrics import FitMetrics
from kvil_ros.perception.registration.scene_cloud import SceneCloud

_ROUGH_STEPS, _FINE_STEPS = 7, 12
_ROUGH_REACH = 0.12  # of the girth, within which samples pull at first in a rough fit,
_FINE_REACH = 0.07  # and in a fine one
_LAST_REACH = 0.7  # depth tolerances, at its end
_SLIDES = np.array([-0.2, -0.13, -0.06, 0.06, 0.13, 0.2])  # of the model's size


def roughly(fit: Fit, cloud: SceneCloud) -> FitMetrics:
    """Fit the pose and the scale, from a start that may be off by a tenth of the model's size."""
    scales = np.geomspace(_ROUGH_REACH * fit.model.girth, fit.tolerance, _ROUGH_STEPS)
    return FitMetrics.of(refined(fit, cloud, scales, rough=True), cloud, rough=True)


def finely(fit: Fit, cloud: SceneCloud) -> FitMetrics:
    """Fit the pose and all deformation modes, from a rough fit."""
    scales = np.geomspace(_FINE_REACH * fit.model.girth, _LAST_REACH * fit.tolerance, _FINE_STEPS)
    return FitMetrics.of(refined(fit, cloud, scales[-_FINE_STEPS // (1 if fit.model.bends else 2) :]), cloud)


def _slid(rough: FitMetrics) -> FitMetrics:
    """A slender fit at its best place along its length.

    Each try starts unbent, since it may have bent to suit a wrong place.
    """
    unbent = Fit.guess(rough.fit.model, rough.fit.pose)
    tries = (roughly(fit, rough.cloud) for fit in slides(unbent, unbent.model.size * _SLIDES))
    return max([rough, *tries], key=lambda one: one.score)


def best_of(starts: Sequence[Fit], cloud: SceneCloud) -> FitMetrics:
    """The best fine fit from the best of some starts, whichever way round."""
    rough = max((roughly(fit, cloud) for fit in starts), key=lambda one: one.score)
    rough = FitMetrics.of(rough.tinted(), cloud, rough=True)
    fine = [finely(_slid(one).fit, cloud) for one in (rough, rough_rivals(rough)[0])]
    return max(fine, key=lambda one: one.score)
