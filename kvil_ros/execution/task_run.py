"""One goal from its first segment to its verdict: check each segment's conditions, run it, and mend its faults."""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from kvil_ros.control.scene import Observation
from kvil_ros.execution import verification
from kvil_ros.execution.context import Context
from kvil_ros.execution.loads import check_lift
from kvil_ros.execution.monitors import TargetMonitor
from kvil_ros.execution.motion import MotionRun
from kvil_ros.execution.steps import FaultError, Remedy, Steps, sleep, wait_for
from kvil_ros.execution.trail import TrailRecorder
from kvil_ros.execution.verification import Verdict
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.planning.in_gripper import plan_in_gripper
from kvil_ros.planning.motions import MotionBuilder
from kvil_ros.planning.paths import LIFTING, UP, shifted
from kvil_ros.planning.retracing import retracing, way_back, way_out
from kvil_ros.planning.segments import (
    Condition,
    Grip,
    Motion,
    MoveFingers,
    Release,
    Replan,
    Rest,
    Segment,
    TaskPlan,
    Verify,
)
from kvil_ros.surroundings import Surroundings
from kvil_ros.tracks import HAND

if TYPE_CHECKING:
    from kvil_ros.execution.replanning import Replanner

_BRAKING = 0.3  # seconds
_A_GLANCE = 0.7  # seconds in which a target that is in view is seen to be in place, or not


class TaskRun:
    """`run` yields once for each update of the executor.

    Attributes:
        verdict: How the goal ends, unless a fault does that.
        progress: From 0 to 1. It never falls, although a retry adds work.
    """

    def __init__(self, context: Context, plan: TaskPlan) -> None:
        self._context, self._controller, self._state = context, context.controller, context.state
        self._settings, self._segments, self._later = context.controller.settings, list(plan.segments), 0.0
        self._motion: MotionRun | None = None
        self._replanner: Replanner | None = None
        if context.links is not None:
            from kvil_ros.execution import replanning  # an arm without a gripper has neither Pinocchio nor OMPL

            self._replanner = replanning.Replanner(context, plan)
        self._retries, self._sets_down, self._tare = 0, context.goal is None, 0.0
        self._lifting_forces: list[float] = []
        self.verdict, self.progress = Verdict("recovered", "the gripper is empty and open"), 0.0
        self._adopt(plan)

    def observe(self, sight: Observation) -> None:
        """Hand an observation to the monitors."""
        if self._context.goal is not None and sight.model_id != self._context.goal.seen.model_id:
            return
        if self._motion is not None:
            self._motion.observe(sight)
        elif self._context.target is not None:
            self._context.target.see(sight)

    def survey(self, seen: Surroundings) -> None:
        """And a depth image."""
        if self._motion is not None:
            self._motion.survey(seen)
        elif self._context.target is not None:
            self._context.target.survey(seen)

    def _adopt(self, plan: TaskPlan) -> None:
        context, state = self._context, self._state
        context.cell, state.scene, state.held = (
            plan.cell or context.cell,
            plan.scene or state.scene,
            plan.held or state.held,
        )
        self._later = plan.seconds

    def run(self, resumes: bool) -> Steps:
        """Until the last segment is over. With `resumes`, the arm first goes back to a safe pose."""
        while self._controller.proving:
            yield
        self._compensate()
        if resumes:
            yield from self._back_off(then_goes_on=True)
        while self._segments:
            try:
                yield from self._run(self._segments.pop(0))
            except FaultError as fault:
                yield from self._mend(fault)

    def _run(self, segment: Segment) -> Steps:
        context = self._context
        context.phase = segment.phase or context.phase
        if segment.precondition is Condition.TARGET_IN_PLACE:
            yield from self._require_in_place(segment.target)
        if isinstance(segment, Motion):
            yield from self._move(segment)
        elif isinstance(segment, MoveFingers):
            yield from context.gripper.move(segment.width)
        elif isinstance(segment, Grip):
            yield from self._grip(segment)
        elif isinstance(segment, Release):
            yield from self._release(segment)
        elif isinstance(segment, Replan):
            yield from self._replan(segment)
        if segment.postcondition is Condition.GRIPPED:
            self._require_gripped()
        elif segment.postcondition is Condition.LIFTED:
            yield from check_lift(context, self._lifting_forces, self._tare)
            self._compensate()
        elif segment.postcondition is Condition.GOAL_MET:
            yield from self._require_goal_met()

    def _move(self, motion: Motion) -> Steps:
        before, seconds = self.progress, float(motion.plan.time[-1])
        left = (
            seconds + self._later + sum(float(one.plan.time[-1]) for one in self._segments if isinstance(one, Motion))
        )
        self._motion = MotionRun(self._context, motion)
        try:
            for _ in self._motion.run():
                if not motion.retraces:
                    self.progress = before + (1 - before) * self._controller.progress * seconds / max(left, 1e-9)
                yield
            self._lifting_forces = self._motion.lifting_forces
        finally:
            self._motion = None

    def _grip(self, grip: Grip) -> Steps:
        """The load counts as held from the start, since a stop does not stop the fingers."""
        state, detector = self._state, self._controller.contact_detector
        self._tare = detector.vertical_force() if detector is not None and detector.has_sensor else 0.0
        self._approach, state.held = state.trail, grip.held
        self._begin_trail()
        self._context.remember()
        yield from self._context.gripper.close(grip.held.width, self._settings.grip_force)
        self._begin_trail()

    def _begin_trail(self) -> None:
        """At the pose to which the load is lifted. Going back then lifts it."""
        self._state.trail = trail = TrailRecorder(shifted(self._controller.tool, LIFTING * UP)[None])
        trail.is_engaged, trail.pressed = self._state.held is not None and self._state.held.pulled_to is None, UP

    def _require_gripped(self) -> None:
        state, gripper = self._state, self._context.gripper
        if gripper.is_empty:
            state.held, state.trail = None, self._approach
            raise FaultError("missed_grasp", "the fingers have closed on nothing", Remedy.RETRY)
        assert state.held is not None
        state.held = replace(state.held, width=gripper.width)
        self._context.remember()

    def _compensate(self) -> None:
        held = self._state.held
        if held is not None and held.opening:
            self._controller.compensate(held.weight, held.in_tool.mean(0))

    def _release(self, release: Release) -> Steps:
        state, tool = self._state, self._controller.tool
        assert state.held is not None and state.scene is not None
        if release.target:
            state.left = transform(invert(state.scene.correction) @ tool, state.held.in_tool)
        state.held = None
        state.trail = TrailRecorder(shifted(release.retreat, tool[:3, 3] - release.retreat[0, :3, 3])[::-1])
        self._controller.compensate(0.0)
        self._context.remember()
        yield from self._context.gripper.move(release.width)

    def _replan(self, segment: Replan) -> Steps:
        context = self._context
        if self._replanner is not None:
            plan = yield from self._replanner.replan(segment, self._sets_down or context.is_finished)
        elif segment.rest is Rest.RETURN:
            path = way_back(self._state.trail.trail(), self._controller.tool)
            plan = TaskPlan(list(retracing(path, self._builder)), self._controller.tool)
        else:
            plan = yield from self._plan_in_gripper()
        self._adopt(plan)
        self._segments = plan.segments + ([] if segment.rest in (Rest.TASK, Rest.CORRECTION) else self._segments)

    def _plan_in_gripper(self) -> Generator[None, None, TaskPlan]:
        """Of a task that is resumed without a gripper. The arm is back where it began."""
        context, state, since = self._context, self._state, self._controller.now
        assert context.goal is not None
        if context.is_finished:
            return TaskPlan([Verify()], self._controller.tool)
        goal, names = (
            context.goal.remaining(state.reached, state.laps),
            list(context.goal.skill.masters_of(context.goal.slave)),
        )
        names += [] if goal.slave == HAND else [goal.slave]

        def is_seen() -> bool:
            return all(context.points_of(name, since) is not None for name in names)

        if not (yield from wait_for(self._controller, is_seen, self._settings.perception_timeout)):
            raise FaultError("lost_perception", "perception is unsure of the objects")
        assert context.senses.sight is not None
        state.points, tool = dict(context.senses.sight.points), self._controller.tool
        goal = replace(goal, seen=context.senses.sight, tool=tool, tool_when_seen=tool)
        return (yield from context.work(partial(plan_in_gripper, goal)))

    def _require_in_place(self, name: str) -> Steps:
        """Look before what cannot be undone. A target that the arm itself hides passes, unless its place is empty."""
        context, settings, since = self._context, self._settings, self._controller.now
        if context.target is None or context.target.name != name:
            context.target = TargetMonitor(name, self._state.points[name], since, settings)
        target = context.target
        looked = partial(context.senses.surveyed_since, since)
        if not (yield from wait_for(self._controller, looked, settings.perception_timeout + settings.patience)):
            raise FaultError("lost_perception", "no surroundings from perception", Remedy.BACK_OFF)
        yield from wait_for(self._controller, lambda: target.confirmed_at > since or target.has_moved, _A_GLANCE)
        if target.has_moved or target.is_in_doubt:
            raise FaultError("no_way", f"the {name} has been moved", Remedy.RETRY)
        if target.is_gone:
            raise FaultError("lost_perception", f"the {name} is gone", Remedy.RETRY)
        context.note(
            "check", f"the {name} is in place" if target.confirmed_at > since else f"the {name} is hidden, and not gone"
        )

    def _look_at_result(self, patience: float) -> Generator[None, None, Verdict]:
        context, state, since, goal = self._context, self._state, self._controller.now, self._context.goal
        assert goal is not None
        state.note_act(None, since, self._settings)
        held, master = state.held, goal.skill.goal_of(goal.slave).master
        is_pinched = held is not None and held.pulled_to is not None
        stays = context.shows_result(goal.goal_count)
        names = [master] if stays else []
        names += [goal.slave] if held is None and context.carries is False and goal.slave != HAND else []

        def has_looked() -> bool:
            has_depth = context.links is None or context.senses.surveyed_since(since) is not None
            return has_depth and not any(act.is_open for act in state.acts)

        def sees_all() -> bool:
            return all(context.points_of(name, since, name == goal.slave) is not None for name in names)

        yield from wait_for(self._controller, has_looked, patience)
        yield from wait_for(self._controller, sees_all, patience if stays else _A_GLANCE)
        found = {name: context.points_of(name, since, name == goal.slave) for name in names}
        sight = Observation(since, {name: points for name, points in found.items() if points is not None}, {})
        view = (seen := context.senses.surveyed_since(since)) and seen.view
        to_seen = np.eye(4) if state.scene is None else invert(state.scene.correction)
        record = self._controller.records[-1]
        if held is not None and is_pinched:
            part = transform(to_seen @ self._controller.tool, held.in_tool)
            check = partial(verification.check_pinched, held.name, part, view)
        elif state.left is not None:
            check = partial(verification.check_left_at_goal, goal, state, sight, view)
        elif stays:
            keypoint = transform(to_seen, record["keypoints"][0])
            check = partial(verification.check_held_at_goal, goal, keypoint, found[master], bool(record["bears"]))
        else:
            check = partial(verification.check_put_back, goal, state.first.get(goal.slave), found.get(goal.slave))

        def judge() -> Verdict:
            verdict = check()
            return verification.check_acts(goal, state) or verdict if verdict.cause == "done" else verdict

        return (yield from context.work(judge))

    def _require_goal_met(self) -> Steps:
        context, state, settings = self._context, self._state, self._settings
        verdict = yield from self._look_at_result(settings.perception_timeout)
        is_settled = state.doubts or any(act.monitor.has_moved for act in state.acts)
        if verdict.cause == "unverified" and self._replanner is not None and not is_settled:
            context.note("check", verdict.message)
            if context.gripper.is_empty:
                with suppress(FaultError):  # then it looks from where it is
                    plan = yield from self._replanner.stepping_back()
                    self._adopt(plan)
                    yield from self._run(plan.segments[0])
                self._controller.pause()
            verdict = yield from self._look_at_result(settings.patience)
        self.verdict = verdict
        is_put_back = context.is_finished and not context.shows_result(state.reached)
        if verdict.cause in ("missed", "missed_grasp") and not is_put_back and self._may_retry:
            if verdict.cause == "missed_grasp":
                state.held = None
                context.gripper.is_known_empty()
            state.left, state.reached = None, min(state.reached, context.goal.goal_count - 1 if context.goal else 0)
            raise FaultError(verdict.cause, verdict.message, Remedy.RETRY)

    @property
    def _builder(self) -> MotionBuilder:
        return MotionBuilder(self._settings, self._context.goal.speed_scale if self._context.goal else 1.0)

    @property
    def _may_retry(self) -> bool:
        return self._replanner is not None and self._retries < self._settings.retries

    def _explained(self, fault: FaultError) -> Generator[None, None, FaultError]:
        """A contact, or the lack of one, may come from a target that was moved. Any other contact stops the arm."""
        target, since = self._context.target, self._controller.now
        if fault.cause not in ("contact", "no_contact") or target is None or self._replanner is None:
            return fault
        patience = self._settings.perception_timeout
        yield from wait_for(
            self._controller, lambda: target.has_moved or target.confirmed_at > since + _BRAKING, patience
        )
        if target.has_moved or target.is_gone:
            return FaultError(fault.cause, f"the {target.name} has been moved: {fault.message}", Remedy.RETRY)
        return fault

    def _mend(self, fault: FaultError) -> Steps:
        """Apply a fault's remedy. Raises it if that is none, or if the retries are spent."""
        context, state = self._context, self._state
        self._controller.pause()
        self._check_load(fault)
        fault = yield from self._explained(fault)
        context.note("fault", fault.message)
        if fault.remedy is Remedy.NONE or (self._replanner is None and not state.trail.is_engaged):
            raise fault
        if self._replanner is None and fault.cause == "dropped":
            raise fault
        yield from sleep(self._controller, _BRAKING)
        goes_on = fault.remedy in (Remedy.RETRY, Remedy.REGRASP) and self._may_retry
        self._sets_down = context.goal is None or fault.remedy in (Remedy.SET_DOWN, Remedy.REGRASP)
        if goes_on:
            self._retries += 1
            context.note("retry", f"retry {self._retries} of {self._settings.retries}")
            yield from self._back_off(then_goes_on=True)
            return
        with suppress(FaultError):  # the first cause is the one to report
            yield from self._back_off(then_goes_on=False)
            while self._segments:
                yield from self._run(self._segments.pop(0))
        raise fault

    def _check_load(self, fault: FaultError) -> None:
        """Forget a load that is gone. What was put into the gripper by hand is never taken again."""
        context, state = self._context, self._state
        if fault.cause not in ("dropped", "missed_grasp") or state.held is None or context.gripper.holds:
            return
        self._controller.compensate(0.0)
        is_ours, state.held = bool(state.held.opening or state.held.pulled_to is not None), None
        context.remember()
        if not is_ours or context.is_finished:
            fault.remedy = Remedy.NONE
            return
        context.gripper.is_known_empty()
        if any(act.ended == np.inf for act in state.acts):
            state.doubts.append("the load was dropped while the arm worked with it")

    def _back_off(self, then_goes_on: bool) -> Steps:
        """Out of the target, with the load upright. Then put before the other segments the rest of the way back."""
        context, state = self._context, self._state
        path = way_out(state.trail.trail(), self._controller.tool)
        for motion in (yield from context.work(partial(retracing, path, self._builder))):
            yield from self._move(motion)
        held, self._segments = state.held, []
        is_pinched = held is not None and held.pulled_to is not None
        if (
            (held is not None or context.keeps_gripper)
            and not is_pinched
            and (then_goes_on or context.links is not None)
        ):
            self._segments.append(Replan(rest=Rest.RETURN))
        if held is not None and held.opening and self._sets_down:
            self._segments.append(Replan(rest=Rest.SETTING_DOWN))
        elif held is None and then_goes_on and context.gripper.is_empty:
            self._segments.append(MoveFingers(width=self._settings.gripper_opening))
        if then_goes_on and context.goal is not None:
            self._segments.append(Replan(rest=Rest.TASK))
