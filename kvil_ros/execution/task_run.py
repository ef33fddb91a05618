"""One goal from its first segment to its verdict: check each segment's conditions, run it, and mend its faults."""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from kvil_ros.control.scene import Observation
from kvil_ros.documents.surroundings import Surroundings
from kvil_ros.execution.context import Context
from kvil_ros.execution.loads import check_lift
from kvil_ros.execution.looking import look_at_result, look_at_set_down, require_in_place
from kvil_ros.execution.motion import MotionRun
from kvil_ros.execution.resuming import replan_in_gripper
from kvil_ros.execution.seating import seat
from kvil_ros.execution.senses import displacement
from kvil_ros.execution.steps import FaultError, Remedy, Steps, sleep, wait_for
from kvil_ros.execution.trail import TrailRecorder
from kvil_ros.execution.verification import Verdict
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.planning.joints import joint_of
from kvil_ros.planning.paths import LIFTING, UP, shifted
from kvil_ros.planning.retracing import retracing, way_out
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

if TYPE_CHECKING:
    from kvil_ros.execution.replanning import Replanner

_BRAKING = 0.3  # seconds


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
        self._let_go: str | None = None  # the last object that this run has released
        self._approach = self._state.trail  # kept while the fingers close, in case that they miss
        self.verdict, self.progress = Verdict("recovered", "the gripper is empty and open"), 0.0
        if context.home is not None:
            self.verdict = Verdict("done", "the arm is at home")
        self._adopt(plan)

    def observe(self, observation: Observation) -> None:
        """Hand an observation to the monitors."""
        if self._context.goal is not None and observation.model_id != self._context.goal.seen.model_id:
            return
        if self._motion is not None:
            self._motion.observe(observation)
        elif self._context.target is not None:
            self._context.target.see(observation)

    def survey(self, seen: Surroundings) -> None:
        """Hand a depth image to the monitors."""
        if self._motion is not None:
            self._motion.survey(seen)
        elif self._context.target is not None:
            self._context.target.survey(seen)

    def _adopt(self, plan: TaskPlan) -> None:
        """Take over a new plan's map, collision checker, load and side of the target."""
        self._context.cell = plan.cell or self._context.cell
        self._state.scene, self._state.held = plan.scene or self._state.scene, plan.held or self._state.held
        self._later = plan.seconds
        if plan.option is not None:
            self._state.turn = plan.option.variant.turn
            self._state.avoided = next((path.avoided for path in plan.option.paths if path.bears), self._state.avoided)

    def run(self, resumes: bool) -> Steps:
        """Until the last segment is over. With `resumes`, the arm first goes back to a safe pose."""
        while self._controller.checking_driver:
            yield
        self._compensate()
        if resumes:
            yield from self._back_off(then_goes_on=True)
        while self._segments:
            try:
                yield from self._run(self._segments.pop(0))
            except FaultError as fault:
                yield from self._mend(fault)
        if self._context.goal is None and self._let_go is not None:
            self.verdict = yield from look_at_set_down(self._context, self._let_go, self._state.released)

    def _run(self, segment: Segment) -> Steps:
        """Check a segment's precondition, run it, and check its postcondition. Any of the three may raise a fault."""
        context = self._context
        context.phase = segment.phase or context.phase
        if segment.precondition is Condition.TARGET_IN_PLACE:
            yield from require_in_place(context, segment.target)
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
        elif segment.postcondition is Condition.SEATED and isinstance(segment, Motion):
            yield from seat(context, segment, self._move)
        elif segment.postcondition is Condition.GOAL_MET:
            yield from self._require_goal_met()

    def _move(self, motion: Motion) -> Steps:
        """Run a motion under its monitors, and keep `progress` up to date."""
        before, seconds = self.progress, float(motion.plan.time[-1])
        left = (
            seconds + self._later + sum(float(one.plan.time[-1]) for one in self._segments if isinstance(one, Motion))
        )
        goes_on = not motion.retraces or any(isinstance(one, Verify) for one in self._segments)
        self._motion = MotionRun(self._context, motion)
        try:
            for _ in self._motion.run():
                if goes_on:
                    self.progress = before + (1 - before) * self._controller.progress * seconds / max(left, 1e-9)
                yield
            self._lifting_forces = self._motion.lifting_forces
        finally:
            self._motion = None

    def _grip(self, grip: Grip) -> Steps:
        """Close the fingers. The load counts as held from the start, since a stop does not stop the fingers."""
        state, detector = self._state, self._controller.contact_detector
        self._tare = detector.vertical_force() if detector is not None and detector.has_sensor else 0.0
        self._approach, state.held, self._context.target = state.trail, grip.held, None
        state.released = []
        self._begin_trail()
        self._context.remember()
        yield from self._context.gripper.close(grip.held.width, self._settings.grip_force)
        self._begin_trail()

    def _begin_trail(self) -> None:
        """Begin the record of the tool's poses where the load will be lifted to. Going back then lifts it."""
        self._state.trail = trail = TrailRecorder(shifted(self._controller.tool, LIFTING * UP)[None])
        trail.is_engaged, trail.pressed = self._state.held is not None and self._state.held.pulled_to is None, UP

    def _require_gripped(self) -> None:
        """Raise a fault if the fingers have closed on nothing, and else note the width of what they hold."""
        state, gripper = self._state, self._context.gripper
        if gripper.is_empty:
            state.held, state.trail = None, self._approach
            raise FaultError("missed_grasp", "the fingers have closed on nothing", Remedy.RETRY)
        assert state.held is not None
        state.held = replace(state.held, width=gripper.width)
        self._context.remember()

    def _compensate(self) -> None:
        """Have the controller feed the load's weight forward."""
        held = self._state.held
        if held is not None and held.opening:
            self._controller.compensate(held.weight, held.in_tool.mean(0))

    def _release(self, release: Release) -> Steps:
        """Note where the load is left, and open the fingers."""
        state, tool = self._state, self._controller.tool
        assert state.held is not None and state.scene is not None
        points = transform(invert(state.scene.correction) @ tool, state.held.in_tool)
        state.released = [points, state.held.points + state.held.offset]
        self._let_go = state.held.name
        if release.target:
            state.left = points
        state.held, self._sets_down = None, self._context.goal is None
        state.trail = TrailRecorder(shifted(release.retreat, tool[:3, 3] - release.retreat[0, :3, 3])[::-1])
        self._controller.compensate(0.0)
        self._context.remember()
        yield from self._context.gripper.move(release.width)

    def _replan(self, segment: Replan) -> Steps:
        """Plan from where the arm is, and put the new segments before the rest, or in their place."""
        if self._replanner is None:
            plan = yield from replan_in_gripper(self._context, segment)
        else:
            plan = yield from self._replanner.replan(segment, self._sets_down or self._context.is_finished)
        self._adopt(plan)
        self._segments = plan.segments + ([] if segment.rest in (Rest.TASK, Rest.CORRECTION) else self._segments)

    def _require_goal_met(self) -> Steps:
        """Verify the result with the camera, and set the `verdict`.

        If the camera cannot tell, the arm steps back and looks again. What has visibly failed raises a fault, to be
        retried.
        """
        context, state, settings = self._context, self._state, self._settings
        verdict = yield from look_at_result(context, settings.perception_timeout)
        is_beyond_help = state.doubts or any(act.monitor.has_moved for act in state.acts)
        if verdict.cause == "unverified" and self._replanner is not None and not is_beyond_help:
            context.note("check", verdict.message)
            with suppress(FaultError):  # then it looks from where it is
                if context.gripper.is_empty:
                    self._adopt(plan := (yield from self._replanner.stepping_back()))
                    for segment in plan.segments:
                        yield from self._run(segment)
            self._controller.pause()
            verdict = yield from look_at_result(context, settings.patience)
        self.verdict = verdict
        cannot_be_redone = context.is_finished and not context.shows_result(state.reached)
        if verdict.cause in ("missed", "missed_grasp") and not cannot_be_redone and self._may_retry:
            if verdict.cause == "missed_grasp":  # the camera has shown the fingers empty
                context.gripper.is_known_empty()
            state.left, state.reached = None, state.reached - context.is_finished
            raise FaultError(verdict.cause, verdict.message, Remedy.RETRY)

    @property
    def _may_retry(self) -> bool:
        return self._replanner is not None and self._retries < self._settings.retries

    def _explained(self, fault: FaultError) -> Generator[None, None, FaultError]:
        """Look for the reason of a contact, or of a missing one, and return the fault with its remedy.

        If the camera shows that the target has moved or the load has slipped, it may be retried. Any other stops the
        arm.
        """
        target, since = self._context.target, self._controller.now + _BRAKING
        if fault.cause not in ("contact", "no_contact") or target is None or self._replanner is None:
            return fault
        patience = self._settings.perception_timeout
        yield from wait_for(self._controller, lambda: target.has_moved or target.confirmed_at > since, patience)
        if target.has_moved or target.is_gone:
            return FaultError(fault.cause, f"the {target.name} has been moved: {fault.message}", Remedy.RETRY)
        state, held = self._state, self._state.held
        if held and state.scene and (points := self._context.points_of(held.name, since)) is not None:
            expected = transform(invert(state.scene.correction) @ self._controller.tool, held.in_tool)
            if displacement(expected, points) > self._settings.max_residual and not state.has_slipped:
                state.has_slipped = True
                return FaultError(fault.cause, f"the {held.name} has slipped: {fault.message}", Remedy.RETRY)
        return fault

    def _mend(self, fault: FaultError) -> Steps:
        """Apply a fault's remedy. Raises it if that is none, or if the retries are spent."""
        context = self._context
        self._controller.pause()
        fault = yield from self._explained(fault)
        context.note("fault", fault.message)
        context.target, remedy = None, self._remedy(fault)
        if remedy is Remedy.NONE:
            raise fault
        yield from sleep(self._controller, _BRAKING)
        self._sets_down |= remedy in (Remedy.SET_DOWN, Remedy.REGRASP)
        if remedy in (Remedy.RETRY, Remedy.REGRASP) and self._may_retry:
            self._retries += 1
            context.note("retry", f"retry {self._retries} of {self._settings.retries}")
            yield from self._back_off(then_goes_on=True)
            return
        with suppress(FaultError):  # the first cause is the one to report
            yield from self._back_off(then_goes_on=False)
            while self._segments:
                yield from self._run(self._segments.pop(0))
        raise fault

    def _remedy(self, fault: FaultError) -> Remedy:
        """The fault's own remedy if the arm can apply it, and else a lesser one. A load that is gone is forgotten."""
        context, state, held = self._context, self._state, self._state.held
        if context.goal is not None and joint_of(context.goal) and (held is not None or context.keeps_gripper):
            return Remedy.NONE  # any way back would be a stiff one along the joint
        is_lost = fault.cause in ("dropped", "missed_grasp") and not context.gripper.holds
        if self._replanner is None:  # without a map, it only gets out of its target and rights its load
            return fault.remedy if state.trail.is_engaged and not is_lost else Remedy.NONE
        if not is_lost or held is None or fault.remedy is Remedy.NONE:
            return fault.remedy
        self._controller.compensate(0.0)
        state.held, self._sets_down = None, context.goal is None
        context.remember()
        if not held.opening and held.pulled_to is None:  # what was put into the gripper by hand is not taken again
            return Remedy.NONE
        context.gripper.is_known_empty()
        if state.is_acting or context.is_finished:
            state.doubts.append(f"the {held.name} was dropped after the arm had begun to work with it")
        return Remedy.BACK_OFF if context.is_finished else fault.remedy

    def _back_off(self, then_goes_on: bool) -> Steps:
        """Get out of the target with the load upright, and replace all segments by the rest of the way back.

        With `then_goes_on`, the task is planned again after that.
        """
        context, held, self._segments = self._context, self._state.held, []
        path = way_out(self._state.trail.trail(), self._controller.tool)
        for motion in (yield from context.work(partial(retracing, path, context.builder))):
            yield from self._move(motion)
        carries = context.keeps_gripper or (held is not None and held.pulled_to is None)
        if carries and (then_goes_on or self._replanner is not None):
            self._segments.append(Replan(rest=Rest.RETURN))
        if held is not None and held.opening and self._sets_down:
            self._segments.append(Replan(rest=Rest.SETTING_DOWN))
        elif held is None and then_goes_on and context.gripper.is_empty:
            self._segments.append(MoveFingers(width=self._settings.gripper_opening))
        if then_goes_on and context.goal is not None:
            self._segments.append(Replan(rest=Rest.TASK))
        elif then_goes_on and context.home is not None:
            self._segments.append(Replan(rest=Rest.HOME))
