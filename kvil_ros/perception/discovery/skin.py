"""Which pixels are the demonstrator's skin, in one recording's light."""

from dataclasses import dataclass

import cv2
import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.picture import Picture
from kvil_ros.perception.tracking.hands import HandTracker

# Landmarks between which the back or the palm of the hand lies, and those of the fingers' roots.
_BONES = [(0, 1), (1, 2), (2, 3), (0, 5), (0, 9), (0, 13), (0, 17), (5, 6), (9, 10), (13, 14), (17, 18)]
# Any skin, in OpenCV's hue, saturation and value. It takes in wood and cardboard too, so it is only a last resort.
_ANY_SKIN = (0, 35, 25), (18, 210, 255)
_USUAL_HUE, _USUAL_RANGE = np.array([3.8, -0.6]), 1.3  # in tones, from pale to dark skin in white light
_MIN_SAMPLES = 30
_LEAST_SPREAD = np.array([0.4, 0.27, 0.9])  # in tones; fingers in shadow are darker than any sample
_WITHIN = 3.0  # spreads
_ARM = 10  # times the fewest samples
_UNUSUAL = 0.05  # what a hue counts for that is like no skin
_CLUSTERED = 800  # about so many tones


@dataclass(frozen=True, eq=False)
class Skin:
    """The (3,) usual tone, and the (3, 3) matrix that turns differences from it into spreads."""

    tone: np.ndarray
    whitening: np.ndarray

    def mask(self, picture: Picture, among: np.ndarray) -> np.ndarray:
        """(H, W): the skin `among` some pixels, with a margin that covers nails, creases and the blur at its edge."""
        alike = among.copy()
        alike[among] = lengths((picture.tones[among] - self.tone) @ self.whitening) < _WITHIN
        # Two colours blend to that of skin along many an edge, but not as thickly as a finger.
        solid = cv2.morphologyEx(
            alike.view(np.uint8), cv2.MORPH_OPEN, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (5, 5))
        )
        return cv2.dilate(solid, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (7, 7))) > 0


def _on_hands(footage: Footage) -> np.ndarray:
    """(N, 3) tones along the bones of the moving hands that MediaPipe finds."""
    hands, tones = HandTracker(), [np.zeros((0, 3), np.float32)]
    for picture in footage.samples.values():
        for landmarks in hands.landmarks(picture.color):
            bones = np.zeros(picture.depth.shape, np.uint8)
            for ends in landmarks[_BONES, :2].round().astype(int).tolist():
                cv2.line(bones, *ends, 1, 2)
            tones.append(picture.tones[(bones > 0) & footage.moving(picture)])
    return np.vstack(tones)


def _on_arms(footage: Footage) -> np.ndarray:
    """(N, 3) tones of what moves and could be skin, in the part nearest to the image's edge, where an arm comes in."""
    tones = [np.zeros((0, 3), np.float32)]
    for picture in footage.samples.values():
        could_be = cv2.inRange(cv2.cvtColor(picture.color, cv2.COLOR_RGB2HSV), *_ANY_SKIN) > 0
        rows, columns = np.nonzero(could_be & footage.moving(picture) & footage.raised(picture))
        if len(rows) > _ARM * _MIN_SAMPLES:
            outermost = np.argsort(edge_distance(picture, rows, columns))[: len(rows) // 3]
            tones.append(picture.tones[rows[outermost], columns[outermost]])
    return np.vstack(tones)


def edge_distance(picture: Picture, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Pixels from the edge of the part of the image that has depth."""
    spans = [np.flatnonzero(picture.depth.any(axis))[[0, -1]] for axis in (1, 0)]
    (top, bottom), (left, right) = spans
    return np.min([rows - top, bottom - rows, columns - left, right - columns], 0)


def _commonest(tones: np.ndarray) -> np.ndarray:
    """The densest cluster of (N, 3) tones. Many lie on what the hand holds, so one that is like skin counts more."""
    near = lengths((tones[:, None] - tones) / _LEAST_SPREAD) < 2
    likely = np.exp(-0.5 * (lengths(tones[:, :2] - _USUAL_HUE) / _USUAL_RANGE) ** 2)
    return tones[near[(near.sum(1) * (likely + _UNUSUAL)).argmax()]]


def find_skin(footage: Footage) -> Skin | None:
    """None if no hand or arm shows. A glove counts as skin if MediaPipe takes it for a hand."""
    tones = _on_hands(footage)
    if len(tones) < _MIN_SAMPLES:
        tones = _on_arms(footage)
    if len(tones) < _MIN_SAMPLES:
        return None
    core = _commonest(tones[:: 1 + len(tones) // _CLUSTERED])
    variances, directions = np.linalg.eigh(np.cov(core.T, bias=True) + np.diag(_LEAST_SPREAD**2))
    return Skin(core.mean(0), (directions / np.sqrt(variances)).astype(np.float32))
