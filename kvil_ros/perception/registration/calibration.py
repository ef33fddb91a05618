"""The probability that a fit to a mask is right: of the demonstrated kind, and within 5 cm.

It is a logistic regression on a few features. `scripts/calibrate-confidence` fits the weights on rendered scenes.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
from scipy.special import expit

from kvil_ros.geometry.fit import diameter
from kvil_ros.perception.registration.metrics import FitMetrics

WEIGHTS_FILE = Path(__file__).parents[2] / "data" / "confidence.json"
_COVERAGE = (0.55, 0.85)  # that rules a fit out, and that is beyond doubt


def features_of(metrics: FitMetrics, similarity: float) -> dict[str, float]:
    """The regression's inputs, for a fit to a mask and the cosine `similarity` of that mask to a demonstrated one."""
    scale = diameter(metrics.fit.tracked) / diameter(metrics.fit.model.tracked)
    return {
        "one": 1.0,
        "similarity": similarity,
        "scale": float(np.log(scale) ** 2),
        "oddness": metrics.oddness,
        "concavity": min(metrics.concavity, 1.0),
    }


@cache
def _weights() -> dict[str, float]:
    return json.loads(WEIGHTS_FILE.read_text())


def confidence_in_region(metrics: FitMetrics, similarity: float) -> float:
    """The probability that a fit to a mask is right, given that mask's cosine `similarity` to a demonstrated one."""
    odds = sum(_weights()[name] * value for name, value in features_of(metrics, similarity).items())
    # The scenes have too few fits that leave much of a similar mask unexplained, for the regression to rule those out.
    return float(min(expit(odds), np.interp(metrics.coverage, _COVERAGE, (0, 1))))
