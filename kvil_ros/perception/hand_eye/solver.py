"""Solving AX = XB: OpenCV's closed form (Park and Martin, 1994), refined by the corners' reprojection error.

A fixed camera sees a board on the tool, and one on the wrist sees a board on the table. With the tool's pose T in the
base, both give board_to_camera = X^-1 A Y, where X is the camera's pose and Y the board's, and A is T or its inverse.
The board's size is solved for too, since printers scale pages.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.optimize import least_squares

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, nearest_rotation, pose_from, rotation_from, rotation_vector_of, transform
from kvil_ros.perception.hand_eye.board import BoardView

LEAST_POSES = 8
_LEAST_TURN = np.radians(8)  # standard deviation of the tool's turns, about each of two axes
_LEAST_SHIFT = 0.03  # metres, likewise of its place along one direction; that gives the board's size
_PIXEL_NOISE = 0.5  # beyond which a corner counts less
_FOLDS = 5
_MOST_ERROR = 0.005  # metres on held-out poses
_MOST_SCALING = 0.1  # of the board's size


@dataclass(frozen=True, eq=False)
class Sample:
    """The board in one image, and the tool's (4, 4) pose in the base frame then."""

    view: BoardView
    tool: np.ndarray


@dataclass(frozen=True, eq=False)
class Solution:
    """What the samples say.

    Attributes:
        camera: Its optical frame's (4, 4) pose, in the tool's frame if it is on the wrist, and else in the base's.
        scale: The printed board's size over its nominal one.
        errors: (N,) for each sample, the mean metres between its corners and where the other samples put them.
    """

    camera: np.ndarray
    scale: float
    errors: np.ndarray


def missing_poses(tools: np.ndarray, wanted: int = LEAST_POSES) -> str:
    """In words, which poses to add, or "" if they determine the camera's pose.

    Turns about one axis alone leave the camera's place along that axis open. So the second singular value of the tool's
    rotation vectors, about their mean, must be large enough.

    Args:
        tools: (N, 4, 4), the tool's poses in the base frame so far.
        wanted: How many poses the user asks for.
    """
    if len(tools) >= LEAST_POSES // 2:
        rotations = tools[:, :3, :3]
        turns = rotation_vector_of(nearest_rotation(rotations.sum(0)).T @ rotations)
        _, spreads, axes = np.linalg.svd((turns - turns.mean(0)) / np.sqrt(len(tools)))
        if spreads[1] < _LEAST_TURN:
            others = "xyz".replace("xyz"[np.abs(axes[0]).argmax()], "") if spreads[0] > _LEAST_TURN else "xyz"
            return f"turn the tool by 20 degrees or more, both ways, about its {' and '.join(others)} axes"
        places = tools[:, :3, 3] - tools[:, :3, 3].mean(0)
        if np.linalg.norm(places, 2) / np.sqrt(len(tools)) < _LEAST_SHIFT:
            return "move the tool by 10 cm or more, nearer to the camera and farther, and to the sides"
    lacking = max(wanted, LEAST_POSES) - len(tools)
    return f"take {lacking} more, each at another place and tilt" if lacking > 0 else ""


def _chains(samples: Sequence[Sample], on_wrist: bool) -> np.ndarray:
    """The (N, 4, 4) A of the module's equation."""
    tools = np.array([sample.tool for sample in samples])
    return invert(tools) if on_wrist else tools


def _unpacked(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """X, Y and the board's scale, from two rotation vectors, two positions and that scale."""
    camera, board = pose_from(rotation_from(numbers[:6].reshape(2, 3)), numbers[6:12].reshape(2, 3))
    return camera, board, float(numbers[12])


def _predicted(numbers: np.ndarray, samples: Sequence[Sample], on_wrist: bool) -> list[np.ndarray]:
    """Each sample's (C, 3) corners in the camera's frame, for the 13 `numbers` that `_unpacked` reads."""
    camera, board, scale = _unpacked(numbers)
    poses = invert(camera) @ _chains(samples, on_wrist) @ board
    return [transform(pose, scale * sample.view.corners) for pose, sample in zip(poses, samples)]


def _closed_form(samples: Sequence[Sample], on_wrist: bool) -> np.ndarray:
    """A first guess at the 13 numbers, by Park and Martin's method."""
    back, boards = invert(_chains(samples, on_wrist)), np.array([sample.view.board_to_camera for sample in samples])
    parts = back[:, :3, :3], back[:, :3, 3], boards[:, :3, :3], boards[:, :3, 3]
    turn, shift = cv2.calibrateHandEye(*(list(part.copy()) for part in parts), method=cv2.CALIB_HAND_EYE_PARK)
    camera = pose_from(nearest_rotation(np.nan_to_num(turn)), np.nan_to_num(shift).ravel())
    each = back @ camera @ boards
    board = pose_from(nearest_rotation(each[:, :3, :3].sum(0)), each[:, :3, 3].mean(0))
    return np.r_[rotation_vector_of(np.array([camera, board])).ravel(), camera[:3, 3], board[:3, 3], 1.0]


def _refined(start: np.ndarray, samples: Sequence[Sample], on_wrist: bool) -> np.ndarray:
    """The 13 numbers that minimise the corners' reprojection error, by robust least squares from a `start`."""

    def misses(numbers: np.ndarray) -> np.ndarray:
        seen = zip(_predicted(numbers, samples, on_wrist), (sample.view for sample in samples))
        return np.concatenate([(view.camera.project(corners) - view.pixels).ravel() for corners, view in seen])

    return least_squares(misses, start, loss="soft_l1", f_scale=_PIXEL_NOISE, x_scale="jac", max_nfev=60).x


def _cross_validated(samples: Sequence[Sample], on_wrist: bool) -> Solution:
    """The solution from all samples, with the error of each by five-fold cross-validation."""
    numbers, errors = _refined(_closed_form(samples, on_wrist), samples, on_wrist), np.zeros(len(samples))
    for fold in range(_FOLDS):
        others = [sample for number, sample in enumerate(samples) if number % _FOLDS != fold]
        without, held_out = _refined(numbers, others, on_wrist), samples[fold::_FOLDS]
        errors[fold::_FOLDS] = [
            lengths(corners - without[12] * transform(sample.view.board_to_camera, sample.view.corners)).mean()
            for corners, sample in zip(_predicted(without, held_out, on_wrist), held_out)
        ]
    camera, _, scale = _unpacked(numbers)
    return Solution(camera, scale, errors)


def _is_sound(solution: Solution) -> bool:
    return bool(np.percentile(solution.errors, 75) < _MOST_ERROR and abs(solution.scale - 1) < _MOST_SCALING)


def solve(samples: Sequence[Sample], on_wrist: bool) -> Solution:
    """Hand-eye calibration, with the error on poses that were held out.

    Raises a `KvilError` if the samples are too few, leave the pose open, or contradict each other.

    Args:
        samples: Each a pose of the tool, and the board as the camera saw it then.
        on_wrist: Whether the camera is on the arm and the board is fixed, and not the other way round.
    """
    if advice := missing_poses(np.reshape([sample.tool for sample in samples], (-1, 4, 4))):
        raise KvilError(f"{len(samples)} poses do not determine where the camera is: {advice}")
    if _is_sound(solution := _cross_validated(samples, on_wrist)):
        return solution
    if _is_sound(_cross_validated(samples, not on_wrist)):
        raise KvilError(f"the poses fit the other mounting: run `kvil calibrate {'fixed' if on_wrist else 'wrist'}`")
    if np.percentile(solution.errors, 75) < _MOST_ERROR:
        raise KvilError(f"the board seems to have {100 * solution.scale:.0f}% of its size: print it at 100%")
    raise KvilError(
        f"held-out poses miss by {1000 * np.percentile(solution.errors, 75):.0f} mm: the board or the camera has moved "
        "on its mount, the board is bent, or the URDF is not this robot's"
    )
