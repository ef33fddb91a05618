"""Corners of an instance's print or texture, followed from picture to picture by optical flow.

A mug's shape says next to nothing of its turn about its own axis, and a real camera's errors, which always face the
camera, say the wrong thing. A few marks settle it.
"""

from dataclasses import dataclass, field

import cv2
import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, transform, unit
from kvil_ros.perception.picture import Picture, depth_tolerance, window_around

_COUNT = 30
_PATCH = 11  # pixels, the side of what is followed
_MIN_CORNER = 0.002  # OpenCV's smaller eigenvalue; print has ten times that, and noise a tenth
_MAX_DISAGREEMENT = 0.7  # pixels between following forwards and back again
_WEIGHT = 25.0  # points of the surface that a mark counts as
_HIGHLIGHT = 1.2  # times the usual brightness of its darkest channel, from which a spot may be a lamp's reflection
_AGREEMENT = 1.5  # pixels
_WEAKEST = 0.05  # of the strongest corner
_HIGHLIGHT_LEVELS = 15  # that it must be brighter besides, since dark pixels are noisy
_STEP = 1.5  # depth tolerances between neighbouring pixels, which make a rim


def _grey(picture: Picture) -> np.ndarray:
    return np.ascontiguousarray(picture.color[..., 1])


@dataclass(frozen=True, eq=False)
class Marks:
    """(N, 3) `points` in the instance's frame, and the (N, 2) `pixels` at which one picture shows them."""

    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    pixels: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))

    def followed(self, before: Picture, after: Picture, expected: np.ndarray) -> "Marks":
        """Those that can be found again in the next picture, where the instance has about the pose `expected`."""
        if not len(self.points) or before.camera != after.camera:
            return Marks()
        images, old = (_grey(before), _grey(after)), self.pixels.astype(np.float32)
        options = {"winSize": (_PATCH, _PATCH), "maxLevel": 1, "flags": cv2.OPTFLOW_USE_INITIAL_FLOW}
        guess = after.camera.project(transform(expected, self.points)).astype(np.float32)
        new, found, _ = cv2.calcOpticalFlowPyrLK(*images, old, guess, **options)
        back, found_again, _ = cv2.calcOpticalFlowPyrLK(*images[::-1], new, old.copy(), **options)
        kept = (found & found_again)[:, 0].astype(bool) & (lengths(back - old) < _MAX_DISAGREEMENT)
        return Marks(self.points[kept], new[kept].astype(float))

    def _misses(self, picture: Picture, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N, 3) where the pose puts the marks, and the (N, 3) steps from there to the rays of their pixels."""
        placed = transform(pose, self.points)
        return placed, picture.camera.lift(self.pixels, placed[:, 2]) - placed

    def agree_with(self, picture: Picture, pose: np.ndarray) -> bool:
        """Whether the pose puts most of them within a pixel of where they were found. True if there are none."""
        misses = lengths(picture.camera.project(transform(pose, self.points)) - self.pixels)
        return bool(np.sum(misses > _AGREEMENT) <= len(misses) / 2)

    def pulls(self, picture: Picture, pose: np.ndarray, scale: float, pivot: np.ndarray) -> np.ndarray:
        """(6, 7) equations like those of `comparison.pulls`, which draw each mark to its pixel."""
        placed, misses = self._misses(picture, pose)
        weights, system = _WEIGHT / (1 + (lengths(misses) / scale) ** 2) ** 2, np.zeros((6, 7))
        for axis in np.eye(3)[:2]:
            directions = unit(axis - placed * (placed @ axis / lengths(placed) ** 2)[:, None])
            rows = np.c_[directions, np.cross(placed - pivot, directions), (misses * directions).sum(1)]
            system += rows[:, :6].T * weights @ rows
        return system

    def renewed(self, picture: Picture, mask: np.ndarray, pose: np.ndarray) -> "Marks":
        """Those that still agree with the pose, and new ones within the instance's (H, W) mask."""
        placed, misses = self._misses(picture, pose)
        rows, columns, inside = picture.camera.pixels_of(placed)
        usable = _plain_view(picture, mask)
        kept = inside & usable[rows, columns] & (lengths(misses) < depth_tolerance(placed[:, 2]))
        if kept.sum() >= _COUNT or not usable.any():
            return Marks(self.points[kept], self.pixels[kept])
        window = window_around(usable, _PATCH)
        corner = np.array([window[1].start, window[0].start])
        grey, free = _grey(picture)[window], usable[window].astype(np.uint8)
        free &= cv2.cornerMinEigenVal(grey, 5) > _MIN_CORNER
        for pixel in (self.pixels[kept] - corner).astype(int).tolist():
            cv2.circle(free, pixel, _PATCH // 2, 0, -1)
        found = cv2.goodFeaturesToTrack(grey, int(_COUNT - kept.sum()), _WEAKEST, _PATCH // 2, mask=free, blockSize=5)
        pixels = np.zeros((0, 2), int) if found is None else found[:, 0].astype(int) + corner
        points = transform(invert(pose), picture.camera.lift(pixels, picture.depth[pixels[:, 1], pixels[:, 0]]))
        return Marks(np.vstack([self.points[kept], points]), np.vstack([self.pixels[kept], pixels]))


def _plain_view(picture: Picture, mask: np.ndarray) -> np.ndarray:
    """(H, W): where a patch would show one surface of the instance, and no outline, rim, finger or highlight."""
    usable = np.zeros(mask.shape, bool)
    if not mask.any():
        return usable
    window, patch = window_around(mask, _PATCH), np.ones((_PATCH, _PATCH), np.uint8)
    own, depth = cv2.morphologyEx(mask[window].astype(np.uint8), cv2.MORPH_CLOSE, patch), picture.depth[window]
    step = cv2.morphologyEx(depth, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    whiteness = np.ascontiguousarray(picture.color[window].min(-1))
    highlight = whiteness > _HIGHLIGHT * cv2.medianBlur(whiteness, 2 * _PATCH + 1) + _HIGHLIGHT_LEVELS
    sound = (own > 0) & (depth > 0) & (step < _STEP * depth_tolerance(depth)) & ~highlight
    usable[window] = cv2.erode(sound.view(np.uint8), patch[2:, 2:]) > 0
    return usable
