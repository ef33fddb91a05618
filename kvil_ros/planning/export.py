"""A task's plan as one timed trajectory, for a controller that only follows positions."""

from typing import TYPE_CHECKING

import numpy as np

from kvil_ros.control.settings import ControlSettings
from kvil_ros.documents.plan import Plan
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import interpolate
from kvil_ros.planning.motions import SPEED_SHARE
from kvil_ros.planning.paths import GRASP, RETREAT, PathSegment, shifted, spaced
from kvil_ros.planning.segments import Motion, TaskPlan
from kvil_ros.planning.timing import timed

if TYPE_CHECKING:
    from kvil_ros.planning.collision.links import Links

_PERIOD = 0.05  # seconds between the trajectory's points
_DROP = 0.01  # metres above its support at which a load is let go: a cup that tilts in the grip hangs 7 mm lower
_CREEP = 0.9  # radians by which a load turns in the grip, for a twist of 1: a kettle's 0.12 gave 5.7 degrees
_FOOT = 0.02  # metres above a load's lowest point, within which it may touch the table first
_GRIPPER_TIME = 1.5  # seconds for which the arm waits after a command to the gripper


def _gripper_command(before: PathSegment, path: PathSegment) -> float | None:
    """The metres to which the fingers are sent between two paths, if they move."""
    if before.phase == GRASP:
        return 0.0
    is_carried_on = path.grasped is not None and before.grasped is not None
    return None if is_carried_on or path.width == before.width else path.width


def _drop_height(plan: TaskPlan) -> float:
    """Metres above its support at which the load is let go. The far edge of one that creeps in the grip hangs lower."""
    if plan.option is None or (grasp := plan.option.grasp) is None or plan.cell is None or plan.cell.load is None:
        return _DROP
    outline = plan.cell.load.outline
    foot = outline[outline[:, 2] < outline[:, 2].min() + _FOOT]
    return _DROP + _CREEP * grasp.twist * float(lengths(foot[:, :2] - grasp.pose[:2, 3]).max())


def _course_of(path: PathSegment, start: np.ndarray, drop: float) -> np.ndarray:
    """The (T, 4, 4) poses to go through from a (4, 4) `start`.

    A search for a surface ends where that is expected, and a load is lowered to `drop` metres above its support.
    """
    if path.bears:  # a stiff arm would press the load into its support with great force
        return shifted(path.poses, (min(path.depth, path.shown_depth) - drop) * path.strained)
    if path.phase == RETREAT:
        return shifted(path.poses, start[:3, 3] - path.poses[0, :3, 3])
    return path.samples if path.pushes else path.poses


def _timed_paths(
    paths: list[PathSegment], tool: np.ndarray, settings: ControlSettings, speed_scale: float, drop: float
) -> tuple[np.ndarray, np.ndarray, list[tuple[float, float]]]:
    """Time the paths one after the other, each from rest to rest.

    Args:
        tool: (4, 4), the pose in the base frame at which the first begins.
        speed_scale: The share of the usual speed.
        drop: Metres above its support at which a load is let go.

    Returns:
        The (T,) seconds, the tool's (T, 4, 4) poses, and the gripper's commands as pairs of seconds and metres.
    """
    time, poses, commands = [0.0], [tool], []
    fingertips = np.array([0, 0, settings.gripper_reach])

    def add(samples: np.ndarray, seconds: float) -> None:
        shares = np.linspace(0, 1, max(round(seconds / _PERIOD), 1) + 1)[1:]
        time.extend(time[-1] + _PERIOD * len(shares) * shares)
        poses.extend(interpolate(np.linspace(0, 1, len(samples)), samples, shares))

    for before, path in zip([paths[0], *paths], paths):
        if before is not path and (width := _gripper_command(before, path)) is not None:
            commands.append((time[-1], float(width)))
            add(np.array([poses[-1]] * 2), _GRIPPER_TIME)
        course = spaced(np.concatenate([[poses[-1]], _course_of(path, poses[-1], drop)]))
        speed, spin = min(path.speed, SPEED_SHARE * settings.max_speed), SPEED_SHARE * settings.max_angular_speed
        samples, seconds = timed(course, fingertips, speed, spin)
        add(samples, max(seconds, path.seconds) / speed_scale)
    return np.array(time), np.array(poses), commands


def exported(
    plan: TaskPlan, settings: ControlSettings, speed_scale: float, links: "Links | None", angles: np.ndarray
) -> Plan:
    """The whole of a plan, also beyond the points at which the executor would look and plan again.

    Args:
        plan: Of one step of a skill.
        speed_scale: The share of the usual speed.
        links: The arm's kinematics. Without them there are only the tool's poses.
        angles: (N,) radians, of its joints at the plan's start.
    """
    if plan.option is None or links is None:
        motion = next(segment for segment in plan.segments if isinstance(segment, Motion)).plan
        touches = any(stage.touch is not None for stage in motion.stages)
        return Plan(True, "", "", motion.time, motion.poses, [], np.zeros((len(motion.time), 0)), [], touches)
    paths = plan.option.paths
    time, poses, commands = _timed_paths(paths, plan.tool, settings, speed_scale, _drop_height(plan))
    touches = any((path.pushes and not path.bears) or path.stroke is not None for path in paths)
    return Plan(True, "", "", time, poses, list(links.guard.names), links.joint_path(poses, angles), commands, touches)
