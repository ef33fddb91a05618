"""Bringing an instance from a rough pose to an exact one, and judging how well it then explains the picture."""

from dataclasses import dataclass

import cv2
import numpy as np

from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.picture import Picture, depth_tolerance, pixels_of
from kvil_ros.perception.tracking import comparison
from kvil_ros.perception.tracking.comparison import CONFIRMED, MISCOLORED, PIERCED
from kvil_ros.perception.tracking.marks import Marks

_COARSE_POINTS, _FINE_POINTS = 200, 800
_STEPS_PER_HALVING, _FINE_STEPS = 2, 5
_DAMPING = 0.002  # of the points' number: what no point opposes, such as a plain ball's turn, stays as it was
_SOFTNESS = 0.01  # of its size, by which an instance may differ from itself
_LEAST_FACING = 0.15  # of its area
# What an area counts against a pose, where confirmed area counts 1. A finger or a highlight also miscolours.
_PIERCED_COST, _MISCOLORED_COST, _INTRUDED_COST = 2.0, 0.5, 1.0
_FINE_SCALES = np.geomspace(1.5, 0.8, _FINE_STEPS)  # tolerances: the shrinking reach of those steps
_MASK_DEPTH = 1.5  # tolerances from a point, within which a pixel shows it


@dataclass(frozen=True, eq=False)
class Placement:
    """An instance at a pose in one picture. Areas are shares of the instance's, as they project towards the camera.

    Attributes:
        pose: (4, 4), from the instance to the camera.
        states: (P,), what the picture says of each point; see `comparison`.
        facing: The area that would be in view if nothing hid it.
        confirmed: The area that the picture confirms.
        support: That area, counted by how closely it agrees.
        objection: The weighted area that the picture contradicts.
    """

    instance: Instance
    pose: np.ndarray
    states: np.ndarray
    facing: float
    confirmed: float
    support: float
    objection: float

    @property
    def score(self) -> float:
        """Square metres. It ranks poses and instances in one picture."""
        return (self.support - self.objection) * self.instance.area

    @property
    def quality(self) -> float:
        """Up to 1. It ranks poses of one instance that are near each other.

        The score would favour those that turn its known side to the camera, and hold back an instance that turns away.
        """
        return (self.support - self.objection) / max(self.facing, _LEAST_FACING)

    @property
    def shown(self) -> float:
        """The share of the side towards the camera that is confirmed."""
        return self.confirmed / max(self.facing, 1e-9)

    @property
    def doubt(self) -> float:
        """What speaks against the pose, for each part that speaks for it."""
        return self.objection / max(self.confirmed, 1e-9)


def tolerance_at(instance: Instance, pose: np.ndarray) -> float:
    """Metres by which depth may miss the instance's surface."""
    return float(depth_tolerance(transform(pose, instance.centre)[2])) + _SOFTNESS * instance.size


def placed(instance: Instance, picture: Picture, pose: np.ndarray, count: int | None = None) -> Placement:
    """Judge a pose as it is, by the instance's first `count` points."""
    pixels, tolerance, rows = pixels_of(picture), tolerance_at(instance, pose), slice(count)
    surface = instance.points[rows], instance.normals[rows], instance.tones[rows]
    states, cosines, agreements = comparison.verdicts(pose, *surface, pixels, tolerance)
    areas = cosines.clip(0) / len(states)
    air, air_tones, volume = instance.halo
    intruded_volume = volume * comparison.intrusions(pose, air, air_tones, pixels, tolerance)
    objection = (
        _PIERCED_COST * 0.5 * np.mean(states == PIERCED)  # at any angle; half is the mean cosine
        + _MISCOLORED_COST * areas[states == MISCOLORED].sum()
        + _INTRUDED_COST * intruded_volume / (2 * tolerance) / instance.area
    )
    return Placement(
        instance, pose, states, areas.sum(), areas[states == CONFIRMED].sum(), areas @ agreements, float(objection)
    )


def _stepped(
    instance: Instance, picture: Picture, pose: np.ndarray, scales: np.ndarray, count: int, marks: Marks | None = None
) -> np.ndarray:
    pixels, surface = pixels_of(picture), (instance.points[:count], instance.normals[:count], instance.tones[:count])
    damping = _DAMPING * count * np.diag([1.0] * 3 + [(instance.size / 3) ** 2] * 3)
    for scale in scales:
        pivot = transform(pose, instance.centre)
        system = comparison.pulls(pose, *surface, pixels, float(scale), pivot)
        if marks is not None and len(marks.points):
            system += marks.pulls(picture, pose, scale, pivot)
        step, motion = np.linalg.solve(system[:, :6] + damping, system[:, 6]), np.eye(4)
        motion[:3, :3] = cv2.Rodrigues(step[3:])[0]  # a tenth of SciPy's time, in the search's inner loop
        motion[:3, 3] = pivot + step[:3] - motion[:3, :3] @ pivot
        pose = motion @ pose
    return pose


def roughly_aligned(instance: Instance, picture: Picture, pose: np.ndarray, reach: float) -> Placement:
    """From a pose that may be `reach` metres off, by few points."""
    fine = tolerance_at(instance, pose)
    steps = 2 + round(_STEPS_PER_HALVING * np.log2(max(reach / fine, 1)))
    pose = _stepped(instance, picture, pose, np.geomspace(max(reach, fine), fine, steps), _COARSE_POINTS)
    return placed(instance, picture, pose, 2 * _COARSE_POINTS)


def aligned(instance: Instance, picture: Picture, pose: np.ndarray, marks: Marks | None = None) -> Placement:
    """From a pose that is nearly right."""
    scales = tolerance_at(instance, pose) * _FINE_SCALES
    return placed(instance, picture, _stepped(instance, picture, pose, scales, _FINE_POINTS, marks))


def mask_of(placement: Placement, picture: Picture) -> np.ndarray:
    """The (H, W) pixels that show the instance: those near a confirmed point that share its depth and tone."""
    instance, confirmed = placement.instance, placement.states == CONFIRMED
    points, tones, tolerance = (
        instance.points[confirmed],
        instance.tones[confirmed],
        tolerance_at(instance, placement.pose),
    )
    mask = comparison.footprint(
        placement.pose, points, tones, pixels_of(picture), _MASK_DEPTH * tolerance, instance.spacing
    )
    return cv2.morphologyEx(mask, cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8)) > 0
