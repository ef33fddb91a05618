"""Template matching by normalised cross-correlation. It finds what is too small or too flat for depth and DINOv2."""

import cv2
import numpy as np

from kvil_ros.recordings.frame import Frame

_MARGIN = 0.15  # of an object's box, on each side: its outline is most of what a plain thing has
_SIDE = 40  # pixels, of a template's longer side at most
_DISTANCES = (0.8, 1.0, 1.25)  # times the distance from which it was seen
_MOST_PIXELS = 1 << 20  # of a scaled image


def cut_out(color: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, float]:
    """The template of a (2, 2) box in an (H, W, 3) image, and the image's pixels for each of its own."""
    sides = (1 + 2 * _MARGIN) * (np.ptp(box, axis=0) + 1)
    patch = cv2.getRectSubPix(color, np.rint(sides).astype(int).tolist(), box.mean(0).tolist())
    step = max(float(sides.max()) / _SIDE, 1.0)
    size = np.rint(sides / step).clip(1).astype(int).tolist()
    return cv2.resize(patch, size, interpolation=cv2.INTER_AREA), step


def best_match(frame: Frame, template: np.ndarray, resolution: float, distance: float) -> tuple[np.ndarray, float]:
    """The (2, 2) box of a frame that looks most like an (h, w, 3) `template`, and their correlation from -1 to 1.

    The template has `resolution` metres a pixel, and was seen from `distance` metres. Three distances are tried.
    """
    best, sides = (np.zeros((2, 2)), -1.0), np.array(template.shape[1::-1])
    for factor in _DISTANCES:
        scale = factor * distance / (resolution * frame.camera.fx)
        size = np.rint(scale * np.array(frame.color.shape[1::-1]))
        if (size < sides).any() or size.prod() > max(_MOST_PIXELS, 2 * frame.depth.size):
            continue
        image = cv2.resize(frame.color, size.astype(int).tolist(), interpolation=cv2.INTER_AREA)
        _, correlation, _, corner = cv2.minMaxLoc(cv2.matchTemplate(image, template, cv2.TM_CCOEFF_NORMED))
        if correlation > best[1]:
            inset = sides * _MARGIN / (1 + 2 * _MARGIN)
            best = np.array([corner + inset, corner + sides - inset]) / scale, correlation
    return best
