"""Which depth pixels to believe."""

import cv2
import numpy as np

from kvil_ros.common.compiling import compiled

OCCLUDED = np.float32(0.01)  # metres: the depth of a pixel that is no part of any object, and may hide all of it
_FAR = np.float32(1e3)
_EDGE_GAP = np.float32(0.004)  # metres, and as much again for each metre of distance
_AROUND = np.ones((3, 3), np.uint8)
_MANY_HOLES = 0.03  # of the pixels; fewer are not worth the time
_SPILL = 0.015  # metres behind the nearest pixel around, from which a pixel is background,
_SPILL_GROWTH = 0.01  # and so much more for each metre of distance


def _nearest_around(depth: np.ndarray, size: int) -> np.ndarray:
    """The least known depth within a square of `size` pixels about each pixel of an (H, W) image."""
    return cv2.erode(np.where(depth > 0, depth, _FAR), np.ones((size, size), np.uint8))


@compiled
def _zero_flying_pixels(padded: np.ndarray, depth: np.ndarray) -> None:
    """Zero each pixel of `depth` that is far from both the nearest and the farthest of its eight neighbours.

    `padded` is the same image with a border of one pixel.
    """
    for row in range(depth.shape[0]):
        for column in range(depth.shape[1]):
            own = nearest = farthest = padded[row + 1, column + 1]
            for down in range(3):
                for right in range(3):
                    other = padded[row + down, column + right]
                    nearest = other if np.float32(0) < other < nearest else nearest
                    farthest = other if other > farthest else farthest
            gap = min(own - nearest, farthest - own)
            depth[row, column] = own if gap < _EDGE_GAP + _EDGE_GAP * own else np.float32(0)


def without_flying_pixels(depth: np.ndarray) -> np.ndarray:
    """Zero the pixels at an edge that belong to neither the surface in front nor the one behind."""
    clean = np.array(depth, np.float32, order="C")
    _zero_flying_pixels(cv2.copyMakeBorder(clean, 1, 1, 1, 1, cv2.BORDER_REPLICATE), clean)
    return clean


def foreground(depth: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The pixels of `mask` that have depth, without the background that its edge spills onto."""
    inside = np.where(mask, depth, 0)
    return (inside > 0) & (inside - _nearest_around(inside, 7) < _SPILL + _SPILL_GROWTH * inside)


def without_pinholes(depth: np.ndarray) -> np.ndarray:
    """Fill the holes of a pixel or two, which registration to a finer colour image leaves in a grid.

    A hole is filled only within one surface, so that edges and real holes stay as they are.
    """
    holes = (depth == 0).view(np.uint8)
    narrow = (holes > 0) & (cv2.morphologyEx(holes, cv2.MORPH_OPEN, _AROUND) == 0)
    if np.count_nonzero(narrow) < _MANY_HOLES * depth.size:
        return depth
    nearest, farthest = _nearest_around(depth, 3), cv2.dilate(depth, _AROUND)
    return np.where(narrow & (farthest - nearest < _SPILL), (nearest + farthest) / 2, depth)
