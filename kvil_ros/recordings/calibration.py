"""A camera's intrinsics as they were stated, and the calibration that they give for an image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kvil_ros.common.errors import KvilError, unknown
from kvil_ros.documents.plausibility import Warn, plausible_camera
from kvil_ros.geometry.camera import Camera
from kvil_ros.recordings.codecs import check_size

_COEFFICIENTS = {"plumb_bob": (4, 5, 8), "rational_polynomial": (8, 12, 14), "equidistant": (4,)}
# RealSense's SDK projects with one formula under all three of its Brown-Conrady names, but for a cross term.
_OTHER_NAMES = {"brown": "plumb_bob", "radtan": "plumb_bob", "fisheye": "equidistant", "kannala": "equidistant"}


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

    def for_depth(self, depth: np.ndarray) -> "Calibration":
        """Of colour, for a depth image that is meant to be registered to it."""
        try:
            return self.for_image(depth)
        except KvilError as error:
            advice = "export depth aligned to colour, or open the recorder's own file"
            raise KvilError(f"depth is not registered to colour: {error}; {advice}") from error


def _has_focal_length(matrix: np.ndarray) -> bool:
    return bool(np.isfinite(matrix).all() and matrix[0, 0] > 0 and matrix[1, 1] > 0)


def _lens(model: str, distortion: np.ndarray) -> tuple[str, tuple[float, ...]]:
    model = next((ours for theirs, ours in _OTHER_NAMES.items() if theirs in model.lower()), model)
    if not np.isfinite(distortion).all():
        raise KvilError("no calibration: the distortion coefficients are not numbers")
    if model == "equidistant" and not distortion[4:].any():
        distortion = distortion[:4]  # some drivers pad to five
    elif not distortion.any():
        return "plumb_bob", ()
    if model not in _COEFFICIENTS:
        raise unknown("distortion model", model, _COEFFICIENTS)
    if len(distortion) not in _COEFFICIENTS[model]:
        raise KvilError(f"the distortion model {model} does not take {len(distortion)} coefficients")
    return model, tuple(distortion.tolist())


@dataclass(frozen=True)
class Intrinsics:
    """A calibration as it was written down, which may not suit the images.

    Attributes:
        pinhole: fx, fy, cx and cy.
        size: The width and height that those are for. If none is stated, the image's.
        window: The part that is sent: x, y, width and height.
        checked: Whether the numbers need to be plausible.
    """

    pinhole: tuple[float, ...]
    size: tuple[int, int] | None
    model: str
    distortion: tuple[float, ...]
    window: tuple[int, int, int, int] | None = None
    checked: bool = True

    @staticmethod
    def of(
        matrix: ArrayLike,
        size: tuple[int, int] | None = None,
        model: str = "plumb_bob",
        distortion: ArrayLike = (),
        projection: ArrayLike | None = None,
    ) -> "Intrinsics":
        """From a 3x3 `matrix`, or from the 3x4 `projection` of a rectified image if that one is empty."""
        k = np.array(matrix, float).reshape(3, 3)
        if projection is not None and not (_has_focal_length(k) and k[0, 0] != 1):
            rectified = np.array(projection, float).reshape(3, 4)[:, :3]
            k, distortion = (rectified, ()) if _has_focal_length(rectified) else (k, distortion)
        if not _has_focal_length(k):
            raise KvilError("no calibration: the camera matrix has no focal length")
        if k[2, :2].any():
            raise KvilError("the camera matrix must be row by row: fx, 0, cx, 0, fy, cy, 0, 0, 1")
        if size is not None:
            check_size(*size)
        return Intrinsics(
            tuple(k[[0, 1, 0, 1], [0, 1, 2, 2]].tolist()), size, *_lens(model, np.array(distortion, float))
        )

    @staticmethod
    def of_pinhole(
        pinhole: Sequence[float],
        size: tuple[int, int] | None = None,
        model: str = "plumb_bob",
        distortion: ArrayLike = (),
    ) -> "Intrinsics":
        """From fx, fy, cx and cy."""
        fx, fy, cx, cy = pinhole
        return Intrinsics.of(np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), size, model, distortion)

    def vouched_for(self) -> "Intrinsics":
        """The same, and not to be questioned: the user gave it."""
        return replace(self, checked=False)

    def calibration(self, shape: tuple[int, ...], warn: Warn) -> Calibration:
        """At the stated size, or at that of an image's `shape` if there is none."""
        camera = Camera(*(self.size or (shape[1], shape[0])), *self.pinhole)
        if self.checked:
            camera = plausible_camera(camera, warn)
        if self.window is not None:
            x, y, width, height = self.window
            camera = Camera(width, height, camera.fx, camera.fy, camera.cx - x, camera.cy - y)
        return Calibration(camera, self.model, self.distortion)

    def for_image(self, image: np.ndarray, warn: Warn) -> Calibration:
        """The calibration at an image's size, if it is plausible."""
        return self.calibration(image.shape, warn).for_image(image)


def from_camera_info(info: Any, rectified: bool) -> Intrinsics:
    """Those of the raw image that `info` describes, or of the one that was rectified from it."""
    k, d, p = (getattr(info, name if hasattr(info, "k") else name.upper()) for name in "kdp")  # ROS 1 has capitals
    if rectified:
        k, d = np.reshape(p, (3, 4))[:, :3] if p[0] > 1 else k, ()
    size = (info.width, info.height) if info.width and info.height else None
    whole, roi = Intrinsics.of(k, size, "" if rectified else info.distortion_model, d, p), info.roi
    return (
        replace(whole, window=(roi.x_offset, roi.y_offset, roi.width, roi.height))
        if roi.width and roi.height
        else whole
    )


def info_problem(info: Any) -> str:
    """Why a CameraInfo is of no use, or "". Drivers often send empty ones until the sensor is up."""
    try:
        intrinsics = from_camera_info(info, rectified=False)
        if intrinsics.size is not None:
            intrinsics.calibration((), lambda _: None)
    except KvilError as error:
        return str(error)
    return ""
