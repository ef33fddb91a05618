"""Camera calibrations, from CameraInfo messages and ROS calibration files."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from kvil_ros.archive import parsing
from kvil_ros.errors import KvilError, concerning, unknown
from kvil_ros.geometry.camera import Camera
from kvil_ros.recordings.codecs import check_size
from kvil_ros.settings import read_yaml

_COEFFICIENTS = {"plumb_bob": (4, 5, 8), "rational_polynomial": (8, 12, 14), "equidistant": (4,)}
_REQUIRED_KEYS = ("image_width", "image_height", "camera_matrix")
_OTHER_KEYS = (
    *("camera_name", "camera_model", "distortion_model", "distortion_coefficients"),
    *("rectification_matrix", "projection_matrix", "binning_x", "binning_y", "roi"),
)


@dataclass(frozen=True)
class Calibration:
    """A pinhole camera and its lens. `distortion` is empty when there is none."""

    camera: Camera
    model: str = "plumb_bob"
    distortion: tuple[float, ...] = ()

    def for_image(self, image: np.ndarray) -> "Calibration":
        """The same calibration for an image that was scaled, as by binning or decimation."""
        height, width = image.shape[:2]
        if abs(width / height * self.camera.height / self.camera.width - 1) > 0.02:
            raise KvilError(
                f"the calibration is for {self.camera.width}x{self.camera.height} pixels, "
                f"which does not scale to an image of {width}x{height}"
            )
        same = (width, height) == (self.camera.width, self.camera.height)
        return self if same else replace(self, camera=self.camera.resized(width, height))


def _calibration(width: int, height: int, matrix: Any, model: str, coefficients: Any) -> Calibration:
    k, distortion = np.array(matrix, float).reshape(3, 3), np.array(coefficients, float).ravel()
    if not (np.isfinite(k).all() and np.isfinite(distortion).all() and k[0, 0] > 0 and k[1, 1] > 0):
        raise KvilError("no calibration: the camera matrix has no focal length")
    check_size(width, height)
    if k[2, :2].any():
        raise KvilError("the camera matrix must be row by row: fx, 0, cx, 0, fy, cy, 0, 0, 1")
    camera = Camera(width, height, float(k[0, 0]), float(k[1, 1]), float(k[0, 2]), float(k[1, 2]))
    model = "equidistant" if model == "fisheye" else model
    if model == "equidistant" and not distortion[4:].any():
        distortion = distortion[:4]  # some drivers pad to five
    elif not distortion.any():
        return Calibration(camera)
    if model not in _COEFFICIENTS:
        raise unknown("distortion model", model, _COEFFICIENTS)
    if len(distortion) not in _COEFFICIENTS[model]:
        raise KvilError(f"the distortion model {model} does not take {len(distortion)} coefficients")
    return Calibration(camera, model, tuple(distortion.tolist()))


def from_camera_info(info: Any, rectified: bool) -> Calibration:
    """The calibration of the raw image that `info` describes, or of the one that was rectified from it."""
    k, d, p = (getattr(info, name if hasattr(info, "k") else name.upper()) for name in "kdp")  # ROS 1 has capitals
    if rectified:
        k, d = np.reshape(p, (3, 4))[:, :3] if p[0] > 0 else k, ()
    whole = _calibration(info.width, info.height, k, "" if rectified else info.distortion_model, d)
    roi, camera = info.roi, whole.camera
    if not (roi.width and roi.height):
        return whole
    part = Camera(roi.width, roi.height, camera.fx, camera.fy, camera.cx - roi.x_offset, camera.cy - roi.y_offset)
    return replace(whole, camera=part)


def read_calibration(path: Path) -> Calibration:
    content = read_yaml(path)
    with concerning(path), parsing("a ROS camera calibration"):
        for key in content:
            if key not in _REQUIRED_KEYS + _OTHER_KEYS:
                raise unknown("key", key, _REQUIRED_KEYS + _OTHER_KEYS)
        if missing := [key for key in _REQUIRED_KEYS if key not in content]:
            raise KvilError(f"no calibration: {missing[0]} is missing")
        matrix, distortion = (
            entry["data"] if isinstance(entry, dict) else entry
            for entry in (content["camera_matrix"], content.get("distortion_coefficients", []))
        )
        model = content.get("distortion_model", content.get("camera_model", "plumb_bob"))
        return _calibration(int(content["image_width"]), int(content["image_height"]), matrix, model, distortion)


def calibration_text(camera: Camera) -> str:
    """The ROS calibration file of an undistorted camera."""

    def entry(matrix: np.ndarray) -> dict[str, Any]:
        return {"rows": matrix.shape[0], "cols": matrix.shape[1], "data": matrix.ravel().tolist()}

    content = {
        "image_width": camera.width,
        "image_height": camera.height,
        "camera_name": "color",
        "camera_matrix": entry(camera.matrix),
        "distortion_model": "plumb_bob",
        "distortion_coefficients": entry(np.zeros((1, 5))),
        "rectification_matrix": entry(np.eye(3)),
        "projection_matrix": entry(camera.matrix @ np.eye(3, 4)),
    }
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None)
