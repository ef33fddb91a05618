"""Whether a task is done: what the camera shows afterwards, against the skill's last constraints.

Pouring, pressing, sliding and stirring leave nothing that perception tracks. They count as done if the arm met their
constraints, and the target was seen to stay in place from their beginning until after their end.
"""

from dataclasses import dataclass, field

import numpy as np

from kvil_ros.control.plan import constraint_errors
from kvil_ros.control.scene import Observation
from kvil_ros.documents.surroundings import SEEN_THROUGH, DepthView
from kvil_ros.execution.senses import displacement
from kvil_ros.execution.task_state import TaskState
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, rotation_from, transform
from kvil_ros.planning.admission import Admitted
from kvil_ros.planning.joints import allowed_shortfall, lever_of, stroke_in
from kvil_ros.planning.paths import UP
from kvil_ros.planning.pouring import MOST_CORRECTION
from kvil_ros.planning.skill_motion import stage_frame, whole_object
from kvil_ros.planning.turns import turned_target
from kvil_ros.skill.frames import orientation
from kvil_ros.skill.model import Skill, Stage

FALLEN = np.radians(30)  # by which an object that has toppled has tilted at least
_LEANING = np.radians(6)  # by which one that was set down is not upright, beyond a fit's error
_SETTLING = np.linspace(-0.03, 0.03, 13)  # metres along the vertical: a support is found by touch, and not by sight
_AT_THE_SUPPORT = 5  # per cent of an object's points
_THERE, _NOT_THERE = 0.1, 0.3  # shares of an object's points at which depth shows a surface, and sees through
_LEANS = np.radians(np.arange(-15, 16))  # about each horizontal axis. A step moves the top of a long stick by its width
_CLEARLY_BETTER = 0.1  # in the share of an object's points that depth shows, less that through which it sees
_FOUND_AGAIN = 0.8  # of the points that depth missed, which a lean must put on a surface


@dataclass(frozen=True)
class Verdict:
    """A goal's `cause` and `message`, and the metres from each constraint if the camera measured them."""

    cause: str
    message: str
    errors: dict[str, float] = field(default_factory=dict)


def tilt_between(before: np.ndarray, after: np.ndarray) -> float:
    """Radians by which an object's vertical has turned between two sets of its (P, 3) points."""
    seen = np.isfinite(before[:, 0] + after[:, 0])
    return float(np.arccos(np.clip(orientation(before[seen], after[seen])[2, 2], -1, 1)))


def _frame(skill: Skill, stage: Stage, master: np.ndarray) -> np.ndarray:
    """The (4, 4) pose of a stage's local frame, on its target's observed (P, 3) points."""
    return stage_frame(skill, stage, whole_object(skill, stage.master, master))


def _miss(stage: Stage, frame: np.ndarray, keypoint: np.ndarray, rises: np.ndarray) -> float:
    """Metres from a keypoint to its stage's first constraint.

    Args:
        frame: (4, 4), the stage's local frame in the base frame.
        keypoint: (3,) metres in the base frame.
        rises: (R,) metres by which it is shifted up in turn. The least distance counts.
    """
    return float(
        stage.constraints[0].manifold.distances(transform(invert(frame), keypoint + np.outer(rises, UP))).min()
    )


def _shift_at_support(before: np.ndarray, after: np.ndarray) -> float:
    """Metres by which those of an object's (P, 3) points have moved that moved least, as where it rests.

    A change of height counts as little as in `_miss`: the track of a shaft whose end is hidden can slide along it.
    """
    return float(min(np.nanpercentile(lengths(after + rise * UP - before), _AT_THE_SUPPORT) for rise in _SETTLING))


def _depth_shows(view: DepthView | None, points: np.ndarray) -> bool | None:
    """Whether there is something at an object's (P, 3) points, or None if that place is hidden."""
    if view is None:
        return None
    there, through = view.shares(points[np.isfinite(points[:, 0])])
    return False if through > _NOT_THERE else True if there > _THERE else None


def leaning_in_depth(view: DepthView, points: np.ndarray) -> np.ndarray | None:
    """Where depth shows an object that has leaned over its lowest point since it was let go, as a stick in a hole does.

    It is a grid search over both tilts. Among so many poses, one is easily hidden behind something. So the points
    through which the camera sees must come to lie on a surface.

    Args:
        view: A depth image from after that.
        points: (P, 3) metres in the base frame, as it was let go.

    Returns:
        Its (P, 3) points now, or None if no lean explains the image.
    """
    foot = points[np.nanargmin(points[:, 2])]
    missing = points[np.isfinite(points[:, 0])]
    missing = missing[view.beyond(missing) > SEEN_THROUGH] - foot
    if not len(missing):
        return None
    rotations = rotation_from(np.array([(x, y, 0) for x in _LEANS for y in _LEANS]))
    beyond = view.beyond((missing @ rotations.swapaxes(1, 2) + foot).reshape(-1, 3)).reshape(len(rotations), -1)
    errors = np.fmin(np.abs(beyond), SEEN_THROUGH)  # a hole in the depth counts as a miss
    best = errors.mean(1).argmin()
    leaning = (points - foot) @ rotations[best].T + foot
    return leaning if np.mean(errors[best] < SEEN_THROUGH) > _FOUND_AGAIN and _depth_shows(view, leaning) else None


def place_in_depth(view: DepthView, left: np.ndarray, tracked: np.ndarray | None) -> np.ndarray | None:
    """An object's (P, 3) points as it was let go or has leaned since, if depth shows that better than its track does.

    An object that is half inside its target loses its track, and can then be found on the gripper above it.

    Args:
        view: A depth image from after the arm has backed away.
        left, tracked: (P, 3) metres in the base frame: as it was let go, and as it is tracked now, if it is.
    """

    def support(points: np.ndarray) -> float:
        there, through = view.shares(points[np.isfinite(points[:, 0])])
        return there - through

    leaning = leaning_in_depth(view, left)
    stayed = left if leaning is None and _depth_shows(view, left) else leaning
    if stayed is None or tracked is None:
        return stayed
    return stayed if support(stayed) > support(tracked) + _CLEARLY_BETTER else None


def check_acts(goal: Admitted, state: TaskState) -> Verdict | None:
    """An `unverified` verdict if anything speaks against a pour, press, slide or stir having worked, and else None."""
    skill, doubts = goal.skill, list(state.doubts)
    for act in state.acts:
        if act.monitor.has_moved:
            doubts.append(f"the {act.monitor.name} was moved while the arm worked on it")
        elif not act.is_confirmed:
            doubts.append(f"the {act.monitor.name} was not seen again after the arm had worked on it")
    for stage, observation in state.at_goals:
        keypoint = whole_object(skill, goal.slave, observation.points[goal.slave])[stage.constraints[0].keypoint]
        miss = _miss(stage, _frame(skill, stage, observation.points[stage.master]), keypoint, np.zeros(1))
        if miss > goal.settings.max_residual + MOST_CORRECTION:
            doubts.append(f"the {goal.slave} was seen {1000 * miss:.0f} mm from its place at the {stage.master}")
    return Verdict("unverified", doubts[0]) if doubts else None


def check_held_at_goal(goal: Admitted, keypoint: np.ndarray, master: np.ndarray | None, was_borne: bool) -> Verdict:
    """The verdict for an object that stays in the gripper at its goal.

    Args:
        keypoint: (3,) metres in the base frame, where its first keypoint is.
        master: (P, 3), the target in a new image, or None if that does not show it.
        was_borne: Whether it was lowered onto a support by touch. Its height then does not count.
    """
    stage = goal.skill.stages[goal.slave][-1]
    if master is None:
        return Verdict("unverified", f"the {stage.master} was not seen at the end")
    miss = _miss(stage, _frame(goal.skill, stage, master), keypoint, _SETTLING if was_borne else np.zeros(1))
    if miss > goal.settings.max_residual:
        return Verdict("missed", f"a constraint is missed by {1000 * miss:.0f} mm")
    return Verdict("done", "the goal was reached")


def check_left_at_goal(goal: Admitted, state: TaskState, observation: Observation, view: DepthView | None) -> Verdict:
    """The verdict for an object that was let go at its goal: it must be upright, and meet its first constraint.

    One of the two objects hides the other more often than not. If that is not tracked, depth must show it where it was
    left, or leaning from there.

    Args:
        state: Has where the object was let go, where the target was, and how far the plan has shifted the goal.
        observation: Those of the two objects that a new image shows.
        view: That image's depth, if there is any.
    """
    skill, slave, stage, points = goal.skill, goal.slave, goal.skill.stages[goal.slave][-1], dict(observation.points)
    assert state.left is not None
    if view is not None and points and (left := place_in_depth(view, state.left, points.get(slave))) is not None:
        points[slave] = left
    for name, expected in ((slave, state.left), (stage.master, state.points[stage.master])):
        if name not in points:
            if not (observation.points and _depth_shows(view, expected)):
                return Verdict("unverified", f"the {name} was not seen after the {slave} was let go")
            points[name] = expected
    frame = _frame(skill, stage, turned_target(skill, slave, stage.master, points[stage.master], state.turn))
    keypoints = whole_object(skill, slave, points[slave])[[one.keypoint for one in stage.constraints]]
    errors = constraint_errors(slave, stage.constraints, transform(invert(frame), keypoints))
    if (tilt := tilt_between(state.left, points[slave])) > FALLEN:
        return Verdict("missed", f"the {slave} has tipped by {np.degrees(tilt):.0f} degrees", errors)
    places, limit = [keypoints[0]], goal.settings.max_residual + stage.constraints[0].spread
    # What was let go in its place may then lean or swing about its support, which the demonstrations need not show.
    if _shift_at_support(state.left, points[slave]) < limit:
        places.append(state.left[stage.constraints[0].keypoint])
    miss = min(_miss(stage, frame, place - shift, _SETTLING) for place in places for shift in (0, state.avoided))
    if miss > limit:
        return Verdict("missed", f"the {slave} is {1000 * miss:.0f} mm from its place at the {stage.master}", errors)
    return Verdict("done", f"the {slave} was seen in its place at the {stage.master}", errors)


def check_joint(goal: Admitted, found: dict[str, np.ndarray]) -> Verdict:
    """For a part that was moved along its joint. `found` has the (P, 3) points of what a new image shows."""
    slave, stage = goal.slave, goal.skill.stages[goal.slave][0]
    assert stage.joint is not None
    if hidden := [name for name in (slave, stage.master) if name not in found]:
        return Verdict("unverified", f"the {hidden[0]} was not seen after the {slave} was let go")
    body, part = (whole_object(goal.skill, name, found[name]) for name in (stage.master, slave))
    if (stroke := stroke_in(goal, body, part)) is None:
        return Verdict("unverified", f"the {slave} does not seem to be on its joint with the {stage.master} any more")
    lever, state = lever_of(stage.joint, stroke, part), "open" if stage.joint.opens else "shut"
    short = abs(stroke.travel) * lever
    errors = {f"travel of the {slave}": short}
    if abs(stroke.travel) > allowed_shortfall(stage.joint, lever, goal.settings.max_residual):
        return Verdict("missed", f"the {slave} is {1000 * short:.0f} mm from being {state}", errors)
    less = f", by {1000 * short:.0f} mm less than was shown" if short > goal.settings.max_residual else ""
    return Verdict("done", f"the {slave} was seen to be {state}{less}", errors)


def _check_standing(
    name: str, places: list[np.ndarray], points: np.ndarray | None, view: DepthView | None, tolerance: float
) -> Verdict | None:
    """A verdict unless the object `name` is seen where it was let go. A finger can drag it away as the arm retreats.

    Args:
        places: Its (P, 3) points as it was let go, and upright as it stood. One that sagged in the grip rights itself.
        points: Its (P, 3) points in a new image, or None if it is not tracked there.
        view: That image's depth, which then decides.
        tolerance: Metres by which it may be off.
    """
    shift = np.nan if points is None else min(displacement(place, points) for place in places)
    if shift > tolerance:
        return Verdict("missed", f"the gripper is open, but the {name} has not stayed where it was set down")
    if np.isnan(shift) and not any(_depth_shows(view, place) for place in places):
        return Verdict("unverified", f"the gripper is open, but the {name} was not seen to stand")
    return None


def check_put_back(goal: Admitted, state: TaskState, points: np.ndarray | None, view: DepthView | None) -> Verdict:
    """The verdict for an object that was put back: it must not lean, and must have stayed where it was let go.

    Args:
        points: Its (P, 3) points in a new image, or None if it is not tracked there.
        view: That image's depth, if there is any.
    """
    name, tolerance = goal.slave, goal.settings.max_residual
    if points is not None and (tilt := tilt_between(state.first[name], points)) > 2 * _LEANING:
        return Verdict("missed", f"the {name} has tipped by {np.degrees(tilt):.0f} degrees when it was put back")
    if state.released and (verdict := _check_standing(name, state.released, points, view, tolerance)):
        return verdict
    return Verdict("done", "the goal was reached")


def check_set_down(
    name: str, places: list[np.ndarray], points: np.ndarray | None, view: DepthView | None, tolerance: float
) -> Verdict:
    """The verdict of a recovery: the object `name` must stand upright where it was let go.

    Args:
        places: Its (P, 3) points as it was let go, and upright as it stood.
        points: Its (P, 3) points in a new image, or None if it is not tracked there.
        view: That image's depth, which then decides.
        tolerance: Metres by which it may be off.
    """
    if verdict := _check_standing(name, places, points, view, tolerance):
        return verdict
    is_tracked = points is not None and not np.isnan(displacement(places[-1], points))
    if points is not None and is_tracked and (tilt := tilt_between(places[-1], points)) > _LEANING:
        return Verdict("missed", f"the gripper is open, but the {name} leans by {np.degrees(tilt):.0f} degrees")
    return Verdict("recovered", "the gripper is empty and open")


def check_pinched(name: str, part: np.ndarray, view: DepthView | None) -> Verdict:
    """The verdict for a `part` of an object that was pulled out: depth must show it at those (P, 3) points."""
    if (is_there := _depth_shows(view, part)) is None:
        return Verdict("unverified", f"the camera cannot see whether a part of the {name} is in the gripper")
    if not is_there:
        return Verdict("missed_grasp", f"nothing of the {name} has come along with the gripper")
    return Verdict("done", f"a part of the {name} was seen in the gripper")
