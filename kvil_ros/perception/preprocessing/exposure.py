"""Undoing automatic exposure and white balance, by a gain for each colour channel of each frame."""

from collections.abc import Sequence

import cv2
import numpy as np

_GRID = (32, 24)  # cells, which are so large that a swaying camera hardly changes them
_BLACK, _CLIPPED = 1.5, 240.0  # levels, between which a cell's mean follows the exposure
_AGREEMENT, _MAJORITY = 0.12, 0.5  # the log ratio within which cells agree, and the share of them that must
_DRIFT = 0.15  # the log gain that matters; a person's shadow on the table gives less
_MAX_GAIN = 16.0


def _cells(color: np.ndarray) -> np.ndarray:
    """(N, 3) mean levels."""
    step = max(min(color.shape[:2]) // (4 * _GRID[1]), 1)
    return cv2.resize(color[::step, ::step].astype(np.float32), _GRID, interpolation=cv2.INTER_AREA).reshape(-1, 3)


class Exposure:
    """The exposure of the (H, W, 3) image of median brightness, among some `images` from all over a recording.

    Attributes:
        largest_gain: By which any of the `images` differs from it, as a factor of 1 or more.
    """

    def __init__(self, images: Sequence[np.ndarray]) -> None:
        self._reference = sorted(map(_cells, images), key=np.median)[len(images) // 2]
        self.largest_gain = float(np.exp(max(np.abs(np.log(self.gains(image))).max() for image in images)))

    @property
    def drifts(self) -> bool:
        """Whether the recording needs the correction."""
        return bool(np.log(self.largest_gain) > _DRIFT)

    def gains(self, color: np.ndarray) -> np.ndarray:
        """(3,) factors that give an (H, W, 3) RGB image the reference's exposure. Ones if it shows another scene.

        They are the median ratios over a coarse grid, in which what moves is a minority.
        """
        cells = _cells(color)
        if np.median(cells) < np.median(self._reference) / _MAX_GAIN:
            return np.full(3, _MAX_GAIN)
        usable = ((np.minimum(cells, self._reference) > _BLACK) & (np.maximum(cells, self._reference) < _CLIPPED)).all(
            1
        )
        if not usable.any():
            return np.ones(3)
        ratios = np.log(self._reference[usable] / cells[usable])
        typical = np.median(ratios, 0)
        agree = np.abs(ratios - typical).max(1) < _AGREEMENT * (1 + np.abs(typical).max())
        return np.exp(typical).clip(1 / _MAX_GAIN, _MAX_GAIN) if agree.mean() > _MAJORITY else np.ones(3)

    def corrected(self, color: np.ndarray) -> np.ndarray:
        """An (H, W, 3) uint8 image with its `gains` applied."""
        table = np.rint(np.arange(256)[:, None, None] * self.gains(color)).clip(0, 255).astype(np.uint8)
        return cv2.LUT(color, table)
