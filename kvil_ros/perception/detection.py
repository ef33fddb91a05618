"""What a tracker reports of one object in one frame, and when it seeks the object afresh."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

MIN_CONFIDENCE = 0.5  # below it, an object is unseen
TRUSTED = 0.6  # from which the controller starts a goal, by default
IN_HAND = 0.375  # of an object that a hand hides, and that is taken to move with that hand
MIN_CONFIDENCE_TO_FIND = 0.7
SURE = 0.9  # below it, a tracked object is now and then sought afresh, in case a better fit exists
NEAR_ENOUGH = 0.03  # metres by which a user who points at an object may miss it
_FIRST_WAIT, _MOST_DOUBLINGS = 0.02, 8  # seconds between searches, and how often that may double


@dataclass(frozen=True, eq=False)
class Detection:
    """(P, 3) metres in the camera's frame, and the (H, W) pixels that showed them.

    `surface` makes (N, 3) points that are dense enough to grasp by, if the tracker has any.
    """

    points: np.ndarray
    confidence: float
    mask: np.ndarray | None = None
    surface: Callable[[], np.ndarray] | None = None


def wait_after(searches: int, longest: float) -> float:
    """Seconds until the next search, by exponential back-off. A search is slow, so one that keeps failing is made
    rarely.

    Args:
        searches: How many have been made since the object was lost.
        longest: Seconds, beyond which the wait does not grow.
    """
    return min(_FIRST_WAIT * 2.0 ** min(searches, _MOST_DOUBLINGS), longest)
