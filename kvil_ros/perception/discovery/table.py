"""What stands out from a table. A real camera bends its plane by centimetres, and differently as a person leans in."""

import cv2
import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.perception.picture import SAME_TONE, Picture, depth_tolerance
from kvil_ros.perception.planes import Plane

_STEP = 8  # pixels between the samples of the table's level
_SMOOTHING = 0.06  # radians of the camera's view over which that level is averaged
_GATES = (4.0, 2.0, 1.0, 1.0)  # depth tolerances within which a sample counts as table, round by round
# Depth tolerances above the level from which a pixel is no table: in any colour, and in one unlike the table's.
_ALWAYS, _IF_UNLIKE = 2.0, 0.5
_SHADOW = np.array([1, 1, 0.4], np.float32)  # weights of a tone's parts; a shadow changes brightness alone
_WIDER = 0.03  # the weight of the wider mean
_UNLIKE = 0.7  # of `SAME_TONE`


def _spread(values: np.ndarray, known: np.ndarray, sigma: float) -> np.ndarray:
    """The local mean of the (h, w, C) values where `known`. Far from any, a wider mean takes over."""
    stacked = np.dstack([values * known[..., None], known]).astype(np.float32)
    blurred = cv2.GaussianBlur(stacked, (0, 0), sigma) + _WIDER * cv2.GaussianBlur(stacked, (0, 0), 3 * sigma)
    return blurred[..., :-1] / (blurred[..., -1:] + 1e-6)


def above_table(picture: Picture, table: Plane) -> np.ndarray:
    """(H, W): the pixels that show something on or over the table."""
    heights, tolerances = table.heights(picture.points), depth_tolerance(picture.depth)
    grid, sigma = np.s_[_STEP // 2 :: _STEP, _STEP // 2 :: _STEP], _SMOOTHING * picture.camera.fx / _STEP
    level = np.zeros_like(heights[grid])
    for gate in _GATES:
        on_table = (picture.depth[grid] > 0) & (np.abs(heights[grid] - level) < gate * tolerances[grid])
        level = _spread(heights[grid][..., None], on_table, sigma)[..., 0]
    size = heights.shape[::-1]
    clearance = (heights - cv2.resize(level, size)) / tolerances
    tone = cv2.resize(_spread(picture.tones[grid], on_table, 2 * sigma), size)
    low = (clearance > _IF_UNLIKE) & (clearance <= _ALWAYS)
    low[low] = lengths((picture.tones[low] - tone[low]) * _SHADOW) > _UNLIKE * SAME_TONE
    return (picture.depth > 0) & ((clearance > _ALWAYS) | low)
