"""Optical flow as measurements of a pose."""

from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.perception.features.flow import Reference
from kvil_ros.perception.picture import Window
from kvil_ros.perception.registration.icp import offsets_to_rays
from kvil_ros.perception.registration.metrics import FitMetrics
from kvil_ros.recordings.frame import Frame

_APART = 5  # pixels between corners


@dataclass(frozen=True, eq=False)
class FlowStart:
    """The last frame in which an object had moved.

    Attributes:
        centre: (3,), the object's then, in the camera's frame.
        inner, outer: (N, 5), a point of the model and its pixel for each corner inside the outline, and for any corner.
    """

    reference: Reference
    time: float
    camera: Camera
    centre: np.ndarray
    inner: np.ndarray
    outer: np.ndarray

    @staticmethod
    def of(metrics: FitMetrics, window: Window, frame: Frame) -> "FlowStart | None":
        """Pick corners on a fit in a `window` of a `frame`, and tie each to its point of the model.

        None if no pixel shows it.
        """
        mask, camera = np.zeros(frame.depth.shape, bool), frame.camera
        mask[window] = metrics.mask
        if not mask.any():
            return None
        reference = Reference.of(frame, mask)

        def on_model(pixels: np.ndarray) -> np.ndarray:
            columns, rows = (pixels - (window[1].start, window[0].start)).astype(int).T
            depths = metrics.front[rows.clip(0, len(metrics.front) - 1), columns.clip(0, metrics.front.shape[1] - 1)]
            pixels, depths = pixels[np.isfinite(depths)], depths[np.isfinite(depths)]
            return np.c_[transform(invert(metrics.fit.pose), camera.lift(pixels, depths)), pixels]

        # A corner keeps its point for as long as it is followed, so that the errors of single poses do not add up.
        matches = metrics.cloud.matches
        matches = matches[lengths(offsets_to_rays(metrics.fit, matches)[1]) < metrics.tolerance]
        old = np.c_[matches[:, :3], camera.project(matches[:, 3:])]
        new = on_model(reference.corners(inner=True))
        old = old[lengths(old[:, None, 3:] - new[:, 3:]).min(1, initial=np.inf) < _APART]  # still a corner on it
        new = new[lengths(new[:, None, 3:] - old[:, 3:]).min(1, initial=np.inf) >= _APART]
        outer = on_model(reference.corners(inner=False))
        return FlowStart(
            reference, frame.time, camera, metrics.fit.centre, np.vstack([old, new])[: 2 * len(outer) + 1], outer
        )

    def matches(self, frame: Frame, centre: np.ndarray | None = None) -> np.ndarray:
        """Track the corners into a frame. Returns (M, 6): each one's point of the model, and its ray with z = 1.

        With the object's expected (3,) `centre`, the inner corners are sought near there. Otherwise any are, far and
        wide.
        """
        corners, shift = self.outer, None
        if centre is not None:
            corners, shift = self.inner, frame.camera.project(centre) - frame.camera.project(self.centre)
        pixels, found = self.reference.follow(frame, corners[:, 3:], shift)
        return np.c_[corners[found, :3], frame.camera.lift(pixels[found], np.ones(found.sum()))]
