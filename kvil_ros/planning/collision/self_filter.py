"""The robot's self-filter, which tells the arm's own points in a depth image from obstacles.

Point-to-plane ICP of those points onto the arm's collision shapes also measures the error of the hand-eye calibration.
"""

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, rotation_from, transform
from kvil_ros.planning.collision.links import Solid

_SHIFT, _TURN = 0.02, 0.02  # metres and radians by which a calibration may be off
_FAR = 0.1  # metres
_SCALES = np.geomspace(0.015, 0.002, 12)  # metres from which points count less, per round of the fit
_PRIOR = np.diag([1.0] * 3 + [0.1] * 3)  # a prior of no error, weighted in points, where the shapes say nothing
_TIGHT, _LEAST_TIGHT, _TIGHT_SHARE = 0.0025, 80, 0.6  # metres, and how many points must fit so well
_MOST_POINTS, _MOSTLY = 1000, 90  # that are fitted; and the percentile of all points that stands for the cell
_COARSENESS = 0.004  # metres. A UR's own collision meshes have moved a perfect calibration by up to 3.2 mm


def largest_errors(points: np.ndarray, eye: np.ndarray) -> np.ndarray:
    """The (...,) metres by which a wrong calibration may misplace (..., 3) points, for a camera at (3,) `eye`."""
    return _SHIFT + _TURN * lengths(points - eye)


def gaps_to(solids: list[Solid], frames: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (P,) metres from (P, 3) points to the nearest of the arm's `solids`, and its (P, 3) normals there.

    The distance is infinite beyond 10 cm. `frames` are the (N + 1, 4, 4) poses of the root and the joints.
    """
    gaps, normals = np.full(len(points), np.inf), np.zeros_like(points)
    for solid in solids:
        centre = transform(frames[solid.joint], solid.centre)
        indices = np.flatnonzero(lengths(points - centre) < solid.radius + _FAR)
        own, directions = solid.gaps(frames, points[indices])
        nearer = own < gaps[indices]
        gaps[indices[nearer]], normals[indices[nearer]] = own[nearer], directions[nearer]
    return gaps, normals


def calibration_correction(
    solids: list[Solid], frames: np.ndarray, points: np.ndarray, eye: np.ndarray
) -> np.ndarray | None:
    """The (4, 4) transform of all that the camera sees, which puts the arm's points onto the arm.

    It is found by robust point-to-plane ICP. An error so small that coarse collision shapes could feign it is taken to
    be none. None unless the points then fit tightly: the arm may be out of view.

    Args:
        solids, frames: The arm's collision shapes, and the (N + 1, 4, 4) poses of its root and joints.
        points: (P, 3), the depth image in the base frame.
        eye: (3,), the camera's position there.
    """
    everything, points = points, points[gaps_to(solids, frames, points)[0] < largest_errors(points, eye)]
    points, error = points[:: 1 + len(points) // _MOST_POINTS], np.zeros(6)  # a shift, and a turn about the eye
    for scale in _SCALES:
        gaps, normals = gaps_to(solids, frames, points + error[:3] + np.cross(error[3:], points - eye))
        gaps, slopes = np.minimum(gaps, 1.0), np.c_[normals, np.cross(points - eye, normals)]
        facing = (normals * (eye - points)).sum(1) > 0
        weighted = slopes.T * facing / (1 + (gaps / scale) ** 2) ** 2
        error -= np.linalg.solve(weighted @ slopes + _PRIOR, weighted @ gaps + _PRIOR @ error)
    tight = np.count_nonzero(np.abs(gaps) < _TIGHT)
    if tight < max(_LEAST_TIGHT, _TIGHT_SHARE * len(points)) or lengths(error[3:]) > 2 * _TURN:
        return None
    # A shift and a turn can cancel at the arm, and not at the objects.
    if np.percentile(lengths(error[:3] + np.cross(error[3:], everything - eye)), _MOSTLY) < _COARSENESS:
        return np.eye(4)
    return pose_from(rotation_from(error[3:]), eye + error[:3]) @ pose_from(None, -eye)
