"""Path segments as one plan for the controller."""

from dataclasses import dataclass, field

import numpy as np

from kvil_ros.control.plan import Plan
from kvil_ros.control.records import STAGE
from kvil_ros.control.settings import ControlSettings
from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.rigid import pose_from_quaternion, transform
from kvil_ros.planning.moves import Move, Mover, stage_without_skill
from kvil_ros.planning.paths import APPROACH, ARRIVING, GRASP, PathSegment, progress
from kvil_ros.planning.timing import timed

SPEED_SHARE = 0.75  # of the limits
_BEYOND = 0.03  # metres past where a surface was seen, that it is sought


@dataclass(frozen=True, eq=False)
class MotionBuilder:
    """Times paths, and writes them as the control law's records.

    Attributes:
        slave: The name of what is held. With `HAND`, nothing is watched for slip.
        held: Its (P, 3) points in the tool's frame. Without them, the fingertips lead.
        keypoint: The index of the point that leads where the skill names none.
        masters: The (P, 3) points in the base frame of those that the skill's moves follow.
    """

    settings: ControlSettings
    speed_scale: float = 1.0
    slave: str = HAND
    held: np.ndarray | None = None
    keypoint: int = 0
    masters: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def _points(self) -> np.ndarray:
        """The (P, 3) points that can lead a move, in the tool's frame: the load's, or else the fingertips."""
        return np.array([[0, 0, self.settings.gripper_reach]]) if self.held is None else self.held

    def _move_along(self, path: PathSegment) -> Move:
        """Time a path within the limits on speed, and make it a move of its leading point."""
        settings, held = self.settings, self._points
        if path.move is None:
            stage, frame = stage_without_skill(self.keypoint), np.eye(4)
        else:
            stage, frame = path.move.stage, pose_from_quaternion(*np.split(path.move.record["frame"], [3]))
        mover = Mover(stage, frame, held, np.eye(3), settings, self.speed_scale)
        point, speed = held[stage.constraints[0].keypoint], min(path.speed, SPEED_SHARE * settings.max_speed)
        poses, seconds = timed(mover.local(path.poses), point, speed, SPEED_SHARE * settings.max_angular_speed)
        places, along = transform(poses, point), progress(poses)
        move = mover.along(places, poses[:, :3, :3], places[-1], max(seconds, path.seconds))
        move.record["blind"] = np.mean(along > along[-1] - ARRIVING) if path.arrives else 0.0
        return move

    def _move(self, path: PathSegment) -> Move:
        """The control law's record for a path, with its guarded move or its stroke along a joint."""
        move = path.move if path.verbatim and path.move else self._move_along(path)
        record = move.record.copy()
        record["home"], record["relative"], record["strained"] = path.poses[0, :3, 3], path.relative, path.strained
        record["unloaded"] = path.phase in (APPROACH, GRASP)
        if path.pushes:
            record["push"], record["push_reach"] = path.strained, path.depth + _BEYOND
            record["bears"], record["slides"], record["blind"] = path.bears, path.slides, 1.0
        if (stroke := path.stroke) is not None:
            record["planned_direction"] = record["direction"] = stroke.direction
            record["curvature"] = stroke.curvature
            record["stroke"], record["least_stroke"], record["blind"] = stroke.length, stroke.least, 1.0
        return Move(move.stage, record)

    def plan(self, paths: list[PathSegment]) -> Plan:
        """A plan for the controller, with one move for each of the paths, which follow each other."""
        moves = [self._move(path) for path in paths]
        records, counts = np.array([move.record for move in moves], STAGE), [len(path.poses) for path in paths]
        return Plan(
            self.slave,
            [move.stage for move in moves],
            records,
            self.masters,
            self._points,
            np.cumsum(np.repeat(records["duration"] / counts, counts)),
            np.concatenate([path.poses for path in paths]),
            (np.cumsum(counts) - 1).tolist(),
            [np.zeros(len(move.stage.constraints)) for move in moves],
            fenced=False,
        )
