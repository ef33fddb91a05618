"""Depth to metres, with a check that the unit is what the encoding promises."""

from collections.abc import Callable

import numpy as np

from kvil_ros.errors import KvilError

PLAUSIBLE_METRES = (0.1, 12.0)  # for the median depth of a scene in which an arm works


class DepthUnit:
    """Finds the unit from the first image that has enough depth, and keeps to it."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._scale: float | None = None

    def metres(self, depth: np.ndarray) -> np.ndarray:
        """(H, W) float32, with 0 for every way of marking a pixel as unknown."""
        known = (depth > 0) & (depth < 65535)  # also false for NaN and infinity
        promised = 1.0 if depth.dtype.kind == "f" else 0.001
        if self._scale is None and known.any():
            scale = self._find_scale(float(np.median(depth[known])), promised)
            self._scale = scale if known.mean() > 0.01 else None
            promised = scale
        return np.where(known, depth, 0).astype(np.float32) * np.float32(self._scale or promised)

    def _find_scale(self, median: float, promised: float) -> float:
        low, high = PLAUSIBLE_METRES
        if low <= median * promised <= high:
            return promised
        # From 100 to 250 it could be centimetres just as well.
        if promised == 1.0 and 250 <= median <= 1000 * high:
            self._warn("floating-point depth should be in metres but is in millimetres; converted")
            return 0.001
        expected = "metres" if promised == 1.0 else "millimetres"
        raise KvilError(f"the median depth is {median:g}, implausible in {expected}; the depth's unit is unclear")
