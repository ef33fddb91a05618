"""What a goal needs before the arm may move: a skill that suits, its objects in view, and a clean dry run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kvil_ros.common.errors import KvilError, NotReadyError, unknown
from kvil_ros.common.settings import checked_offset
from kvil_ros.control.plan import Plan
from kvil_ros.control.scene import Observation
from kvil_ros.control.settings import ControlSettings
from kvil_ros.documents.tracks import HAND, HEADING_UNSURE
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.planning.checks import objections
from kvil_ros.planning.hand import gripper_as_hand
from kvil_ros.planning.skill_motion import check_laps, check_model, make_plan, whole_object
from kvil_ros.skill.frames import centred, stretched_onto
from kvil_ros.skill.joint import SCREW
from kvil_ros.skill.model import DEPARTURE, GOAL, PINCH, PRESS, Skill, Stage

_MOST_MISFIT = 0.35  # of an object's mean radius


def beyond_one_arm(skill: Skill, slave: str = "") -> str:
    """Why one arm cannot move the object `slave` of a skill, or do the whole skill if none is named. "" if it can."""
    for step in skill.sequence:
        if (follower := skill.follower_of(step)) is not None:
            return f"it needs two arms: one hand moves the {step.slave} while the other moves the {follower.slave}"
    steps = [step for step in skill.sequence if slave in ("", step.slave)]
    if slave and len(steps) > 1:
        return f"the {slave} is moved again after another object: name no object, and the whole task is done"
    for step in steps:
        stages = skill.stages_of(step)
        if any(stage.master == step.slave for stage in stages):
            return f"the {step.slave} is brought to no other object, so the arm has no target to follow"
        for joint in (stage.joint for stage in stages if stage.joint is not None):
            if joint.kind == SCREW or joint.relative:
                return f"the {step.slave} is turned by so much, and the arm cannot take a new grip or see how far it is"
            if len(stages) > 1:
                return f"the {step.slave} is moved there and back, and the camera could not tell that it was"
    return ""


def steps_to_run(skill: Skill, slave: str, has_gripper: bool) -> Skill:
    """The skill that a goal runs: all of it, or only the step of the object that it names.

    Args:
        slave: The one object to move, or "" for the whole task.
        has_gripper: Whether a gripper is driven. Without one, that object is held already, and needs no name if it is
            the only one.
    """
    if skill.planar:
        raise KvilError("a 2-D skill cannot drive an arm")
    if slave and slave not in skill.stages:
        raise unknown("object", slave, skill.stages)
    if reason := beyond_one_arm(skill, slave):
        raise KvilError(reason)
    skill = skill.with_stages(slave, skill.stages[slave]) if slave else skill
    if len(skill.sequence) > 1 and (not has_gripper or HAND in skill.stages):
        raise KvilError(f"say which object the gripper holds: {', '.join(skill.stages)}")
    if not has_gripper and (parts := parts_on_joints(skill)):
        raise KvilError(f"the {parts[0]} is on a joint, which needs a gripper that is driven")
    return skill


def parts_on_joints(skill: Skill) -> list[str]:
    """The names of the slaves that it moves along joints."""
    return [slave for slave, stages in skill.stages.items() if any(stage.joint is not None for stage in stages)]


def hand_touches(skill: Skill) -> list[Stage]:
    """The stages at which the demonstrator's hand presses or pinches, for a skill of the hand alone.

    Empty if it does neither at some goal. Its path is then the task, and the gripper follows that.
    """
    goals = [stage for stage in skill.stages[HAND] if stage.role == GOAL]
    kinds = [stage.touch and stage.touch.kind for stage in goals]
    if PINCH in kinds and len(kinds) > 1:
        raise KvilError("the hand pinches and also does something else: teach the pinch as a skill of its own")
    return goals if all(kind in (PRESS, PINCH) for kind in kinds) else []


def check_skill(skill: Skill, repeats: int, force: bool) -> None:
    """Refuse a skill that failed its own check, unless `force` is set, and `repeats` for one with no laps."""
    check_laps(skill, repeats)
    if skill.doubts and not force:
        raise KvilError(f"it failed its own check; show the task again, or use --force. {skill.doubts[0]}")


def with_offset(skill: Skill, offset: Sequence[float]) -> Skill:
    """The skill with its task shifted by (3,) metres in its target's level frame. Refuses if that is not defined."""
    if not any(shift := checked_offset(offset)):
        return skill
    if len({stage.master for stages in skill.stages.values() for stage in stages}) > 1 or parts_on_joints(skill):
        raise KvilError("an offset needs a skill with one target, and no drawer or door")
    return replace(skill, offset=shift)


def check_shape(skill: Skill, name: str, points: np.ndarray) -> None:
    """Refuse (P, 3) points whose indices name other places than the skill's. Without a model's id, only shape tells.

    Another instance is the skill's shape stretched, nearly. The points of another model fit no affine map.
    """
    points = whole_object(skill, name, points)
    misfit = lengths(points - stretched_onto(skill.shapes[name], points)).mean() / lengths(centred(points)).mean()
    if misfit > _MOST_MISFIT:
        raise KvilError(f"the {name}'s points are not those that the skill was learned on: use its own object model")


def objects_of(skill: Skill, slave: str) -> list[str]:
    """The names of the objects that moving this slave needs."""
    return skill.masters_of(slave) + ([] if slave == HAND else [slave])


def check_observed(skill: Skill, names: list[str], seen: Observation, min_confidence: float) -> None:
    """Raise a `NotReadyError` unless the observation `seen` has each of those objects with `min_confidence`."""
    check_model(skill, seen.model_id)
    for name in names:
        if name not in seen.points:
            raise NotReadyError(f"perception does not see the {name}")
        if not seen.confidence[name] >= min_confidence:
            if seen.confidence[name] == HEADING_UNSURE:
                raise NotReadyError(f"perception cannot tell which way round the {name} is; turn it a little")
            raise NotReadyError(f"perception is unsure of the {name}: confidence {seen.confidence[name]:.2f}")
        if not (skill.model_id and seen.model_id):
            check_shape(skill, name, seen.points[name])


@dataclass(frozen=True, eq=False)
class Admitted:
    """A goal whose inputs are sound. The tool's (4, 4) poses in the base frame are now's, and the image's.

    `any_heading` names the objects of which perception cannot tell the heading, and the skill does not need it.
    """

    skill: Skill
    slave: str
    seen: Observation
    tool: np.ndarray
    tool_when_seen: np.ndarray
    settings: ControlSettings
    speed_scale: float
    repeats: int
    any_heading: frozenset[str] = frozenset()

    @property
    def goal_count(self) -> int:
        """At how many places the slave does something."""
        return sum(stage.role == GOAL for stage in self.skill.stages[self.slave])

    def remaining(self, reached: int, laps: int) -> "Admitted":
        """The goal for what is left, when `reached` of the skill's goals are done and so many `laps` at the next."""
        stages = self.skill.stages[self.slave]
        goals = [number for number, stage in enumerate(stages) if stage.role == GOAL]
        first = goals[reached - 1] + 1 if reached else 0
        first += reached > 0 and stages[first].role == DEPARTURE
        cycle = stages[goals[reached]].cycle
        repeats = max((self.repeats or cycle.count) - laps, 1) if cycle and laps else self.repeats
        return replace(self, skill=self.skill.with_stages(self.slave, stages[first:]), repeats=repeats)

    def points_of(self, name: str) -> np.ndarray:
        """An object's whole (P, 3) points in the base frame."""
        return whole_object(self.skill, name, self.seen.points[name])

    def held(self) -> np.ndarray:
        """The (P, 3) points of a slave that is in the gripper, in the tool's frame."""
        if self.slave == HAND:
            return gripper_as_hand(self.skill.shapes[HAND], self.settings)
        held = transform(invert(self.tool_when_seen), self.points_of(self.slave))
        if (reach := float(lengths(held).min())) > self.settings.max_grasp_distance:
            raise KvilError(f"the {self.slave} is {reach:.2f} m from the tool, so it is not in the gripper")
        return held


def dry_run(goal: Admitted) -> Plan:
    """A plan for a slave that is in the gripper, or a `KvilError` with the first objection to it."""
    skill, slave, settings = goal.skill, goal.slave, goal.settings
    masters = {name: goal.points_of(name) for name in skill.masters_of(slave)}
    plan = make_plan(skill, slave, masters, goal.held(), goal.tool, settings, goal.speed_scale, goal.repeats)
    if found := objections(skill, plan, settings):
        raise KvilError(found[0])
    return plan
