"""True tracks with a photograph, for tests that are not about perception."""

from dataclasses import replace

import cv2
import numpy as np

from kvil_ros.documents.photo import Photo
from kvil_ros.geometry.camera import Camera

CAMERA = Camera(640, 480, 520, 520, 319.5, 239.5)
GREEN = cv2.imencode(".jpg", np.full((480, 640, 3), (0, 160, 0), np.uint8))[1].ravel()


def with_true_photo(demonstration):
    """The photograph is plain green."""
    up = demonstration.layout.camera_to_world[2, :3]
    return replace(
        demonstration.true_tracks(), photo=Photo(GREEN, np.array([640, 480]), np.c_[CAMERA.matrix, [0] * 3], up, 0.0)
    )
