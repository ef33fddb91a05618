"""An instance's axis, and whether it is round about it."""

import numpy as np
from scipy.optimize import minimize

from kvil_ros.geometry.fit import lengths, principal_axes
from kvil_ros.geometry.rigid import invert, pose_from, rotation_between, rotation_from, transform, unit
from kvil_ros.perception.models.instance import Instance

_UP = np.array([0.0, 0.0, 1.0])
_TURNS = np.radians([-135, -80, -35, 35, 80, 135, 180])
_POINTS = 200
_NEAR = 0.06  # of its size; a turned point that is farther from the surface lies on a side that was not seen
_ROUGHNESS = 0.04  # of its size
_MAX_LEAN = 0.25  # radians, of the axis of a thing that stands
_MIN_OVERLAP = 0.55
_MAX_OUT_OF_ROUND = 0.01  # the share of a round thing's points that turning it may bring into its own air
_PULL = 0.002  # per point
_MISSES = np.geomspace(0.2, 0.03, 6)  # of its size, round by round: by how much a normal may miss the axis and count
_OFF_CENTRE = 0.3  # of its size; an axis that is farther from the middle is none
_FIRST_STEPS = [0.04, 0.04, 0.12, 0.12]  # of the search for an axis: two shifts in shares of the size, and two tilts
_MAX_TRIES = 150  # of axes
_AXIS_PRECISION = 0.003
_LIKENESS_PRECISION = 0.002


def turns_about_z(angles: np.ndarray) -> np.ndarray:
    """(N, 3, 3) rotations."""
    return rotation_from(np.outer(angles, _UP))


def centred(instance: Instance) -> Instance:
    """With its z axis where most of its normals meet, as a body of revolution's do, or else through its middle."""
    points, across = instance.points[:, :2], instance.normals[:, [1, 0]] * (-1, 1)
    axis = middle = (points.min(0) + points.max(0)) / 2
    pull = _PULL * len(points)  # to the middle, which decides where the normals are parallel
    for scale in instance.size * _MISSES:
        weighted = across.T / (1 + (((points - axis) * across).sum(1) / scale) ** 2) ** 2
        matrix, vector = weighted @ across + pull * np.eye(2), weighted @ (points * across).sum(1) + pull * middle
        axis = np.linalg.solve(matrix, vector)
    if lengths(axis - middle) > _OFF_CENTRE * instance.size:
        axis = middle
    return instance.moved(pose_from(None, np.r_[-axis, 0.0]))


def _turned(instance: Instance, axis: np.ndarray, count: int) -> np.ndarray:
    """(N, 3): its first `count` points, turned by several angles about the z axis of a (4, 4) frame."""
    return transform(axis @ pose_from(turns_about_z(_TURNS)) @ invert(axis), instance.points[:count]).reshape(-1, 3)


def _best_axis(instance: Instance) -> np.ndarray:
    """The (4, 4) frame near its own, about whose z axis it is most like itself."""
    near, middle = _NEAR * instance.size, instance.centre * _UP

    def frame(change: np.ndarray) -> np.ndarray:
        return pose_from(rotation_from(np.r_[change[2:], 0]), middle + np.r_[change[:2], 0] * instance.size)

    def unlikeness(change: np.ndarray) -> float:
        turned = _turned(instance, frame(change), _POINTS)
        gaps = instance.tree.query(turned, distance_upper_bound=near)[0]
        return float(np.mean(np.minimum(gaps / near, 1) + 2 * instance.free_space.holds(turned)))

    simplex = np.vstack([np.zeros(4), np.diag(_FIRST_STEPS)])
    options = {"initial_simplex": simplex, "maxfev": _MAX_TRIES, "xatol": _AXIS_PRECISION, "fatol": _LIKENESS_PRECISION}
    return frame(minimize(unlikeness, np.zeros(4), method="Nelder-Mead", options=options).x)


def about_its_axis(instance: Instance, stood: bool) -> Instance | None:
    """The instance with z along the axis about which it is round, or None if something that was seen tells its heading.

    That axis is upright for a thing that `stood`. For one that was only ever held, it may be any principal axis.
    """
    for direction in [_UP] if stood else [_UP, *principal_axes(instance.points)[1][[0, 2]]]:
        level = pose_from(rotation_between(direction if direction[2] > 0 else -direction, _UP))
        rough = centred(instance.moved(level))
        axis = _best_axis(rough)
        exact = rough.moved(invert(axis))
        turned = _turned(exact, np.eye(4), 3 * _POINTS)
        # A handle reaches deep into the air, where a real camera's errors only graze it.
        inwards = turned - _ROUGHNESS * exact.size * unit(turned * (1, 1, 0))
        out_of_round = (
            exact.free_space.holds(turned)
            & exact.free_space.holds(inwards)
            & exact.free_space.holds(2 * turned - inwards)
        ).mean()
        # What turns into the unseen proves nothing, so much of it must come to lie on the surface.
        overlap = np.mean(exact.tree.query(turned)[0] < _NEAR * exact.size)
        upright = not stood or axis[2, 2] > np.cos(_MAX_LEAN)
        if upright and overlap > _MIN_OVERLAP and exact.free_space.empty.any() and out_of_round < _MAX_OUT_OF_ROUND:
            return exact.moved(pose_from(None, -exact.points[:, 2].min() * _UP))
    return None
