"""Candidate plans in which the gripper carries nothing: it pinches, presses, or moves a drawer or a door.

The best come first. `goal`, `cell`, `surfaces` and `tool` are as in `options`.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from kvil_ros.geometry.rigid import (
    invert,
    pose_from,
    rotation_between,
    rotation_from,
    transform,
)
from kvil_ros.planning.admission import Admitted
from kvil_ros.planning.collision.cell import Cell
from kvil_ros.planning.collision.reach import NoPathError
from kvil_ros.planning.joints import JointMotion
from kvil_ros.planning.options import HOVER, MOST_GRASPS, Option, leaving, observed_frame, ranked_grasps, reaching
from kvil_ros.planning.paths import (
    CAREFUL,
    CARRY,
    STAND_OFF,
    TOUCH,
    PathSegment,
    backing_off,
    curved,
    pushing,
    shifted,
    straight,
)
from kvil_ros.skill.model import Stage

_NEAR_THE_PINCH, _NEAR_THE_HANDLE = 0.04, 0.06  # metres
_TILTS, _ROLLS = (0.0, 0.45), np.radians([0, 45, -45, 90, -90])  # radians, of fingers that press


def pinching(goal: Admitted, cell: Cell, surfaces: dict[str, np.ndarray], stage: Stage) -> Iterator[Option]:
    """The options to take hold of a stage's target where the hand pinched it, and to pull as the hand did.

    `surfaces` has each object's (M, 3) points in the base frame, by name.
    """
    assert stage.touch is not None
    frame = observed_frame(goal, stage)
    place, direction = transform(frame, stage.touch.place), frame[:3, :3] @ stage.touch.direction
    if not (grasps := ranked_grasps(goal, cell, surfaces[stage.master], place, _NEAR_THE_PINCH)):
        raise NoPathError(f"the {stage.master} has no place that the gripper can close on, near where the hand did")
    for tool, grasp in grasps[:MOST_GRASPS]:
        poses = straight(tool, stage.touch.length * direction)
        pull = PathSegment(
            CARRY, poses, grasp.width, meets=stage.master, speed=2 * CAREFUL, relative=True, strained=direction
        )
        yield Option([reaching(tool, grasp, stage.master), pull], grasp)


def along_joint(motion: JointMotion, cell: Cell, tool: np.ndarray, width: float, opening: float) -> list[PathSegment]:
    """The paths of a gripper that holds a drawer or a door: along its joint, and then away from it.

    `width` and `opening` are the metres between the fingers, during the first and the second.
    """
    path = motion.path(tool, width, cell.as_seen(tool))
    return [path, *leaving(path, opening)]


def operating(goal: Admitted, cell: Cell, surfaces: dict[str, np.ndarray]) -> Iterator[Option]:
    """The options to take hold of a drawer or a door near its handle, move it along its joint, and let go."""
    motion = JointMotion(goal)
    if not (grasps := ranked_grasps(goal, cell, surfaces[goal.slave], motion.handle, _NEAR_THE_HANDLE)):
        raise NoPathError(f"the {goal.slave} has no handle that the gripper can close on")
    for tool, grasp in grasps[:MOST_GRASPS]:
        paths = along_joint(motion, cell, tool, grasp.width, grasp.opening)
        yield Option([reaching(tool, grasp, goal.slave), *paths], grasp)


def _press(goal: Admitted, cell: Cell, surface: np.ndarray, stage: Stage, attitude: np.ndarray) -> list[PathSegment]:
    """The paths of one press with closed fingers: up to the surface, against it by force, and away again.

    Args:
        surface: (M, 3), the target's.
        stage: Has the place and the direction of the press.
        attitude: (3, 3), a turn of the fingers from pointing straight along that direction.
    """
    assert stage.touch is not None
    frame, jaws, now = observed_frame(goal, stage), cell.jaws, (goal.tool @ cell.jaws.placement)[:3, :3]
    direction = frame[:3, :3] @ stage.touch.direction
    tips = pose_from(rotation_between(now[:, 2], direction) @ now, transform(frame, stage.touch.place))
    # A fingertip's landmark lies under its skin, and it was deep in the button. The surface tells better.
    x, y, depths = transform(invert(tips), surface).T
    ahead = depths[(np.abs(x) < jaws.finger[0]) & (np.abs(y) < jaws.finger[1] / 2) & (np.abs(depths) < 2 * STAND_OFF)]
    before = jaws.tool_at(shifted(tips @ pose_from(attitude), (min(ahead, default=0.0) - STAND_OFF) * direction))
    coming = straight(shifted(before, -HOVER * direction), HOVER * direction)
    push = replace(pushing(before[None], direction, stage.dwell), reaches=True)
    paths = [PathSegment(TOUCH, coming, speed=CAREFUL), push, backing_off(push), PathSegment(TOUCH, coming[::-1])]
    return [replace(path, meets=stage.master) for path in paths]


def pressing(goal: Admitted, cell: Cell, surfaces: dict[str, np.ndarray], stages: list[Stage]) -> Iterator[Option]:
    """The options to press at each of the `stages` in turn, with the fingers rolled and tilted in several ways.

    `surfaces` has each object's (M, 3) points in the base frame, by name.
    """
    for tilt, roll in product(_TILTS, _ROLLS):
        for axis in np.array([(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)])[: 4 if tilt else 1]:
            attitude, paths = rotation_from(tilt * axis) @ rotation_from([0, 0, roll]), list[PathSegment]()
            for stage in stages:
                press = _press(goal, cell, surfaces[stage.master], stage, attitude)
                paths += [
                    PathSegment(CARRY, curved(path.poses[-1], press[0].poses[0]), flexible=True) for path in paths[-1:]
                ]
                paths += press
            yield Option(paths)
