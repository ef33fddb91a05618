"""Look, and plan again from wherever the arm is. The same steps follow a lift, a disturbance and a stop."""

import math
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from kvil_ros.control.scene import Observation
from kvil_ros.documents.tracks import HAND
from kvil_ros.execution.context import Context
from kvil_ros.execution.monitors import has_risen
from kvil_ros.execution.senses import displacement
from kvil_ros.execution.steps import FaultError, Remedy, Steps, sleep, wait_for
from kvil_ros.execution.verification import FALLEN, tilt_between
from kvil_ros.geometry.fit import fit_pose, lengths
from kvil_ros.geometry.rigid import invert, transform, unit
from kvil_ros.planning.admission import Admitted, objects_of
from kvil_ros.planning.collision.jaws import Jaws
from kvil_ros.planning.collision.visibility import hides
from kvil_ros.planning.joints import joint_of
from kvil_ros.planning.options import AS_SHOWN
from kvil_ros.planning.paths import CAREFUL, CARRY, PathSegment, spaced
from kvil_ros.planning.planner import TaskPlanner
from kvil_ros.planning.recovery import RecoveryPlanner
from kvil_ros.planning.segments import Monitor, Motion, MoveFingers, MoveRole, Replan, Rest, Segment, TaskPlan, Verify
from kvil_ros.planning.situation import ASSUMED_WEIGHT, Held, Situation
from kvil_ros.planning.skill_motion import whole_object

Planning = Generator[None, None, TaskPlan]

_BETWEEN_TRIES = 1.5  # seconds
_MOST_LIFTS = 3
_AT_THE_FINGERS = 0.03  # metres by which a load that is held may seem to have moved there


class Replanner:
    """Runs the `Replan` segments of one goal, for an arm with a gripper. `plan` is the last that it has made."""

    def __init__(self, context: Context, plan: TaskPlan) -> None:
        assert context.links is not None
        self._context, self._links, self.plan = context, context.links, plan
        self._controller, self._state, self._settings = context.controller, context.state, context.controller.settings
        self._variant, self._lifts = plan.option.variant if plan.option else AS_SHOWN, 1
        self._has_stepped_back = False

    def replan(self, segment: Replan, sets_down: bool) -> Planning:
        """Plan the segments that take the place of a `Replan` segment.

        With `sets_down`, a way back ends above a free support for the load.
        """
        if segment.rest is Rest.CORRECTION:
            self.plan = yield from self._correction()
        elif segment.rest is Rest.RETURN:
            yield from self.measure(self._controller.now)  # a load that has sagged would hit the table on the way back
            self.plan = yield from self._patiently(lambda now: self._recovery(now).returning(sets_down))
        elif segment.rest is Rest.HOME and (home := self._context.home) is not None:
            self.plan = yield from self._patiently(lambda now: self._recovery(now).stepping_back(home))
        elif segment.rest is Rest.SETTING_DOWN:
            yield from self.measure(self._controller.now)
            self.plan = yield from self._patiently(lambda now: self._recovery(now).setting_down(), tries_again=False)
        else:
            self.plan = yield from self._task()
        self._variant = self.plan.option.variant if self.plan.option else self._variant
        return self.plan

    def stepping_back(self) -> Planning:
        """Plan the way to where the arm was when the camera saw the objects."""
        return self._patiently(lambda now: self._recovery(now).stepping_back(self._state.start), tries_again=False)

    def _recovery(self, now: Situation) -> RecoveryPlanner:
        return RecoveryPlanner(self._links, self._settings, now, self._context.builder.speed_scale)

    def _patiently(
        self, plan: Callable[[Situation], TaskPlan], tries_again: bool = True, since: float = 0.0
    ) -> Planning:
        """Wait for a new depth image, and call a planner with it on the worker thread.

        Args:
            plan: Makes the plan from a situation.
            tries_again: Whether to keep trying for `patience` seconds. What is in the way may leave.
            since: The time after which the image must have been taken, or 0 for now.
        """
        context, controller = self._context, self._controller
        deadline = controller.now + self._settings.patience * tries_again
        while True:
            since = since or controller.now
            yield from wait_for(
                controller, partial(context.senses.surveyed_since, since), self._settings.perception_timeout
            )
            try:
                return (yield from context.work(partial(plan, context.situation(since))))
            except FaultError as fault:
                if fault.cause != "no_way" or controller.now > deadline:
                    raise
            yield from sleep(controller, _BETWEEN_TRIES)
            since = 0.0

    def _goal(self) -> Admitted:
        """What is left of the goal, with the objects where they were last seen."""
        goal, state, tool = self._context.goal, self._state, self._controller.tool
        assert goal is not None
        seen = Observation(self._controller.now, dict(state.points), {}, goal.seen.model_id)
        return replace(goal.remaining(state.reached, state.laps), seen=seen, tool=tool, tool_when_seen=tool)

    def _correction(self) -> Planning:
        """Plan the same grasp again, now that the camera sees the gripper hover before the object."""
        goal, before, weight = self._goal(), self.plan, self._state.weight
        try:
            return (
                yield from self._patiently(
                    lambda now: TaskPlanner(self._links, goal, now, True).correction(before, weight), tries_again=False
                )
            )
        except FaultError as fault:  # something has entered the cell, so another grasp may do
            raise FaultError(fault.cause, fault.message, Remedy.RETRY) from fault

    def _look_for(self, names: list[str], since: float) -> Steps:
        """Wait until an image from after the time `since` shows each object at rest, and note where. Or raise a fault.

        One that has been moved must be seen with confidence.
        """
        context, state, settings = self._context, self._state, self._settings

        def missing() -> list[str]:
            found = {name: context.points_of(name, since) for name in names}
            for name in [name for name in names if found[name] is None]:
                points = context.points_of(name, since, is_sure=False)
                if points is not None and displacement(state.points[name], points) < settings.max_residual:
                    found[name] = state.points[name]
            at_rest = {
                name: points for name, points in found.items() if points is not None and context.senses.is_still(name)
            }
            state.points |= at_rest if len(at_rest) == len(names) else {}
            return [name for name in names if name not in at_rest]

        def is_over() -> bool:
            return not missing() and context.senses.surveyed_since(since) is not None

        if not (yield from wait_for(self._controller, is_over, settings.perception_timeout + settings.patience)):
            what = f"the {lost[0]} is not seen" if (lost := missing()) else "no surroundings from perception"
            raise FaultError("lost_perception", what)

    def measure(self, since: float) -> Steps:
        """Measure how the load sits in the gripper. If no image after `since` shows it there, it sits as it did."""
        context, held = self._context, self._state.held
        if held is None or (yield from context.wait_for_points(held.name, since)) is None:
            return
        assert context.senses.observation is not None
        points, tool = context.corrected(context.senses.observation).points[held.name], self._controller.tool
        self._state.held = (yield from context.work(partial(self._as_it_sits, held, points, tool))) or held

    def _as_it_sits(self, held: Held, points: np.ndarray, tool: np.ndarray) -> Held | None:
        """The load with its pose in the gripper fitted anew, or None if the observation cannot be right.

        A track is taken to be perception's error if it lies inside the gripper, or if it has left the fingers or risen
        with no other sign of a slip.

        Args:
            held: The load as it was thought to sit.
            points: (P, 3), where it is seen now, in the base frame.
            tool: (4, 4), the tool's pose now.
        """
        if (goal := self._context.goal) is not None:
            points = whole_object(goal.skill, held.name, points)
        elif not np.isfinite(points).all():
            return None
        index = lengths(held.in_tool - (0, 0, self._settings.gripper_reach)).argmin()
        fingers = transform(tool, held.in_tool[index])
        gap = lengths(points - fingers).min() if self._state.has_slipped else math.dist(points[index], fingers)
        if gap > _AT_THE_FINGERS or Jaws(self._settings).is_penetrated(tool, points):
            return None
        was_measured = goal is None or self._lifts > 1  # before that, the closing fingers may have tilted it upwards
        if was_measured and not self._state.has_slipped and has_risen(transform(tool, held.in_tool), points):
            return None
        move = fit_pose(held.points, points)
        if displacement(transform(move, held.points), points) > _AT_THE_FINGERS:
            return None  # after a restart, they may be the points of another object model
        return replace(held, points=transform(invert(move), points), grasped=invert(move) @ tool)

    def _given(self, *segments: Segment) -> TaskPlan:
        """A plan of segments that need no collision check."""
        return TaskPlan(list(segments), self._controller.tool, scene=self._state.scene, held=self._state.held)

    def _task(self) -> Planning:
        """Plan all that is left of the task, by whether the gripper holds something and the goals are done."""
        context, state, held = self._context, self._state, self._state.held
        assert context.goal is not None
        if held is not None and held.pulled_to is not None:
            return self._given(self._pull(held.pulled_to), Verify())
        if context.is_finished or state.left is not None:
            if held is not None and held.opening and context.goal.skill.grip_of(held.name).lets_go:
                return self._given(Replan(rest=Rest.SETTING_DOWN, monitors=Monitor.LOAD), Verify())
            opening = [MoveFingers(width=self._settings.gripper_opening)] if context.gripper.is_empty else []
            return self._given(*opening, Verify())
        if held is not None or context.keeps_gripper:
            return (yield from self._carrying())
        return (yield from self._taking())

    def _pull(self, end: np.ndarray) -> Motion:
        """The rest of a pinch's pull, straight to the tool's (4, 4) pose `end`."""
        tool = self._controller.tool
        direction = unit(end[:3, 3] - tool[:3, 3])
        path = PathSegment(CARRY, spaced(np.array([tool, end])), speed=2 * CAREFUL, strained=direction)
        plan = self._context.builder.plan([path])
        return Motion(plan=plan, roles=[MoveRole(CARRY)], monitors=Monitor.LOAD)

    def _taking(self) -> Planning:
        """Find the objects again, stepping back once if the arm hides them, and plan the task from its grasp on."""
        context, state, since = self._context, self._state, self._controller.now
        goal = self._goal()
        names = objects_of(goal.skill, goal.slave)
        is_hidden = False
        for name in names:
            is_hidden = is_hidden or (yield from context.wait_for_points(name, since)) is None
        if is_hidden and not self._has_stepped_back:
            self._has_stepped_back = True  # the arm itself may hide them
            with suppress(FaultError):
                away = yield from self.stepping_back()
                return replace(away, segments=[*away.segments, Replan(rest=Rest.TASK)])
        yield from self._look_for(names, since)
        is_loose = goal.slave != HAND and joint_of(goal) is None
        if is_loose and tilt_between(state.first[goal.slave], state.points[goal.slave]) > FALLEN:
            raise FaultError("dropped", f"the {goal.slave} has fallen over")
        goal, weight = self._goal(), state.weight
        self._lifts, self._has_stepped_back = 1, False

        def plan(now: Situation) -> TaskPlan:
            return TaskPlanner(self._links, goal, now, True).approach(weight)

        try:
            return (yield from self._patiently(plan, tries_again=weight == ASSUMED_WEIGHT, since=since))
        except FaultError as fault:
            if weight == ASSUMED_WEIGHT or fault.cause != "no_way":
                raise
            raise FaultError("too_heavy", f"no grasp that could hold the {goal.slave} will do: {fault}") from fault

    def _hides(self, name: str, now: Situation) -> bool:
        """Whether the robot is between the camera and where an object was. The way there then uncovers that place."""
        cell, grasped = self._context.cell, now.held.grasped if now.held else None
        return cell is not None and hides(cell, name, self._links.frames_at(now.angles), grasped)

    def _carrying(self) -> Planning:
        """Find the targets again, measure the load, and plan the skill's motion.

        A sagging load is first lifted more.
        """
        state, since, goal = self._state, self._controller.now, self._goal()
        in_view = []
        for name in goal.skill.masters_of(goal.slave):
            is_seen = (yield from self._context.wait_for_points(name, since)) is not None
            if is_seen or not (yield from self._context.work(partial(self._hides, name, self._context.situation()))):
                in_view.append(name)
        yield from self._look_for(in_view, since)
        yield from self.measure(since)
        goal, variant, may_lift = self._goal(), self._variant, self._lifts < _MOST_LIFTS and state.held is not None
        self._lifts += 1

        def plan(now: Situation) -> TaskPlan:
            planner = TaskPlanner(self._links, goal, now, True)
            return (planner.further_lift() if may_lift else None) or planner.carrying(variant)

        return (yield from self._patiently(plan, since=since))
