"""Colour and depth images brought into one undistorted pinhole camera."""

import math
from functools import lru_cache

import cv2
import numpy as np

from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import transform
from kvil_ros.recordings.calibration import Calibration


@lru_cache(maxsize=8)
def _source_pixels(source: Calibration, target: Camera) -> tuple[np.ndarray, np.ndarray]:
    lens = cv2.fisheye if source.model == "equidistant" else cv2
    distortion, size = np.array(source.distortion or (0.0,) * 4), (target.width, target.height)
    return lens.initUndistortRectifyMap(source.camera.matrix, distortion, np.eye(3), target.matrix, size, cv2.CV_32FC1)


def resample(image: np.ndarray, source: Calibration, target: Camera, smooth: bool = False) -> np.ndarray:
    """The image that `target` would take from the same place. Depth must not be `smooth`: that invents surfaces."""
    if source == Calibration(target):
        return image
    return cv2.remap(image, *_source_pixels(source, target), cv2.INTER_LINEAR if smooth else cv2.INTER_NEAREST)


def register_depth(
    depth: np.ndarray, source: Calibration, target: Camera, source_to_target: np.ndarray | None
) -> np.ndarray:
    """(H, W) metres as `target` sees them. The nearest surface wins; what the source cannot see is 0."""
    if source_to_target is None:
        return resample(depth, source, target)
    # Finer than the target's pixels, so that a surface arrives without a grid of gaps.
    factor = min(1.45 * target.fx / source.camera.fx, 6.0)
    fine = source.camera.resized(math.ceil(factor * source.camera.width), math.ceil(factor * source.camera.height))
    points = transform(source_to_target, fine.cloud(resample(depth, source, fine)))
    rows, columns, inside = target.pixels_of(points)
    nearest = np.full(target.height * target.width, np.inf, np.float32)
    np.minimum.at(nearest, (rows * target.width + columns)[inside], points[inside, 2].astype(np.float32))
    return np.where(np.isfinite(nearest), nearest, 0).reshape(target.height, target.width)
