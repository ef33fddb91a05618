"""Fit a joint with one degree of freedom to a part's motion in one demonstration.

A prismatic and a revolute model are fitted to the part's poses in its body's frame, and the simpler one that explains
them is kept (Sturm, Stachniss and Burgard, JAIR 2011). A screw is a revolute joint that also advances along its axis.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from kvil_ros.geometry.fit import diameter, farthest_points, lengths, principal_axes
from kvil_ros.geometry.rigid import invert, mean_pose, pose_from, rotation_between, transform, unit
from kvil_ros.learning.paths import PROBES, apart, jitter
from kvil_ros.skill.joint import PRISMATIC, REVOLUTE, SCREW, angle_about_z, screw_motion

_Z = np.array([0.0, 0.0, 1.0])
_MOSTLY = 90  # the percentile of the frames that a joint must explain
_LEAST_TOLERANCE, _JITTERS = 0.002, 3  # metres, and times the tracks' jitter
_PLAY = 0.03  # of the part's travel, by which a tracker may drift besides. A free hand strays several times as far
_LEAST_TURN = 0.3  # radians, under which the place of an axis cannot be told
_CENTRAL = 0.15  # of the part's size: an axis that is nearer to its middle is the part's own
_LEAST_LEAD = 0.002  # metres that a part must advance along its own axis, for that to be a thread
_WORST_OUTLIER = 1 / 3  # of the travel. A lid that is seen edge-on is tracked that badly for a while
_TRIMMINGS = 3
_REVERSAL = 0.25  # of the range of positions, by which the part must come back for a new stroke to begin
_ARRIVED = 0.02  # of a stroke


@dataclass(frozen=True, eq=False)
class AxisFit:
    """A joint in one demonstration.

    Attributes:
        kind, pitch: As in `Joint`.
        frame: (4, 4) in the part's shape. Its z is the axis, and points so that the first stroke is positive.
        time, positions: (T,) seconds, and the joint's position since the first of them.
        poses: (T, 4, 4), from the part's shape to the body's.
        inliers: The frames that the fit rests on.
        is_central: Whether the part turns about its own axis, as a knob or a lid does.
        departure: Metres by which the tracks leave the joint in a minority of the frames, or 0 if they keep to it.
    """

    kind: str
    pitch: float
    frame: np.ndarray
    time: np.ndarray
    positions: np.ndarray
    poses: np.ndarray
    inliers: np.ndarray
    is_central: bool = False
    departure: float = 0.0

    def ideal_poses(self) -> np.ndarray:
        """(T, 4, 4): the `poses` that the joint gives at its positions, which are free of the single frames' noise."""
        motion = screw_motion(self.kind, self.pitch, self.positions)
        return mean_pose((self.poses @ self.frame @ invert(motion))[self.inliers]) @ motion @ invert(self.frame)

    def strokes(self) -> list[tuple[int, int]]:
        """The frames at which each motion in one direction sets out, and arrives."""
        positions, least = self.positions, _REVERSAL * np.ptp(self.positions)
        turning_points, sign = [0], 1.0
        while True:
            first = turning_points[-1]
            ahead = sign * positions[first:]
            has_reversed = np.flatnonzero(np.maximum.accumulate(ahead) - ahead > least)
            turning_points.append(first + int(ahead[: has_reversed[0] if len(has_reversed) else None].argmax()))
            if not len(has_reversed):
                break
            sign = -sign
        strokes = []
        for first, last in pairwise(turning_points):
            share = (positions[first : last + 1] - positions[first]) / (positions[last] - positions[first] + 1e-12)
            arrives = int((share >= 1 - _ARRIVED).argmax())
            strokes.append((first + int(np.flatnonzero(share[: arrives + 1] <= _ARRIVED)[-1]), first + arrives))
        return strokes


def turning_axis(poses: np.ndarray) -> np.ndarray:
    """The (3,) direction of the part that (T, 4, 4) poses turn least."""
    return np.linalg.svd(poses[:, :3, :3].mean(0))[2][0]


def angles_about(axis: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """The (T,) radians that (T, 4, 4) poses have turned about a (3,) direction of the part, whole turns included."""
    axes = pose_from(rotation_between(_Z, axis))
    return np.unwrap(angle_about_z(invert(poses[0] @ axes) @ poses @ axes))


def _prismatic(time: np.ndarray, poses: np.ndarray, centre: np.ndarray) -> AxisFit:
    path = transform(poses, centre)
    direction = principal_axes(path)[1][0]
    frame = pose_from(rotation_between(_Z, direction @ mean_pose(poses)[:3, :3]), centre)
    return AxisFit(PRISMATIC, 0.0, frame, time, (path - path[0]) @ direction, poses, np.arange(len(time)))


def _revolute(time: np.ndarray, poses: np.ndarray, shape: np.ndarray, inliers: np.ndarray) -> AxisFit:
    """The point of the part that moves least across the axis lies on it. That is linear least squares."""
    axis, centre = turning_axis(poses[inliers]), shape.mean(0)
    axes, angles, used = rotation_between(_Z, axis), angles_about(axis, poses), poses[inliers]
    path, levers = transform(used, centre), used[:, :3, :3] @ axes[:, :2]
    offset = np.linalg.lstsq((levers - levers.mean(0)).reshape(-1, 2), (path.mean(0) - path).ravel(), rcond=None)[0]
    frame, is_central = pose_from(axes, centre + axes[:, :2] @ offset), lengths(offset) < _CENTRAL * diameter(shape)
    if is_central and np.ptp(angles) > _LEAST_TURN:
        pitch = float(np.polyfit(angles[inliers], path @ unit(used[:, :3, :3].mean(0) @ axis), 1)[0])
        if abs(pitch) * np.ptp(angles) > _LEAST_LEAD:
            return AxisFit(SCREW, pitch, frame, time, angles, poses, inliers, is_central=True)
    return AxisFit(REVOLUTE, 0.0, frame, time, angles, poses, inliers, bool(is_central))


def _pointing_forwards(fit: AxisFit) -> AxisFit:
    distances = np.abs(fit.positions)
    if fit.positions[(distances > _REVERSAL * np.ptp(fit.positions)).argmax()] >= 0:
        return fit
    return replace(fit, frame=fit.frame @ np.diag([1.0, -1.0, -1.0, 1.0]), positions=-fit.positions)


def fit_axis(time: np.ndarray, poses: np.ndarray, shape: np.ndarray) -> AxisFit | None:
    """The joint that explains a motion, or None if no joint does.

    Args:
        time: (T,) seconds.
        poses: (T, 4, 4), from the part's shape to the body's.
        shape: (P, 3), the part, with all points known.
    """
    probes = shape[farthest_points(shape, PROBES)]
    shown = transform(poses, probes)
    travel = float(apart(shown, shown[0]).max())
    tolerance = max(_JITTERS * jitter(shown), _LEAST_TOLERANCE) + _PLAY * travel
    if travel < 3 * tolerance:
        return None

    def misses(fit: AxisFit) -> np.ndarray:
        return apart(transform(fit.ideal_poses(), probes), shown)

    # Idle frames fit any joint, so they have no vote.
    in_motion = np.flatnonzero(np.minimum(apart(shown, shown[0]), apart(shown, shown[-1])) > tolerance / 2)
    if not len(in_motion):
        return None
    if np.percentile(misses(fit := _prismatic(time, poses, shape.mean(0)))[in_motion], _MOSTLY) < tolerance:
        return _pointing_forwards(fit)
    fit = _revolute(time, poses, shape, np.arange(len(time)))
    if np.ptp(fit.positions) < _LEAST_TURN:
        return None
    if np.percentile(misses(fit)[in_motion], _MOSTLY) < tolerance:
        return _pointing_forwards(fit)
    for _ in range(_TRIMMINGS):  # least trimmed squares. Only a hinge, which must run along both objects, gets this
        errors = misses(fit)
        fit = _revolute(time, poses, shape, np.flatnonzero(errors <= max(np.median(errors[in_motion]), tolerance)))
    errors = misses(fit)
    if fit.is_central or np.median(errors[in_motion]) > tolerance or errors.max() > _WORST_OUTLIER * travel:
        return None
    return _pointing_forwards(replace(fit, departure=float(errors.max())))
