"""The newest observations and depth image from perception. Points are as the camera shows them, in the base frame."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from kvil_ros.control.scene import Observation
from kvil_ros.documents.surroundings import Surroundings
from kvil_ros.documents.tracks import HEADING_UNSURE
from kvil_ros.geometry.fit import lengths

_KEPT = 40  # observations
_STILL, _STILL_FOR = 0.008, 0.3  # metres and seconds


def displacement(before: np.ndarray, after: np.ndarray) -> float:
    """The median metres between an object's (P, 3) points at two times, or NaN if they cannot be compared."""
    if before.shape != after.shape:
        return math.nan
    distances = lengths(after - before)
    distances = np.sort(distances[np.isfinite(distances)])
    return float(distances[len(distances) // 2]) if len(distances) else math.nan


class Senses:
    """`observation` and `surroundings` are the newest of each.

    Attributes:
        any_heading: By name, the confidence to give an object whose heading is unsure, and does not matter now.
    """

    def __init__(self) -> None:
        self.observation: Observation | None = None
        self.surroundings: Surroundings | None = None
        self.any_heading: dict[str, float] = {}
        self._recent: deque[Observation] = deque(maxlen=_KEPT)

    def trusting(self, observation: Observation) -> Observation:
        """The observation, in which the objects of `any_heading` no longer count as unsure."""
        unsure = {
            name: value
            for name, value in self.any_heading.items()
            if observation.confidence.get(name) == HEADING_UNSURE
        }
        return replace(observation, confidence=observation.confidence | unsure) if unsure else observation

    def observe(self, observation: Observation) -> None:
        """Keep a new observation."""
        self.observation = observation
        self._recent.append(observation)

    def surveyed_since(self, time: float) -> Surroundings | None:
        """The newest depth image, if it was taken after that time."""
        return self.surroundings if self.surroundings is not None and self.surroundings.time > time else None

    def points_of(self, name: str, model_id: str, since: float, confidence: float = 0.0) -> np.ndarray | None:
        """An object's (P, 3) points in the newest observation, or None.

        Args:
            model_id: The object model that the observation must come from.
            since: The time after which its image must have been taken.
            confidence: The least that perception must have in the object.
        """
        observation = self.observation
        if (
            observation is None
            or observation.time <= since
            or observation.model_id != model_id
            or name not in observation.points
        ):
            return None
        return observation.points[name] if observation.confidence[name] >= confidence else None

    def is_still(self, name: str) -> bool:
        """Whether an object has been seen in one place for a moment."""
        newest = self.observation
        if newest is None or name not in newest.points:
            return False
        earlier = next((one for one in reversed(self._recent) if newest.time - one.time > _STILL_FOR), self._recent[0])
        return name in earlier.points and displacement(earlier.points[name], newest.points[name]) < _STILL
