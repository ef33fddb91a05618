"""Corners on an object, followed from a reference frame by pyramidal Lucas-Kanade optical flow.

A mug's shape says next to nothing of its turn about its own axis, and a plane's nothing of a slide along it. A few
corners of their print settle that. They also tell cheaply that nothing has moved.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.perception.picture import Window, depth_tolerance, window_around
from kvil_ros.recordings.frame import Frame

_CORNERS = 40
_PATCH = 11  # pixels, the side of what is followed
_MIN_CORNER = 0.0005  # OpenCV's smaller eigenvalue; print has 0.02, and noise 0.0002
_MAX_DISAGREEMENT = 1.0  # pixels between following forwards and back again
_REACH = 0.12  # radians of the view by which a corner may move between two frames
_EDGE_PIXELS = 300  # that are watched for any change
_SAME_LEVEL = 12  # grey levels


@dataclass(frozen=True, eq=False)
class Reference:
    """A window of the last frame in which an object had moved.

    Attributes:
        grey, depth: (h, w), of the `window`.
        mask: (h, w), the pixels that showed the object.
    """

    window: Window
    grey: np.ndarray
    depth: np.ndarray
    mask: np.ndarray

    @staticmethod
    def of(frame: Frame, mask: np.ndarray) -> "Reference":
        """For the object's (H, W) mask, which must not be empty."""
        window = window_around(mask, round(_REACH * frame.camera.fx))
        return Reference(window, _grey(frame, window), frame.depth[window].copy(), mask[window].copy())

    def unchanged(self, frame: Frame) -> tuple[float, float]:
        """The shares of the object's strongest edges that look as they did, and that are hidden or have no depth."""
        near = window_around(self.mask, 2)
        before, after = self.grey[near], _grey(frame, self.window)[near]
        outline = cv2.dilate(self.mask[near].astype(np.uint8), np.ones((3, 3), np.uint8))
        strength = (cv2.morphologyEx(before, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) * outline).ravel()
        count = min(4 * _EDGE_PIXELS, max(np.count_nonzero(outline) // 8, 1))
        edges = np.argpartition(strength, -count)[-count:]
        same = cv2.absdiff(before, after).ravel()[edges] < np.maximum(strength[edges] / 3, _SAME_LEVEL / 2)
        old, new = (depth[near].ravel()[edges] for depth in (self.depth, frame.depth[self.window]))
        hidden = ~same & (old > 0) & (new < old - 3 * depth_tolerance(old))
        return float(same.mean()), float(hidden.mean())

    @property
    def _origin(self) -> np.ndarray:
        return np.array([self.window[1].start, self.window[0].start], np.float32)

    def corners(self, inner: bool) -> np.ndarray:
        """(N, 2) pixels of the frame. Only `inner` ones are fixed to the surface; the outline slides over it."""
        near = window_around(self.mask, _PATCH)
        usable = cv2.morphologyEx(
            self.mask[near].astype(np.uint8), cv2.MORPH_CLOSE, np.ones((_PATCH, _PATCH), np.uint8)
        )
        usable = cv2.erode(usable, np.ones((_PATCH, _PATCH), np.uint8)) if inner else usable
        usable &= cv2.cornerMinEigenVal(self.grey[near], 5) > _MIN_CORNER
        found = cv2.goodFeaturesToTrack(self.grey[near], _CORNERS, 0.03, _PATCH // 2, mask=usable, blockSize=5)
        return np.zeros((0, 2)) if found is None else found[:, 0] + self._origin + (near[1].start, near[0].start)

    def follow(self, frame: Frame, pixels: np.ndarray, shift: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Track (N, 2) pixels into a later frame, with a forward-backward check. Returns them, and which were found.

        They are sought near an expected (2,) `shift` in pixels, or without one on three levels of the pyramid.
        """
        if not len(pixels):
            return pixels, np.zeros(0, bool)
        before, after = (pixels - self._origin).astype(np.float32), _grey(frame, self.window)
        guess, levels = (np.zeros(2, np.float32), 3) if shift is None else (shift.astype(np.float32), 1)
        options = {"winSize": (_PATCH, _PATCH), "maxLevel": levels, "flags": cv2.OPTFLOW_USE_INITIAL_FLOW}
        moved, found, _ = cv2.calcOpticalFlowPyrLK(self.grey, after, before, before + guess, **options)
        back, found_again, _ = cv2.calcOpticalFlowPyrLK(after, self.grey, moved, moved - guess, **options)
        kept = (found & found_again)[:, 0].astype(bool) & (lengths(back - before) < _MAX_DISAGREEMENT)
        return (moved + self._origin).astype(float), kept


def _grey(frame: Frame, window: Window) -> np.ndarray:
    return cv2.blur(cv2.cvtColor(frame.color[window], cv2.COLOR_RGB2GRAY), (3, 3))
