"""The freedom that a goal leaves: any side of a round opening or dish, and any tilt that was shown."""

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, rotation_from, transform, unit
from kvil_ros.planning.skill_motion import stage_frame, whole_object
from kvil_ros.skill.frames import completed, local_frames, orientation
from kvil_ros.skill.model import PIVOT, Skill

_TURNS = np.radians([45, -45, 90, -90, 135, -135, 180])
_RIM = 0.008  # metres below an object's top
_ROUNDNESS = 0.1  # of the radius, by which the rim's outline may differ from a circle
_SECTORS = 12
_LEAST_TILT, _MOST_TILT = np.radians([4, 12])  # less is the tracks' noise
_LEAST_RADIUS, _OVERHANG = 0.015, 0.02  # metres: of a rim, and by which a goal may lie outside it


def round_rim(surface: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The circle of an object's top, such as a cup's rim, or None if that top is not round.

    Args:
        surface: (M, 3) metres in a frame whose z is up.

    Returns:
        The (2,) centre and the radius, in metres.
    """
    top = surface[surface[:, 2] > np.percentile(surface[:, 2], 99) - _RIM, :2]
    centre = (top.min(0) + top.max(0)) / 2
    sectors = (np.arctan2(*(top - centre).T) % (2 * np.pi) / (2 * np.pi) * _SECTORS).astype(int) % _SECTORS
    radii = np.zeros(_SECTORS)
    np.maximum.at(radii, sectors, lengths(top - centre))
    radius = float(radii.mean())
    return (centre, radius) if radius > _LEAST_RADIUS and np.abs(radii / radius - 1).max() < _ROUNDNESS else None


def free_turns(surface: np.ndarray, goal: np.ndarray) -> list[np.ndarray]:
    """(4, 4) turns about the vertical axis of a target that change nothing for the task, the smallest first.

    There are some only if its (M, 3) `surface` has a round top, and the (3,) `goal` lies over that.
    """
    if (rim := round_rim(surface)) is None or lengths(goal[:2] - rim[0]) > rim[1] + _OVERHANG:
        return []
    axis = pose_from(None, (*rim[0], 0))
    return [axis @ pose_from(rotation_from([0, 0, turn])) @ np.linalg.inv(axis) for turn in _TURNS]


def turned_target(skill: Skill, slave: str, name: str, points: np.ndarray, turn: np.ndarray | None) -> np.ndarray:
    """An object's points for a plan that comes to the slave's target from another side than was shown.

    Any object other than that target keeps its points.

    Args:
        name, points: The object, and its (P, 3) points in the base frame, wherever it is now.
        turn: (4, 4), one of `free_turns` in the goal's local frame, so that its axis moves with the target. Or None.
    """
    goal = skill.goal_of(slave)
    if turn is None or name != goal.master:
        return points
    frame = stage_frame(skill, goal, whole_object(skill, name, points))
    return transform(frame @ turn @ invert(frame), points)


def rotation_to_goal(skill: Skill, slave: str, axes: np.ndarray, standing: np.ndarray) -> np.ndarray:
    """The (3, 3) rotation of a slave from how it stands to its last goal, in the base frame.

    Where the demonstrations came from many sides, it keeps as much of its own heading as each stage allows.

    Args:
        axes: (3, 3), of the goal's local frame.
        standing: (3, 3), from the slave's canonical shape to the base frame.
    """
    stages, rotation = skill.stages[slave], axes.T @ standing
    for stage in stages[: stages.index(skill.goal_of(slave)) + 1]:
        rotation = stage.posture.nearest(rotation)
    return axes @ rotation @ standing.T


def is_tipped(skill: Skill, slave: str) -> bool:
    """Whether a skill turns its slave about a keypoint that stays in place, as a vessel about its spout."""
    return any(hold.kind == PIVOT for stage in skill.stages[slave] for hold in stage.holds)


def heading_is_free(skill: Skill, name: str, points: dict[str, np.ndarray], surfaces: dict[str, np.ndarray]) -> bool:
    """Whether a step can do without knowing which way round an object stands, such as a mug that hides its handle.

    A target may be come to from any side if the goal lies over its round top. A moved object that is round but for
    such a part may be set on that target at any heading, unless it is tipped or that part has a keypoint.

    Args:
        skill: Of one step.
        points, surfaces: By name, the (P, 3) tracked points and the (M, 3) surface in the base frame.
    """
    slave = skill.sequence[0].slave
    stages, goal = skill.stages[slave], skill.goal_of(slave)
    if any(skill.offset) or len(skill.masters_of(slave)) > 1 or not {name, goal.master} <= points.keys() & surfaces:
        return False
    frame = stage_frame(skill, goal, whole_object(skill, goal.master, points[goal.master]))
    if not free_turns(surfaces[goal.master], transform(frame, goal.constraints[0].positions.mean(0))):
        return False
    if name != slave:
        return name == goal.master
    if (rim := round_rim(surfaces[slave])) is None or is_tipped(skill, slave):
        return False
    keypoints = whole_object(skill, slave, points[slave])[
        [one.keypoint for stage in stages for one in stage.constraints]
    ]
    return bool(lengths(keypoints[:, :2] - rim[0]).max() < rim[1] + _RIM)


def round_part(surface: np.ndarray, eye: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is known of an upright object of unknown heading, and a (3,) place on its rim to grasp it by.

    Those are the points of its (M, 3) `surface` that lie within its rim. The place is at its outline as seen from a
    camera at (3,) `eye`, on the side of the arm's base: a handle there would have been seen.
    """
    if (rim := round_rim(surface)) is None:
        return surface, surface.mean(0)
    centre, radius = rim
    side = unit((centre - eye[:2])[::-1] * (1, -1))
    place = centre - np.copysign(radius, side @ centre) * side
    return surface[lengths(surface[:, :2] - centre) < radius + _RIM / 2], np.r_[place, surface[:, 2].max()]


def free_tilt(skill: Skill, slave: str, up: np.ndarray) -> float:
    """Radians by which the moved object's tilt at its goal varied between the demonstrations, and so may vary again.

    `up` (3,) is the vertical in the goal's local frame. It is 0 if that is within the tracks' noise.
    """
    stage, ups = skill.goal_of(slave), []
    for number, _, arrives in stage.shown:
        movements = skill.demonstrations[int(number)].movements
        master, load = (
            completed(skill.shapes[name], movements[name].points_at(np.array([arrives]))[0])
            for name in (stage.master, slave)
        )
        frame = local_frames(skill.shapes[stage.master], master, np.array([stage.frame]))[0]
        ups.append(frame[:3, :3] @ up @ orientation(skill.shapes[slave], load))
    widest = float(lengths(np.array(ups) - unit(np.mean(ups, 0))).max()) if ups else 0.0
    return min(widest, _MOST_TILT) if widest > _LEAST_TILT else 0.0
