"""The dry run of a whole task: each step in turn on an ideal arm, and how every object moves in it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kvil_ros.control.plan import STEP, Plan
from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.patches import gap_between
from kvil_ros.geometry.rigid import interpolate, invert, pose_from, transform
from kvil_ros.planning.coordination import common_clock, time_map
from kvil_ros.planning.remaining import Objects, is_done, stages_left
from kvil_ros.planning.skill_motion import SAMPLE_STEPS, make_plan
from kvil_ros.skill.model import Skill, Stage, Step

_RESTS_ON = 0.012  # metres between a rider and what carries it


@dataclass(frozen=True, eq=False)
class StepMotion:
    """What one hand does in a step, or two at once.

    Attributes:
        plans: One for each hand, by its step.
        time: (T,) seconds from 0.
        plan_times: For each of those steps, (T,) seconds on its plan's own clock.
        displacements: For each object that moves, the (T, 4, 4) transforms from where the step finds it.
    """

    plans: dict[Step, Plan]
    time: np.ndarray
    plan_times: dict[Step, np.ndarray]
    displacements: dict[str, np.ndarray]


def plan_in_scene(
    skill: Skill,
    slave: str,
    objects: Objects,
    settings: ControlSettings,
    repeats: int = 0,
    home: np.ndarray | None = None,
) -> Plan:
    """The motion of one object with no arm, for a tool that sits in its middle and has the scene's axes.

    Args:
        slave: The name of the object that is moved.
        objects: By name, each object's whole (P, 3) points.
        repeats: The laps of a repeated motion, or 0 for as many as were shown.
        home: (4, 4). A way back ends where the slave began, moved by this transform.
    """
    centre = objects[slave].mean(0)
    tool, held = pose_from(None, centre), objects[slave] - centre
    return make_plan(skill, slave, objects, held, tool, settings, 1.0, repeats, None if home is None else home @ tool)


def _displacements(plan: Plan, time: np.ndarray) -> np.ndarray:
    """The (T, 4, 4) transforms by which a plan has moved its object, at (T,) seconds."""
    return interpolate(plan.time, plan.poses, time) @ invert(plan.poses[0])


class TaskMotion:
    """Iterate over it to run a skill's steps. Those that the scene shows to be done already are skipped.

    Args:
        skill: To be run.
        objects: Whole (P, 3) points for each of the skill's shapes. Riders may be among them, with NaN points.
        settings: The controller's.
        repeats: The laps of each repeated motion, or 0 for as many as were shown.

    Attributes:
        skipped: The steps that have been skipped so far.
    """

    def __init__(self, skill: Skill, objects: Objects, settings: ControlSettings, repeats: int = 0) -> None:
        self._skill, self._objects, self._settings, self._repeats = skill, dict(objects), settings, repeats
        self.skipped: list[Step] = []

    def __iter__(self) -> Iterator[StepMotion]:
        """Plan each step that is not done yet, in the scene that the steps before it leave."""
        skill, objects, tolerance = self._skill, self._objects, self._settings.max_residual
        if is_done(skill, objects, tolerance):
            self.skipped += skill.sequence
            return
        for step in (step for step in skill.sequence if step.meetings is None):
            if (follower := skill.follower_of(step)) is not None:
                motion = self._two_hands(step, follower)
            elif stages := stages_left(skill, step, objects, tolerance):
                plan = self._plan(step.slave, stages, objects)
                displacements = {step.slave: _displacements(plan, plan.time)}
                motion = StepMotion({step: plan}, plan.time, {step: plan.time}, displacements)
            else:
                self.skipped.append(step)
                continue
            motion.displacements.update(dict.fromkeys(self._riders(step.slave), motion.displacements[step.slave]))
            for name, displacement in motion.displacements.items():
                objects[name] = transform(displacement[-1], objects[name])
            yield motion

    def _plan(self, slave: str, stages: list[Stage], objects: Objects, home: np.ndarray | None = None) -> Plan:
        """The plan for those `stages` of one object, among the `objects` as they now are."""
        return plan_in_scene(
            self._skill.with_stages(slave, stages), slave, objects, self._settings, self._repeats, home
        )

    def _riders(self, slave: str) -> list[str]:
        """The objects that lay in or on `slave` at any time in the demonstrations, and do so now."""
        objects, steps = self._objects, [step for step in self._skill.sequence if step.slave == slave]
        known = [name for name in objects if any(name in step.riders for step in steps)]
        return [name for name in known if gap_between(objects[slave], objects[name]) < _RESTS_ON]

    def _two_hands(self, leader: Step, follower: Step) -> StepMotion:
        """The follower is planned for the leader as it is when they meet, and goes with it until they part."""
        assert follower.meetings is not None
        leading, following = self._skill.stages_of(leader), self._skill.stages_of(follower)
        both = np.intersect1d(leading[0].shown[:, 0], following[0].shown[:, 0])
        meeting = follower.meetings[both.astype(int)].mean(0)
        first = self._plan(leader.slave, leading, self._objects)
        first_map = time_map(first, leading, both)
        met, parted = _displacements(first, first_map.at(meeting))
        scene = self._objects | {leader.slave: transform(met, self._objects[leader.slave])}
        second = self._plan(follower.slave, following, scene, home=met @ invert(parted))
        second_map = time_map(second, following, both)

        clock = common_clock([first_map, second_map])
        time = np.linspace(0, clock.own[-1], 2 + int(clock.own[-1] / (STEP * SAMPLE_STEPS)))
        shown = clock.shown_at(time)
        carried = _displacements(first, first_map.at(shown.clip(*meeting))) @ invert(met)
        displacements = {
            leader.slave: _displacements(first, first_map.at(shown)),
            follower.slave: carried @ _displacements(second, second_map.at(shown)),
        }
        plan_times = {leader: first_map.at(shown), follower: second_map.at(shown)}
        return StepMotion({leader: first, follower: second}, time, plan_times, displacements)
