"""What a stereo depth camera makes of a perfect image."""

import cv2
import numpy as np

DEPTH_NOISE = 0.0015  # metres at a range of one metre; it grows with the square of the range
MAX_RANGE = 3.0
_BASELINE = 0.05  # metres between the two imagers, as in a RealSense D435
_SPILL = 1  # pixels
_EXPOSURE_DRIFT = 0.15  # of the brightness, either way


def _patches(rng: np.random.Generator, shape: tuple[int, ...], size: int) -> np.ndarray:
    """Noise of about unit variance that is correlated over `size` pixels."""
    coarse = rng.standard_normal((shape[0] // size, shape[1] // size), np.float32)
    return 1.4 * cv2.resize(coarse, (shape[1], shape[0]))


def degrade(color: np.ndarray, depth: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Add blur and grain to colour, and noise, holes and flying pixels to depth, which is rounded to millimetres."""
    grain = _patches(rng, depth.shape, 2)
    color = cv2.add(cv2.GaussianBlur(color, (3, 3), 0.7), cv2.merge([2 * grain] * 3), dtype=cv2.CV_8U)

    edge = cv2.morphologyEx(depth, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > 0.02
    luck = _patches(rng, depth.shape, 2)
    depth = np.where(edge & (luck > 0.8), cv2.blur(depth, (3, 3)), depth)
    depth += DEPTH_NOISE * depth**2 * (0.8 * _patches(rng, depth.shape, 2) + 0.6 * _patches(rng, depth.shape, 12))
    depth[(edge & (luck < -0.6)) | (_patches(rng, depth.shape, 8) > 2.2) | (depth > MAX_RANGE)] = 0
    return color, np.rint(1000 * depth) * np.float32(0.001)


def with_stereo_faults(color: np.ndarray, depth: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
    """Add depth that spills over edges, and an exposure that drifts with `time`. `degrade` is applied afterwards.

    `color` is (H, W, 3) RGB and `depth` (H, W) metres, both as rendered.
    """
    exposure = 1 + _EXPOSURE_DRIFT * (0.6 * np.sin(0.9 * time) + 0.4 * np.sin(2.3 * time + 1))
    # Block matching gives the pixels beside an object that object's depth.
    nearest = cv2.erode(depth, np.ones((2 * _SPILL + 1,) * 2, np.uint8))
    return cv2.convertScaleAbs(color, alpha=exposure), np.where(depth - nearest > 0.02, nearest, depth)


def stereo_shadow(depth: np.ndarray, focal: float) -> np.ndarray:
    """(H, W) bool: the pixels left of near objects, which the second imager cannot see. `focal` is in pixels."""
    column_there = np.arange(depth.shape[1], dtype=np.float32) - np.float32(focal * _BASELINE) / depth
    return np.minimum.accumulate(column_there[:, ::-1], axis=1)[:, ::-1] < column_there - 1
