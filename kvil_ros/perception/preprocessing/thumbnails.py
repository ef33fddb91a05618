"""Small copies of frames, on which a whole recording is measured quickly."""

from dataclasses import replace

import cv2
import numpy as np

from kvil_ros.perception.depth import without_pinholes
from kvil_ros.recordings.frame import Frame

_RECOLOURED = 25  # levels


def thumbnail(frame: Frame, side: int) -> Frame:
    """The frame without its masks, and with at most `side` pixels along its longer side."""
    camera = frame.camera
    scale = min(side / max(camera.width, camera.height), 1.0)
    size = max(round(scale * camera.width), 1), max(round(scale * camera.height), 1)
    color = cv2.resize(frame.color, size, interpolation=cv2.INTER_AREA)
    depth = without_pinholes(cv2.resize(frame.depth, size, interpolation=cv2.INTER_NEAREST_EXACT))
    return replace(frame, color=color, depth=depth, camera=camera.resized(*size), masks={})


def recoloured(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """(H, W): where two (H, W, 3) uint8 images clearly differ."""
    return cv2.absdiff(before, after).max(2) > _RECOLOURED
