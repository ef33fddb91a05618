"""The arm in the camera's cloud: it is no obstacle to itself, and it shows the hand-eye calibration's error."""

import numpy as np

from kvil_ros.control.cell.links import Solid
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform

LARGEST_ERROR = 0.03  # metres
_NEAR_THE_TOOL = 0.25  # metres; farther off, an error of the camera's angle has another effect
_SCALES = np.geomspace(0.015, 0.002, 12)  # metres from which points count less, per round of the fit
_PRIOR = 1.0  # points' worth of belief that there is no error, for directions that the shapes leave open
_TIGHT, _LEAST_TIGHT, _TIGHT_SHARE = 0.0025, 80, 0.6  # metres, and how many points must fit so well
_MOST_POINTS = 500


def gaps_to(solids: list[Solid], frames: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (P,) metres from (P, 3) points to the nearest solid, infinite if that is far, and its (P, 3) normals."""
    gaps, normals = np.full(len(points), np.inf), np.zeros_like(points)
    for solid in solids:
        centre = transform(frames[solid.joint], solid.centre)
        rows = np.flatnonzero(lengths(points - centre) < solid.radius + 2 * LARGEST_ERROR)
        own, directions = solid.gaps(frames, points[rows])
        nearer = own < gaps[rows]
        gaps[rows[nearer]], normals[rows[nearer]] = own[nearer], directions[nearer]
    return gaps, normals


def sight_correction(solids: list[Solid], frames: np.ndarray, points: np.ndarray, eye: np.ndarray) -> np.ndarray:
    """The (3,) metres to add to what the camera sees near the tool, so that its cloud lies on the arm's last links.

    Zero unless it then fits tightly: those links may be out of view, or their collision shapes coarse.
    """
    tool = frames[-1, :3, 3]
    solids = [one for one in solids if lengths(transform(frames[one.joint], one.centre) - tool) < _NEAR_THE_TOOL]
    points = points[gaps_to(solids, frames, points)[0] < LARGEST_ERROR]
    points, shift = points[:: 1 + len(points) // _MOST_POINTS], np.zeros(3)
    for scale in _SCALES:
        gaps, normals = gaps_to(solids, frames, points + shift)
        gaps = np.minimum(gaps, 1.0)
        facing = (normals * (eye - points)).sum(1) > 0
        weighted = normals.T * facing / (1 + (gaps / scale) ** 2) ** 2
        shift -= np.linalg.solve(weighted @ normals + _PRIOR * np.eye(3), weighted @ gaps + _PRIOR * shift)
    tight = np.count_nonzero(np.abs(gaps) < _TIGHT)
    sure = tight >= max(_LEAST_TIGHT, _TIGHT_SHARE * len(points)) and lengths(shift) < LARGEST_ERROR
    return shift * sure
