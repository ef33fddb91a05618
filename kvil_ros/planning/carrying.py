"""A skill's ideal motion as paths for a real arm, with guarded moves wherever it touches or puts down.

`cell` is the collision checker. `grasped` is the tool's (4, 4) pose with which the load would be where it was first
seen, so that any other pose of the tool tells where the load then is. Poses are in the base frame.
"""

from dataclasses import replace

import numpy as np

from kvil_ros.control.plan import Plan
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, pose_from_quaternion, rotation_from, transform
from kvil_ros.planning.collision.cell import SLACK, Cell
from kvil_ros.planning.moves import Move
from kvil_ros.planning.paths import (
    ARRIVING,
    CARRY,
    LIFT,
    LIFTING,
    STAND_OFF,
    TOUCH,
    UP,
    PathSegment,
    backing_off,
    progress,
    pushing,
    shifted,
    spaced,
    straight,
)
from kvil_ros.skill.model import BACK, GOAL, PIVOT, SLIDE, VIA, Stage
from kvil_ros.skill.primitive import minimum_jerk

_LIFTING_SPEED = 0.02  # m/s: the load may still rub on what it stood in
_FADING = 0.08  # metres of the path, over which a stand-off builds up
_DEEPEST = 0.1  # metres below a goal, that a load may be put down
_MOST_RAISED = 0.03  # metres; a path that is deeper in the table is wrong, and is refused
_PLAY, _MOST_AVOIDED = 0.007, 0.03  # metres: that a load keeps from what it goes into, and by which it may give way
_NUDGES = 0.002 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])  # metres
_NUDGES_A_POSE = 4


def lifting(tool: np.ndarray, width: float, grasped: np.ndarray) -> PathSegment:
    """The path straight up from the tool's (4, 4) pose, with a load between fingers that are `width` metres apart."""
    return PathSegment(
        LIFT, straight(tool, LIFTING * UP), width, grasped, speed=_LIFTING_SPEED, relative=True, strained=UP
    )


def _stage(path: PathSegment) -> Stage:
    assert path.move is not None
    return path.move.stage


def _passes_on(before: PathSegment, after: PathSegment) -> bool:
    """Whether two paths meet at a via-point at which nothing happens, so that a detour may miss it."""
    first, second = _stage(before), _stage(after)
    same_frame = first.master == second.master and second.role != BACK
    return first.role == VIA and first.touch is None and before.flexible and after.flexible and same_frame


def _legs(plan: Plan, puts_down: bool) -> list[PathSegment]:
    """One path for each of the plan's moves. A stay at a goal is left out if a touch or `puts_down` takes its place."""
    paths: list[PathSegment] = []
    for number, (stage, begins, ends) in enumerate(zip(plan.stages, [0, *plan.ends], plan.ends)):
        there = number > 0 and stage.shown is plan.stages[number - 1].shown  # its laps, or its stay
        if there and stage.cycle is None and (stage.touch is not None or (puts_down and ends == plan.ends[-1])):
            continue
        free = not there and all(hold.kind != PIVOT for hold in stage.holds)
        move, poses = Move(stage, plan.records[number, ...]), spaced(plan.poses[begins : ends + 1])
        path = PathSegment(CARRY, poses, seconds=stage.duration, flexible=free, move=move, verbatim=there)
        if paths and _passes_on(paths[-1], path):
            before = paths.pop()
            path = replace(path, poses=np.concatenate([before.poses, poses[1:]]), seconds=before.seconds + path.seconds)
        paths.append(path)
    return paths


def _touch_of(path: PathSegment, held: np.ndarray) -> tuple[np.ndarray, int] | None:
    """The (3,) direction into what a path touches, and the index of its first pose in contact. None without a touch.

    `held` has the load's (P, 3) points in the tool's frame.
    """
    assert path.move is not None
    stage = path.move.stage
    if stage.touch is None or (stage.cycle is not None and not path.verbatim):
        return None
    direction = pose_from_quaternion(np.zeros(3), path.move.record["frame"][3:])[:3, :3] @ stage.touch.direction
    if stage.cycle is not None:
        return direction, 0
    places = transform(path.poses, held[stage.constraints[0].keypoint])
    left = np.r_[np.cumsum(lengths(np.diff(places, axis=0))[::-1])[::-1], 0]
    return direction, int(np.argmax(left <= stage.touch.length * (stage.touch.kind == SLIDE)))


def _raised(paths: list[PathSegment], wanted: np.ndarray) -> list[PathSegment]:
    """Shift some poses of paths, and blend that into their neighbours with a minimum-jerk profile.

    Args:
        paths: That follow each other, with T poses in all.
        wanted: (T, 3) metres in the base frame, by which each pose must be shifted at least. Most are zero.
    """
    along, sizes = progress(np.concatenate([path.poses for path in paths])), lengths(wanted)
    indices = np.r_[0, np.flatnonzero(sizes)]
    shares = minimum_jerk((1 - np.abs(along[:, None] - along[indices]) / _FADING).clip(0))
    strongest = (shares * sizes[indices]).argmax(1)
    return _moved(paths, shares[np.arange(len(along)), strongest, None] * wanted[indices[strongest]])


def _moved(paths: list[PathSegment], shifts: np.ndarray) -> list[PathSegment]:
    """The paths, with each of their T poses shifted by its own one of the (T, 3) `shifts` in metres."""
    moved = []
    for path, own in zip(paths, np.split(shifts, np.cumsum([len(path.poses) for path in paths[:-1]]))):
        if path.verbatim and path.move is not None:
            own, record = own[0], path.move.record.copy()
            record["frame"][:3] = record["seen_frame"][:3] = record["frame"][:3] + own
            path = replace(path, move=Move(path.move.stage, record))
        moved.append(path.shifted(own))
    return moved


def _leaning(path: PathSegment, keypoint: np.ndarray, lean: np.ndarray) -> PathSegment:
    """The path, turned on its last stretch by the rotation vector `lean`, about a `keypoint` in the tool's frame."""
    along, pivots = progress(path.poses), pose_from(None, transform(path.poses, keypoint))
    shares = minimum_jerk((1 - (along[-1] - along) / min(ARRIVING, along[-1])).clip(0))
    turns = pivots @ pose_from(rotation_from(np.outer(shares, lean))) @ invert(pivots)
    return replace(path, poses=spaced(turns @ path.poses))


def _clear_of_master(paths: list[PathSegment], cell: Cell, grasped: np.ndarray) -> list[PathSegment]:
    """Shift the last 10 cm of the paths by up to 3 cm, to keep the load 7 mm from its target.

    What goes into a container is hidden, so its tracks can end in a wall. It then glides along that wall instead. The
    shift is found by coordinate descent. If 3 cm are not enough, the paths are left as they are.
    """
    poses = np.concatenate([path.poses for path in paths])
    along, shifts = progress(poses), np.zeros((len(poses), 3))
    arriving = np.flatnonzero(along > along[-1] - ARRIVING)
    indices = cell.indices_near(poses[arriving], grasped)
    indices = indices[cell.obstacles.of(_stage(paths[-1]).master)[indices]]

    def crowding(pose: np.ndarray) -> float:
        return float(((_PLAY - cell.load_gaps(pose[None], grasped, indices)).clip(0) ** 2).sum())

    for n in np.repeat(arriving, _NUDGES_A_POSE):
        if crowding(pose := shifted(poses[n], shifts[n])):
            shifts[n:] += min(_NUDGES, key=lambda nudge: crowding(shifted(pose, nudge)))
    return _moved(paths, shifts) if lengths(shifts).max() < _MOST_AVOIDED else paths


def _with_touch(path: PathSegment, direction: np.ndarray, first: int) -> list[PathSegment]:
    """Split a path into the part before contact, a guarded move that presses, and the way off the surface.

    `direction` (3,) points into the surface, and `first` is the index of the path's first pose in contact.
    """
    if path.verbatim:
        push = replace(path, phase=TOUCH, strained=direction, depth=STAND_OFF)
    else:
        push = pushing(path.poses[first:], direction, _stage(path).dwell)
    push = replace(push, reaches=path.reaches, slides=path.verbatim or first < len(path.poses) - 1)
    before = [replace(path, poses=spaced(path.poses[: first + 1]), seconds=0.0, reaches=False)] if first else []
    return [*before, push, backing_off(push)]


def _touching(tool: np.ndarray, rises: np.ndarray, cell: Cell, grasped: np.ndarray) -> np.ndarray:
    """(R,): whether the load meets the table or an obstacle, with the tool each of (R,) `rises` above a (4, 4) pose."""
    poses = shifted(tool, np.outer(rises, UP))
    indices = cell.indices_near(poses, grasped)
    indices, heights = indices[~cell.of_load[indices]], cell.load_heights(poses, grasped)
    gaps = [cell.load_gaps(pose[None], grasped, indices).min(initial=height) for pose, height in zip(poses, heights)]
    return np.array(gaps) <= SLACK


def _stand_off(goal: np.ndarray, cell: Cell, grasped: np.ndarray) -> float:
    """Metres above the tool's (4, 4) `goal` at which the load is free.

    Tracking errors can leave a goal inside its support.
    """
    rises = np.arange(0, STAND_OFF + _MOST_RAISED, SLACK)
    touching = _touching(goal, rises, cell, grasped)
    free_from = rises[touching.argmin()]
    ceiling = rises[touching & (rises > free_from)].min(initial=rises[-1])  # such as the far side of a hat
    return float(max(STAND_OFF, min(free_from + STAND_OFF, ceiling) - SLACK))


def _depth_of_support(tool: np.ndarray, cell: Cell, grasped: np.ndarray) -> float:
    """Metres from a (4, 4) pose down to the first thing beneath the load. A goal on a hidden part can be too high."""
    depths = np.arange(STAND_OFF, _DEEPEST, SLACK)
    return float(depths[_touching(tool, -depths, cell, grasped).argmax()])


def _hover(tool: np.ndarray, cell: Cell, grasped: np.ndarray) -> float:
    """Metres above its goal from which a load is put down. Its hidden end may be nearer to the table than it seems."""
    off_the_table = LIFTING - cell.load_heights(tool[None], grasped)[0]
    return max(_stand_off(tool, cell, grasped), min(float(off_the_table), LIFTING + _MOST_RAISED))


def carrying_paths(
    plan: Plan, cell: Cell, grasped: np.ndarray | None, puts_down: bool, lean: np.ndarray | None
) -> list[PathSegment]:
    """Turn a skill's ideal motion into paths that a real arm can make.

    They stop short of anything that is to be touched, seek it by force, keep the load off the table, and set it down.

    Args:
        plan: The skill on an ideal arm, from where the load has been lifted.
        cell: The collision checker.
        grasped: (4, 4), the tool's pose with which the load would be where it was seen. None if nothing is held.
        puts_down: Whether the load is set down at the end.
        lean: (3,), a rotation vector in the base frame by which it is turned on the last stretch, or None.
    """
    paths, goes_back = _legs(plan, puts_down), plan.stages[-1].role == BACK
    leaves_at_goal = puts_down and not goes_back
    if lean is not None:
        paths[-1] = _leaning(paths[-1], plan.held[plan.stages[-1].constraints[0].keypoint], lean)
    touches, wanted = [_touch_of(path, plan.held) for path in paths], [np.zeros((len(path.poses), 3)) for path in paths]
    for own, touch in zip(wanted, touches):
        if touch is not None:
            own[touch[1] :] = -STAND_OFF * touch[0]
    hover, avoided = np.inf, np.zeros(3)
    if leaves_at_goal:
        assert grasped is not None
        hover = _hover(paths[-1].poses[-1], cell, grasped)
        wanted[-1][-1] = hover * UP
    paths = _raised(paths, np.concatenate(wanted))
    if grasped is not None:
        if leaves_at_goal and not any(touches):
            shown, paths = paths[-1].poses[-1], _clear_of_master(paths, cell, grasped)
            avoided = (paths[-1].poses[-1] - shown)[:3, 3]
        heights = cell.load_heights(np.concatenate([path.poses for path in paths]), grasped)
        paths = _raised(paths, np.outer((min(STAND_OFF, heights[0]) - heights).clip(0, _MOST_RAISED), UP))
    onward = [not after.verbatim for after in paths[1:]] + [not leaves_at_goal]
    paths = [replace(path, reaches=_stage(path).role == GOAL and is_left) for path, is_left in zip(paths, onward)]
    paths = [part for path, touch in zip(paths, touches) for part in (_with_touch(path, *touch) if touch else [path])]
    if puts_down:  # all the way by force, since it may have sagged in the gripper
        assert grasped is not None
        depth = LIFTING if goes_back else _depth_of_support(paths[-1].poses[-1], cell, grasped)
        lowering = pushing(paths[-1].poses[-1:], -UP)
        paths.append(replace(lowering, depth=depth, shown_depth=hover, avoided=avoided, bears=True))
    arrivals = [after.pushes for after in paths[1:]] + [False]
    return [replace(path, grasped=grasped, arrives=arrives) for path, arrives in zip(paths, arrivals)]
