"""Noisy images of the calibration board, ray-cast with no help from the code that finds it."""

import cv2
import numpy as np

from kvil_ros.geometry.rigid import invert, look_at, pose_from, rotation_from
from kvil_ros.perception.hand_eye.board import SQUARE, SQUARES, board_image
from kvil_ros.recordings.frame import Frame
from kvil_ros.sim.cell import CAMERA
from kvil_ros.sim.sensor import degrade

_PIXELS, _FINER = 60, 2  # of a square in the texture, and rays across one of the camera's pixels
MIDDLE = np.array([*np.multiply(SQUARES, SQUARE / 2), 0])


def frame_of(board_to_camera, rng, time=0.0, scale=1.0):
    """`scale` is the printer's."""
    sheet = np.pad(board_image(_PIXELS), _PIXELS // 2, constant_values=255)
    metres = scale * SQUARE / _PIXELS
    to_board = np.array([[metres, 0, 0], [0, metres, 0], [0, 0, 1]]) @ [
        [1, 0, 0.5 - _PIXELS // 2],
        [0, 1, 0.5 - _PIXELS // 2],
        [0, 0, 1],
    ]
    fine = CAMERA.resized(_FINER * CAMERA.width, _FINER * CAMERA.height)
    homography = fine.matrix @ board_to_camera[:3, [0, 1, 3]] @ to_board
    grey = cv2.warpPerspective(sheet, homography, (fine.width, fine.height), borderValue=110)
    grey = cv2.resize(grey, (CAMERA.width, CAMERA.height), interpolation=cv2.INTER_AREA)
    light = rng.uniform(0.5, 0.75) + rng.uniform(-0.15, 0.15) * np.linspace(-1, 1, CAMERA.width)
    grey = (25 + light * grey + rng.normal(0, 3, grey.shape)).clip(0, 255).astype(np.uint8)
    return Frame(time, *degrade(cv2.merge([grey] * 3), np.ones(grey.shape, np.float32), rng), CAMERA)


def session(on_wrist, rng, count=15, turns=(0.45, 0.45, 0.6)):
    """The camera's true pose, and each sample's pose of the tool, as reported, and of the board in the camera.

    The board stays 45 to 70 cm away. The robot's poses are off by 0.2 mm and 0.02 degrees.
    """
    if on_wrist:
        camera = pose_from(rotation_from([0.2, -0.1, 1.4]), (0.06, -0.03, 0.05))
        board = pose_from(rotation_from([np.pi, 0, 0]), (0.4, 0.1, 0.0))
    else:
        camera = look_at(np.array([1.2, 0.2, 0.6]), np.array([0.4, 0.0, 0.2]))
        board = pose_from(rotation_from([2.6, 0.3, 0.1]), (-0.1, 0.05, 0.15))
    middles = rng.uniform((-0.1, -0.06, 0.45), (0.1, 0.06, 0.7), (count, 3))
    views = pose_from(rotation_from(rng.uniform(-1, 1, (count, 3)) * turns), middles) @ pose_from(None, -MIDDLE)
    chains = camera @ views @ invert(board)
    errors = pose_from(rotation_from(rng.normal(0, np.radians(0.02), (count, 3))), rng.normal(0, 0.0002, (count, 3)))
    return camera, (invert(chains) if on_wrist else chains) @ errors, views
