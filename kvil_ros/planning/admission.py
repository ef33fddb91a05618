"""What a goal needs before the arm may move: a skill that suits, a sure sight of its objects, and a clean dry run."""

from dataclasses import dataclass

import numpy as np

from kvil_ros.control.plan import Plan
from kvil_ros.control.scene import Observation
from kvil_ros.control.settings import ControlSettings
from kvil_ros.errors import KvilError, NotReadyError, unknown
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.planning.checks import objections
from kvil_ros.planning.hand import gripper_as_hand
from kvil_ros.planning.skill_motion import check_laps, check_model, make_plan, whole_object
from kvil_ros.skill.model import Skill
from kvil_ros.tracks import HAND, HEADING_UNSURE


def held_object(skill: Skill, slave: str) -> str:
    """The name of the object in the gripper, which a goal need not give if the skill moves only one."""
    if skill.planar:
        raise KvilError("a 2-D skill cannot drive an arm")
    if not slave and len(skill.stages) > 1:
        raise KvilError(f"say which object the gripper holds: {', '.join(skill.stages)}")
    slave = slave or next(iter(skill.stages))
    if slave not in skill.stages:
        raise unknown("object", slave, skill.stages)
    return slave


def check_skill(skill: Skill, repeats: int, force: bool) -> None:
    """Refuse a skill that failed its own check, unless forced, or that has no laps to repeat."""
    check_laps(skill, repeats)
    if skill.doubts and not force:
        raise KvilError(f"it failed its own check; show the task again, or use --force. {skill.doubts[0]}")


def check_sight(skill: Skill, slave: str, seen: Observation, min_confidence: float) -> None:
    """Raise a `NotReadyError` unless perception is sure of every object that moving this slave needs."""
    check_model(skill, seen.model_id)
    for name in skill.masters_of(slave) + [slave] * (slave != HAND):
        if name not in seen.points:
            raise NotReadyError(f"perception does not see the {name}")
        if not seen.confidence[name] >= min_confidence:
            if seen.confidence[name] == HEADING_UNSURE:
                raise NotReadyError(f"perception cannot tell which way round the {name} is; turn it a little")
            raise NotReadyError(f"perception is unsure of the {name}: confidence {seen.confidence[name]:.2f}")


@dataclass(frozen=True, eq=False)
class Admitted:
    """A goal whose inputs are sound. The tool's (4, 4) poses in the base frame are now's, and the image's."""

    skill: Skill
    slave: str
    seen: Observation
    tool: np.ndarray
    tool_when_seen: np.ndarray
    settings: ControlSettings
    speed_scale: float
    repeats: int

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
    if found := objections(plan, settings):
        raise KvilError(found[0])
    return plan
