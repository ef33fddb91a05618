"""Colour and depth images brought into one undistorted pinhole camera."""

import math
from functools import lru_cache

import cv2
import numpy as np

from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import transform
from kvil_ros.recordings.calibration import Calibration

_LONGEST_SIDE = 1280  # pixels
_MUCH_FINER = 1.5  # times the focal length, from which repeated depth pixels would make a surface a flight of steps
_SAME_SURFACE = 0.03  # of the distance, between neighbouring pixels


@lru_cache(maxsize=8)
def _source_pixels(source: Calibration, target: Camera) -> tuple[np.ndarray, np.ndarray]:
    lens = cv2.fisheye if source.model == "equidistant" else cv2
    distortion, size = np.array(source.distortion or (0.0,) * 4), (target.width, target.height)
    return lens.initUndistortRectifyMap(source.camera.matrix, distortion, np.eye(3), target.matrix, size, cv2.CV_32FC1)


def resample(image: np.ndarray, source: Calibration, target: Camera, smooth: bool = False) -> np.ndarray:
    """The image that `target` would take from the same place. Depth must not be `smooth`: that invents surfaces."""
    if source == Calibration(target):
        return image
    columns, rows = _source_pixels(source, target)
    if smooth and not source.distortion:  # the outermost pixels of a finer image lie beyond the source's centres
        return cv2.remap(image, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return cv2.remap(image, columns, rows, cv2.INTER_LINEAR if smooth else cv2.INTER_NEAREST)


def reduced(color: np.ndarray, lens: Calibration) -> tuple[np.ndarray, Calibration]:
    """A colour image that is far finer than its camera's depth, halved until no side has over 1280 pixels."""
    while max(color.shape[:2]) > _LONGEST_SIDE:
        color = cv2.resize(color, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return color, lens.for_image(color)


def _resample_depth(depth: np.ndarray, source: Calibration, target: Camera) -> np.ndarray:
    """Coarse depth is interpolated within a surface, and never across an edge or a hole."""
    nearest = resample(depth, source, target)
    if target.fx < _MUCH_FINER * source.camera.fx:
        return nearest
    spread = cv2.morphologyEx(depth, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    is_smooth = resample((spread < 2 * _SAME_SURFACE * depth).view(np.uint8), source, target)
    return np.where(is_smooth, resample(depth, source, target, smooth=True), nearest)


def register_depth(
    depth: np.ndarray, source: Calibration, target: Camera, source_to_target: np.ndarray | None
) -> np.ndarray:
    """(H, W) metres as `target` sees them. The nearest surface wins; what the source cannot see is 0."""
    if source_to_target is None:
        return _resample_depth(depth, source, target)
    # Finer than the target's pixels, so that a surface arrives without a grid of gaps.
    factor = min(1.45 * target.fx / source.camera.fx, 6.0)
    fine = source.camera.resized(math.ceil(factor * source.camera.width), math.ceil(factor * source.camera.height))
    points = transform(source_to_target, fine.cloud(resample(depth, source, fine)))
    rows, columns, inside = target.pixels_of(points)
    nearest = np.full(target.height * target.width, np.inf, np.float32)
    np.minimum.at(nearest, (rows * target.width + columns)[inside], points[inside, 2].astype(np.float32))
    return np.where(np.isfinite(nearest), nearest, 0).reshape(target.height, target.width)
