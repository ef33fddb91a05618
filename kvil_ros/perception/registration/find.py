"""The result of a search."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import lengths
from kvil_ros.perception.detection import NEAR_ENOUGH
from kvil_ros.perception.picture import Window
from kvil_ros.perception.registration.confidence import exactness
from kvil_ros.perception.registration.metrics import FitMetrics
from kvil_ros.perception.segmentation.region import Region

_SHARED = 0.4  # of the samples that a fit explains
_INEXACT = 0.3  # the merit of the loosest fit that is believed, where an exact one has 1 more


@dataclass(frozen=True)
class Find:
    """An object that a search came up with.

    Attributes:
        window: Of the frame, which is the metrics's picture.
        recognition: From 0 to 1, how surely it is known by its looks, and not only by its shape.
        decided: Whether the view tells which way round it is.
        region: The mask that it was fitted to, if it was found by one.
    """

    metrics: FitMetrics
    window: Window
    confidence: float
    recognition: float
    decided: bool
    region: Region | None = None

    @property
    def merit(self) -> float:
        """Ranks the finds in one frame. Their size must not count: an arm's joint is a larger cup than the cup."""
        if self.region is not None:
            return self.confidence * self.recognition
        return self.confidence * (1 + 2 * self.recognition) * (_INEXACT + exactness(self.metrics))

    def touches(self, point: np.ndarray) -> bool:
        """Whether a user who gives this (3,) point in the camera's frame means it."""
        return bool(lengths(self.metrics.body[0] - point).min() < NEAR_ENOUGH)

    def is_part_of(self, other: FitMetrics) -> bool:
        """Whether the other fit explains much of the same. A rack's peg makes a fine stick."""
        gaps = KDTree(other.body[0]).query(self.metrics.explained[0])[0]
        return bool(np.mean(gaps < 2 * other.tolerance) > _SHARED)

    def coincides_with(self, other: FitMetrics) -> bool:
        """Whether both fits are of one thing, and not of a small thing that lies flat on a large one."""
        return self.is_part_of(other) and replace(self, metrics=other).is_part_of(self.metrics)
