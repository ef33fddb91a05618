"""The two things that tracking needs from a vision model. Implement either to use your own (docs/python.md)."""

from typing import Protocol

import numpy as np


class Segmenter(Protocol):
    """Says which pixels show which object."""

    def masks(self, color: np.ndarray) -> dict[str, np.ndarray]:
        """For an (H, W, 3) RGB image or part of one, an (H, W) bool mask of each object that it shows."""
        ...


class Matcher(Protocol):
    """Says which part of an object a pixel shows."""

    def match(self, color: np.ndarray, name: str, pixels: np.ndarray) -> np.ndarray:
        """For (N, 2) pixels (column, row) on an object, (N, A) log-probabilities of showing each of its anchors.

        The anchors are `ObjectModel.anchors(name)`.
        """
        ...
