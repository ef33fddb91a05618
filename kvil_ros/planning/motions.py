"""Ways as plans for the controller. A routine has one for each stretch between two acts of the gripper."""

from dataclasses import replace

import numpy as np

from kvil_ros.control.plan import Plan
from kvil_ros.control.records import STAGE
from kvil_ros.geometry.rigid import pose_from_quaternion, transform
from kvil_ros.planning.admission import Admitted
from kvil_ros.planning.moves import Move, Mover
from kvil_ros.planning.paths import APPROACH, ARRIVING, GRASP, PathSegment, progress
from kvil_ros.planning.timing import timed
from kvil_ros.skill.model import BACK
from kvil_ros.tracks import HAND

_SPEED_SHARE = 0.75  # of the limits
_BEYOND = 0.03  # metres past where a surface was seen, that it is sought


def _move_along(way: PathSegment, goal: Admitted, held: np.ndarray) -> Move:
    settings = goal.settings
    if way.move is None:  # like the way back, it needs no master and follows none
        stage, frame = replace(goal.skill.stages[goal.slave][0], role=BACK), np.eye(4)
    else:
        stage, frame = way.move.stage, pose_from_quaternion(*np.split(way.move.record["frame"], [3]))
    mover, point = Mover(stage, frame, held, np.eye(3), settings, goal.speed_scale), held[stage.constraints[0].keypoint]
    speed = min(way.speed, _SPEED_SHARE * settings.max_speed)
    poses, seconds = timed(mover.local(way.poses), point, speed, _SPEED_SHARE * settings.max_angular_speed)
    path = transform(poses, point)
    move, along = mover.along(path, poses[:, :3, :3], path[-1], max(seconds, way.seconds)), progress(poses)
    move.record["blind"] = np.mean(along > along[-1] - ARRIVING) if way.arrives else 0.0
    return move


def _move(way: PathSegment, goal: Admitted, held: np.ndarray) -> Move:
    move = way.move if way.verbatim and way.move else _move_along(way, goal, held)
    record = move.record.copy()
    record["home"], record["relative"], record["strained"] = way.poses[0, :3, 3], way.relative, way.strained
    record["unloaded"] = way.phase in (APPROACH, GRASP)
    if way.pushes:
        record["push"], record["push_reach"] = way.strained, way.depth + _BEYOND
        record["bears"], record["slides"], record["blind"] = way.bears, way.slides, 1.0
    return Move(move.stage, record)


def piece(ways: list[PathSegment], goal: Admitted, masters: dict[str, np.ndarray], held: np.ndarray | None) -> Plan:
    """Of ways that follow each other. Without the `held` slave's (P, 3) points, the fingertips lead."""
    slave = HAND if held is None else goal.slave
    if held is None:
        held = np.tile([0, 0, goal.settings.gripper_reach], (len(goal.skill.shapes[goal.slave]), 1))
    moves = [_move(way, goal, held) for way in ways]
    records, counts = np.array([move.record for move in moves], STAGE), [len(way.poses) for way in ways]
    return Plan(
        goal.skill,
        slave,
        [move.stage for move in moves],
        records,
        masters,
        held,
        np.cumsum(np.repeat(records["duration"] / counts, counts)),
        np.concatenate([way.poses for way in ways]),
        (np.cumsum(counts) - 1).tolist(),
        [np.zeros(len(move.stage.constraints)) for move in moves],
        fenced=False,
    )
