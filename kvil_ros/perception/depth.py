"""Which depth pixels to believe."""

import cv2
import numpy as np

_FAR = np.float32(1e3)


def _nearest_around(depth: np.ndarray, size: int) -> np.ndarray:
    return cv2.erode(np.where(depth > 0, depth, _FAR), np.ones((size, size), np.uint8))


def without_flying_pixels(depth: np.ndarray) -> np.ndarray:
    """Zero the pixels at an edge that belong to neither the surface in front nor the one behind."""
    behind = cv2.dilate(depth, np.ones((3, 3), np.uint8))
    gap = np.minimum(depth - _nearest_around(depth, 3), behind - depth)
    return np.where(gap < 0.004 + 0.004 * depth, depth, 0)


def foreground(depth: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The pixels of `mask` that have depth, without the background that its edge spills onto."""
    inside = np.where(mask, depth, 0)
    return (inside > 0) & (inside - _nearest_around(inside, 7) < 0.015 + 0.01 * inside)


def _patches(color: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """A label per pixel for the patches within which neither depth nor hue jumps; 0 on the edges between them."""
    cross = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
    filled = np.where(depth > 0, depth, _nearest_around(depth, 3))
    hue = cv2.blur(color, (3, 3)).astype(np.float32) + 8
    hue = cv2.morphologyEx(hue[..., ::2] / (hue @ np.ones(3, np.float32))[..., None], cv2.MORPH_GRADIENT, cross)
    smooth = (cv2.morphologyEx(filled, cv2.MORPH_GRADIENT, cross) < 0.008 + 0.008 * filled) & (filled < _FAR)
    return cv2.connectedComponents((smooth & (hue[..., 0] + hue[..., 1] < 0.035)).astype(np.uint8), connectivity=4)[1]


def snapped(color: np.ndarray, depth: np.ndarray, mask: np.ndarray, hint: np.ndarray) -> np.ndarray:
    """A mask that takes in the patches that it or `hint` mostly covers, and leaves those that it barely touches.

    Networks lose the tips of thin parts, where tasks happen, and spill onto fingers.
    """
    labels = _patches(color, depth)
    areas = np.bincount(labels.ravel()) + 1e-9
    shares = np.bincount(labels[mask | hint], minlength=len(areas)) / areas
    border = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    shares[np.bincount(border, minlength=len(areas)) > 0.08 * len(border)] = 0  # the table, or an arm
    shares[0] = 0.2
    taken = cv2.dilate((shares > 0.3)[labels].astype(np.uint8), np.ones((3, 3), np.uint8)) > 0
    left = cv2.dilate((shares < 0.1)[labels].astype(np.uint8), np.ones((3, 3), np.uint8)) > 0
    # An object may look like its table, and share a patch with it.
    return taken | (mask & (hint | ~left) if (mask & left & ~hint).sum() < 0.4 * mask.sum() else mask)
