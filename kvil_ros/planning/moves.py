"""Stages of a skill as records for the control law, for one object in the gripper and one master in the scene."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, RotationSpline

from kvil_ros.control import law
from kvil_ros.control.records import MAX_TARGETS, SAMPLES, STAGE
from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import (
    invert,
    pose_from,
    quaternion_of,
    rotation_from,
    rotation_vector_of,
    transform,
    turns_between,
    unit,
)
from kvil_ros.skill.guide import turn_sizes
from kvil_ros.skill.joint import Joint, screw_motion
from kvil_ros.skill.manifold import Manifold
from kvil_ros.skill.model import BACK, Constraint, Stage
from kvil_ros.skill.posture import Posture
from kvil_ros.skill.primitive import KERNELS, Primitive, minimum_jerk

_ONE_SHOT_WEIGHTS = (1.0, 0.2, 0.1)
_MARGIN = 0.8  # of the limits on speed and acceleration, that a move may ask for
_LEAST_LEEWAY = 0.002  # metres
_SHORTEST, _SHORTEST_STAY = 0.5, 0.05  # seconds
_PHASE = minimum_jerk(np.linspace(0, 1, SAMPLES))
_COLLINEAR = 0.02  # of the largest moment of inertia


@dataclass(frozen=True, eq=False)
class Move:
    """A STAGE `record` that has not begun, and a `stage` with the constraints at which it ends."""

    stage: Stage
    record: np.ndarray


def stage_without_skill(keypoint: int) -> Stage:
    """For a motion that no skill shows: the held point with that index leads, and no master is followed."""
    nowhere, level = np.zeros((1, 3)), Posture.of(np.eye(3)[None])
    place = Constraint(
        "p2p", keypoint, Manifold(nowhere[None]), nowhere, 0.0, 1.0, Primitive(np.zeros((KERNELS, 3)), 0.0)
    )
    return Stage(1.0, 0.0, 0, [place], level, np.ones(1), np.zeros(1), 0.0, "", BACK, nowhere)


def _set_manifold(record: np.ndarray, k: int, constraint: Constraint, start: np.ndarray, phase: np.ndarray) -> None:
    """Write a constraint, its density and its keypoint's path into a stage's `record`.

    Args:
        k: The keypoint's index in the stage.
        start: (3,) metres, where the keypoint begins in the local frame.
        phase: (SAMPLES,) from 0 to 1, at which the movement primitive is sampled.
    """
    manifold = constraint.manifold
    record["sides"][k] = manifold.grid.shape[:2]
    record["vertices"][k, : manifold.grid.size // 3] = manifold.grid.reshape(-1, 3)
    if not manifold.dimension:
        record["paths"][k] = constraint.primitive.path(phase, start, manifold.grid[0, 0])
        return
    record["coordinates"][k] = manifold.project(start[None])[0]
    offset = start - manifold.reconstruct(record["coordinates"][k, None])[0]
    record["paths"][k] = constraint.primitive.path(phase, lengths(offset)[None], np.zeros(1)) * unit(offset)
    density = constraint.density
    targets = density.targets[np.linspace(0, len(density.targets) - 1, record["target_count"]).astype(int)]
    record["targets"][k, : len(targets)], record["centres"][k] = targets, density.centre
    record["leeways"][k] = constraint.leeway * lengths(targets - density.centre).max() + _LEAST_LEEWAY
    # Above the median, which with three targets is that of the outer two: the edge of the range is no place to stop.
    record["bandwidths"][k] = density.bandwidth
    record["usual_density"][k] = np.percentile(density(targets), [50, 100]).mean()


def _set_inertia(record: np.ndarray, offsets: np.ndarray) -> None:
    """Write the inverse inertia of unit masses at the keypoints' (K, 3) `offsets` into a stage's `record`.

    It is about the first keypoint if that has priority, and else about their mean.
    """
    levers = offsets - (offsets[0] if record["strict"] else offsets.mean(0))
    moments, axes = np.linalg.eigh((levers**2).sum() * np.eye(3) - levers.T @ levers)
    # Nearly collinear keypoints cannot hold the turn about their line.
    holds = moments > _COLLINEAR * moments[-1] + 1e-6
    record["mobility"] = axes[:, holds] / moments[holds] @ axes[:, holds].T
    record["freedom"] = axes[:, ~holds] @ axes[:, ~holds].T


@dataclass(frozen=True, eq=False)
class Mover:
    """Makes the moves of one stage. The tool's poses are (4, 4), in the stage's local frame.

    Attributes:
        frame: That frame, in the base frame.
        held: (P, 3), the slave in the tool's frame.
        held_axes: (3, 3), from its canonical shape to the tool's frame.
    """

    stage: Stage
    frame: np.ndarray
    held: np.ndarray
    held_axes: np.ndarray
    settings: ControlSettings
    speed_scale: float

    @property
    def _keypoint(self) -> np.ndarray:
        return self.held[self.stage.constraints[0].keypoint]

    def local(self, tool: np.ndarray) -> np.ndarray:
        """A pose of the tool, from the base frame into the stage's."""
        return invert(self.frame) @ tool

    def _tool_at(self, keypoint: np.ndarray, rotation: np.ndarray) -> np.ndarray:
        """The tool's pose with that (3, 3) `rotation`, which puts the first keypoint at a (3,) place."""
        return pose_from(rotation, keypoint - rotation @ self._keypoint)

    def _move(self, stage: Stage) -> Move:
        """A record with the stage's keypoints, frame and inertia, and no paths yet."""
        constraints, count, record = stage.constraints, len(stage.constraints), np.zeros((), STAGE)
        offsets, priority = self.held[[c.keypoint for c in constraints]], self.settings.priority
        one_shot, pivot = len(constraints[0].positions) == 1, constraints[0].type == "p2p"
        record["count"], record["strict"] = count, priority and pivot and not one_shot
        record["weights"] = _ONE_SHOT_WEIGHTS if priority and one_shot else 1.0
        record["offsets"][:count] = record["seen_offsets"][:count] = offsets
        record["frame"] = record["seen_frame"] = np.r_[self.frame[:3, 3], quaternion_of(self.frame)]
        record["pace"], record["target_count"] = 1.0, min(len(constraints[0].positions), MAX_TARGETS)
        _set_inertia(record, offsets)
        return Move(stage, record)

    def _constrained(self, stage: Stage, tool: np.ndarray, rotation: np.ndarray) -> Move:
        """A move in which each keypoint follows its primitive, while the `tool` turns to a (3, 3) `rotation`."""
        move, constraints = self._move(stage), stage.constraints
        record, pivot = move.record, constraints[0].type == "p2p"
        starts = transform(tool, record["offsets"])
        carried = starts[0] - constraints[0].manifold.grid[0, 0] if pivot else 0
        for k, constraint in enumerate(constraints):
            _set_manifold(record, k, constraint, starts[k] - (carried if constraint.manifold.dimension else 0), _PHASE)
        turned = np.interp(_PHASE, np.linspace(0, 1, len(stage.turning)), stage.turning)
        rotations = rotation_from(np.outer(turned, rotation_vector_of(rotation @ tool[:3, :3].T))) @ tool[:3, :3]
        record["orientations"] = quaternion_of(rotations)
        record["density_gain"][:, 0] = self.speed_scale * (turned if pivot else _PHASE)
        record["duration"] = max(stage.duration, self._least_time(record["paths"], rotations)) / self.speed_scale
        return move

    def _least_time(self, paths: np.ndarray, rotations: np.ndarray) -> float:
        """The seconds in which (..., SAMPLES, 3) paths and (SAMPLES, 3, 3) rotations keep to the limits on speed."""
        fastest, spin = lengths(np.diff(paths, axis=-2)).max(), turn_sizes(rotations).max()
        slowest = max(fastest / self.settings.max_speed, spin / self.settings.max_angular_speed)
        return max(float(slowest) * (SAMPLES - 1) / _MARGIN, _SHORTEST)

    def _posture_from(self, tool: np.ndarray) -> np.ndarray:
        """The tool's (3, 3) rotation that gives the load a demonstrated orientation with the least turn from `tool`."""
        return self.stage.posture.nearest(tool[:3, :3] @ self.held_axes) @ self.held_axes.T

    def by_primitives(self, tool: np.ndarray) -> Move:
        """A move from the `tool`'s pose, in which each keypoint goes its own way to its constraint."""
        return self._constrained(self.stage, tool, self._posture_from(tool))

    def staying(self, tool: np.ndarray, seconds: float) -> Move:
        """A move that meets the constraints from a pose that is nearly right. It takes those `seconds` at any speed."""
        constraints = [
            replace(c, primitive=replace(c.primitive, weights=0 * c.primitive.weights)) for c in self.stage.constraints
        ]
        move = self._constrained(replace(self.stage, constraints=constraints), tool, tool[:3, :3])
        move.record["duration"] = max(seconds, _SHORTEST_STAY)
        return move

    def rough_goal(self, tool: np.ndarray) -> np.ndarray:
        """The tool's pose with the first keypoint in the middle of where it was shown, for a motion from `tool`."""
        return self._tool_at(self.stage.constraints[0].density.centre, self._posture_from(tool))

    def along(self, path: np.ndarray, rotations: np.ndarray, end: np.ndarray, seconds: float) -> Move:
        """A move that follows a given trajectory, in those `seconds` unless the limits need longer.

        Args:
            path: (SAMPLES, 3), the first keypoint in the local frame, at even steps of time.
            rotations: (SAMPLES, 3, 3), the tool's.
            end: (3,), the place at which the keypoint is then held.
        """
        place = replace(self.stage.constraints[0], type="p2p", manifold=Manifold(end[None, None]))
        move = self._move(replace(self.stage, constraints=[place]))
        record = move.record
        record["guided"], record["sides"][0], record["vertices"][0, 0] = 1, 1, end
        record["paths"][0], record["orientations"] = path, quaternion_of(rotations)
        bend = lengths(np.diff(path, 2, axis=0)).max() / law.MAX_ACCELERATION
        twist = lengths(np.diff(turns_between(rotations), axis=0)).max() / law.MAX_ANGULAR_ACCELERATION
        least = self._least_time(np.array([path, path - rotations @ self._keypoint]), rotations)
        record["duration"] = max(seconds, least, np.sqrt(max(bend, twist) / _MARGIN) * (SAMPLES - 1)) / self.speed_scale
        return move

    def guided(self, tool: np.ndarray, goal: np.ndarray) -> Move:
        """A move from the `tool`'s pose to the `goal`, along the demonstrated path and through its orientations."""
        guide, axes = self.stage.guide, self.held_axes
        assert guide is not None
        ends = np.array([tool, goal])
        path, rotations = guide.way(transform(ends, self._keypoint), ends[:, :3, :3] @ axes)
        knots = np.linspace(0, 1, len(path))
        path = CubicSpline(knots, path)(_PHASE)
        rotations = RotationSpline(knots, Rotation.from_matrix(rotations @ axes.T))(_PHASE).as_matrix()
        return self.along(path, rotations, path[-1], self.stage.duration)

    def along_joint(self, tool: np.ndarray, joint: Joint, frame: np.ndarray, travel: float) -> Move:
        """By `travel` metres or radians along a joint, whose (4, 4) `frame` is in the base frame."""
        axis = self.local(frame)
        poses = axis @ screw_motion(joint.kind, joint.pitch, travel * _PHASE) @ invert(axis) @ tool
        path, seconds = transform(poses, self._keypoint), self.stage.duration * abs(travel / (joint.end - joint.start))
        return self.along(path, poses[:, :3, :3], path[-1], seconds)

    def repeating(self, centre: np.ndarray, proportions: np.ndarray, laps: int) -> tuple[np.ndarray, Move]:
        """The pose at which a repeated motion begins, and the move that makes its laps.

        Args:
            centre: (4, 4), the tool's pose in the middle of the laps.
            proportions: (3, 3), the stretch from the demonstrated target to this one.
            laps: How many, or 0 for as many as were shown.
        """
        cycle = self.stage.cycle
        assert cycle is not None
        (shifts, turns), drift = cycle.at(np.linspace(0, 1, SAMPLES)), proportions @ cycle.drift
        path = (transform(centre, self._keypoint) + shifts) @ proportions.T - drift / 2
        rotations = turns @ centre[:3, :3]
        laps = laps or cycle.count
        one_lap = path + np.outer(np.linspace(0, 1, SAMPLES), drift / laps)
        move = self.along(one_lap, rotations, path[0] + drift, cycle.period)
        move.record["paths"][0], move.record["laps"], move.record["drift"] = path, laps, drift
        move.record["duration"] *= laps + law.RAMP_LAPS
        return self._tool_at(path[0], rotations[0]), move
