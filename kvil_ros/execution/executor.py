"""Run a task in a closed loop: admit a goal, plan it, and pass what the camera sees to the segment that is running.

Whatever stops the controller ends the goal, and nothing more is sent to the gripper. It opens only where it is known
to be empty, or after its load was felt to stand on something.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kvil_ros.common.errors import KvilError, NotReadyError
from kvil_ros.control.controller import Controller, Mode
from kvil_ros.control.scene import Observation, compile_following
from kvil_ros.documents.plan import Plan
from kvil_ros.documents.surroundings import Surroundings
from kvil_ros.documents.tracks import HAND, HEADING_UNSURE
from kvil_ros.execution import memory
from kvil_ros.execution.current_step import CurrentStep
from kvil_ros.execution.gripper import Fingers, Gripper
from kvil_ros.execution.senses import Senses
from kvil_ros.execution.sequencer import Job, Sequencer, Work
from kvil_ros.execution.steps import Event, FaultError, Steps
from kvil_ros.execution.task_state import TaskState, task_key
from kvil_ros.execution.trail import TrailRecorder
from kvil_ros.geometry.rigid import pose_from_quaternion
from kvil_ros.planning.admission import (
    Admitted,
    check_observed,
    check_skill,
    objects_of,
    parts_on_joints,
    steps_to_run,
    with_offset,
)
from kvil_ros.planning.export import exported
from kvil_ros.planning.in_gripper import plan_in_gripper
from kvil_ros.planning.joints import joint_of
from kvil_ros.planning.paths import pose_distances
from kvil_ros.planning.remaining import may_be_skipped
from kvil_ros.planning.segments import Replan, Rest, TaskPlan
from kvil_ros.planning.situation import ASSUMED_WEIGHT, Situation
from kvil_ros.planning.skill_motion import check_model
from kvil_ros.planning.turns import heading_is_free
from kvil_ros.skill.model import BACK, Skill

if TYPE_CHECKING:
    from kvil_ros.planning.collision.links import Links

logger = logging.getLogger(__name__)

_AHEAD = 0.25  # seconds by which an image's stamp may be ahead of the controller's clock
_AT_REST = 0.003  # metres that the arm may have moved since it was seen
_UNMOVED = 0.04  # metres, with turns counted in, within which an arm is still where it was stopped
_SURVEY_PERIOD = 1.0  # seconds that the surroundings may be older than other observations
_SENSOR_TIMEOUT = 0.1  # seconds
_MOST_EVENTS = 100


def _warn_of_failure(job: Future[None]) -> None:
    if error := job.exception():
        logger.warning("%s. What the gripper holds will not be known after a restart", error)


class TaskExecutor:
    """Call `update` some tens of times a second.

    Args:
        worker: The thread that plans on the way.
        knows_cell: Whether goals are planned round what the camera shows, and may touch. That needs `links`.
        fingers: Without them, the gripper cannot be driven.
        memory_file: In which what is held is remembered across a restart.

    Attributes:
        links: Whoever reads the URDF sets this, or else `links_problem`.
        events: Those that nobody has taken yet.
    """

    def __init__(
        self,
        controller: Controller,
        worker: Executor,
        knows_cell: bool = False,
        fingers: Fingers | None = None,
        memory_file: Path | None = None,
    ) -> None:
        self.links: Links | None = None
        self.links_problem, self.events = "no URDF has arrived", deque[Event](maxlen=_MOST_EVENTS)
        self._controller, self._worker, self._knows_cell = controller, worker, knows_cell
        self._gripper, self._senses, self._memory_file = Gripper(controller, fingers), Senses(), memory_file
        parts = controller, self._gripper, self._senses, worker, self.events, self._remember
        self._sequencer, self._stopped_at = Sequencer(*parts, self._recall()), np.eye(4)
        self._work: Work | None = None
        self._as_reported: Observation | None = None  # the newest, with perception's own confidences
        self._judging: tuple[CurrentStep, float, Future[CurrentStep]] | None = None  # with the time of its observation
        compile_following()

    def _recall(self) -> TaskState:
        """The load that the memory file says is held, or an empty state."""
        try:
            state = memory.recall(self._memory_file) if self._memory_file else None
        except KvilError as error:
            logger.warning("%s. What the gripper holds is not known", error)
            state = None
        return state or TaskState(TrailRecorder(np.eye(4)[None]))

    def _remember(self) -> None:
        """Have the worker write the load to the memory file, if the arm took it from a support."""
        if self._memory_file is not None:
            state = self._state
            held = state.held if state.held is not None and state.held.opening else None
            job = self._worker.submit(memory.remember, self._memory_file, held, state.scene, state.trail.trail())
            job.add_done_callback(_warn_of_failure)

    @property
    def _state(self) -> TaskState:
        return self._sequencer.state

    @property
    def progress(self) -> float:
        """The share of the goal that is done, from 0 to 1."""
        return self._sequencer.progress

    @property
    def phase(self) -> str:
        """One of `paths.PHASES`, or "" between goals."""
        return self._sequencer.running[0].phase if self._sequencer.running else ""

    def survey(self, surroundings: Surroundings) -> None:
        """Take what a depth image shows."""
        self._senses.surroundings = surroundings
        if self._sequencer.running is not None:
            self._sequencer.running[1].survey(surroundings)

    def observe(self, observation: Observation) -> None:
        """Take an observation of the objects."""
        self._as_reported, observation = observation, self._senses.trusting(observation)
        self._senses.observe(observation)
        if observation.time <= self._controller.now + _AHEAD:
            self._state.observe(observation)
            if self._sequencer.running is not None and self._controller.mode is Mode.MOVING:
                self._sequencer.running[1].observe(observation)

    def sensor_problem(self) -> str:
        """Why the force sensor cannot be trusted, or "" also if there is none."""
        detector = self._controller.contact_detector
        stale = detector and detector.has_sensor and abs(self._controller.now - detector.sensed_at) > _SENSOR_TIMEOUT
        return "the force sensor sends nothing fresh: check force_topic" if stale else ""

    def _check_ready(self) -> None:
        """Refuse unless the arm could move now. Also forget a load that has left the gripper since the last goal."""
        controller, state = self._controller, self._state
        if self._knows_cell and controller.driver.commands_positions:
            # With stiff gains it bounces off a table, and with soft ones it lags.
            advice = "use arm:=ur_position or arm:=position, torque control, or no gripper"
            raise KvilError(f"this driver commands positions, and cannot touch gently: {advice}")
        controller.check_ready()
        if problem := self.sensor_problem():
            raise NotReadyError(problem)
        if not self._knows_cell:
            return
        if self.links is None:
            raise NotReadyError(self.links_problem)
        self._gripper.require_ready()
        if state.held is not None and not self._gripper.still_holds(state.held.width):
            state.held = None
            self._remember()

    def _require_touch(self) -> None:
        """Refuse a stiff arm that has no force sensor."""
        detector = self._controller.contact_detector
        if self._controller.servo is not None and not (detector and detector.has_sensor):
            raise NotReadyError("this needs touch, and no force arrives: an arm that takes positions needs force_topic")

    def _is_where_it_stopped(self) -> bool:
        return bool(pose_distances(self._stopped_at[None], self._controller.tool)[0] < _UNMOVED)

    def _resumes(self, goal: Admitted) -> bool:
        """Whether the goal is for a task that was interrupted, and must not simply begin again from here."""
        state = self._state
        if state.key != task_key(goal) or joint_of(goal) is not None:  # a joint is taken as it stands
            return False
        if state.held is not None:
            return True
        if not self._is_where_it_stopped():
            return False
        if self._sequencer.keeps_gripper:  # a skill that ends at its goal does that from anywhere
            stages = goal.skill.stages[goal.slave]
            is_in_hand = not self._knows_cell or goal.slave == HAND
            return is_in_hand and bool(stages[-1].role == BACK or 0 < state.reached < goal.goal_count or state.laps)
        has_begun = state.reached or state.left is not None or state.trail.is_engaged or state.acts
        return bool(has_begun) and (self._gripper.is_empty or not self._gripper.is_driven)

    def planner(
        self,
        skill: Skill,
        slave: str = "",
        speed_scale: float = 1.0,
        repeats: int = 0,
        force: bool = False,
        offset: Sequence[float] = (0.0, 0.0, 0.0),
        seen_after: float = -math.inf,
    ) -> Callable[[], Job]:
        """Check a goal's inputs now, and return its dry run, which takes long enough to want another thread.

        Refuses with a `KvilError`, which is a `NotReadyError` if waiting may help.

        Args:
            slave: The one object to move, or "" for the whole task.
            speed_scale: The share of the usual speed, above 0 and at most 1.
            repeats: The laps of each repeated motion, or 0 for as many as were shown.
            force: Whether to run a skill that failed its own check.
            offset: (3,) metres in the target's level frame, by which the task is shifted.
            seen_after: Only images from after this time are used.
        """
        controller, settings, seen = self._controller, self._controller.settings, self._as_reported
        if not 0 < speed_scale <= 1:
            raise KvilError(f"the speed scale must be above 0 and at most 1, not {speed_scale:g}")
        check_skill(skill, repeats, force)
        skill = with_offset(steps_to_run(skill, slave, self._gripper.is_driven), offset)
        if controller.servo is not None and (parts := parts_on_joints(skill)):
            raise KvilError(f"the {parts[0]} is on a joint, to which an arm that takes positions cannot give way")
        self._check_ready()
        if self._gripper.is_driven or any(stage.touch for own in skill.stages.values() for stage in own):
            self._require_touch()
        if seen is None or not -_AHEAD < controller.now - seen.time < settings.perception_timeout:
            raise NotReadyError("no recent observation from perception")
        surveyed = math.inf if self._senses.surroundings is None else self._senses.surroundings.time
        if min(seen.time, surveyed) <= seen_after:
            raise NotReadyError("no observation from after the instances were chosen")
        at, tool = self._first_step(skill, seen), controller.tool
        if at.is_over:
            return partial(Job, TaskPlan([], tool), None, step=at)
        any_heading = self._of_any_heading(at, seen)
        goal = Admitted(
            at.alone(), at.slave, self._senses.trusting(seen), tool, tool, settings, speed_scale, repeats, any_heading
        )
        job = self._step_planner(goal)
        return lambda: replace(job(), step=at)

    def _of_any_heading(self, at: CurrentStep, seen: Observation) -> frozenset[str]:
        """The names of the objects whose heading perception cannot tell, and for which the step `at` needs none.

        Such an object, as a mug that hides its handle, has a low confidence. Until the next goal, that does not count
        against it.
        """
        surroundings, self._senses.any_heading = self._senses.surroundings, {}
        if surroundings is None or len(at.skill.sequence) > 1 or HEADING_UNSURE not in seen.confidence.values():
            return frozenset()
        check_model(at.skill, seen.model_id)
        names = objects_of(at.skill, at.slave)
        free = [name for name in names if heading_is_free(at.skill, name, seen.points, surroundings.surfaces)]
        self._senses.any_heading = dict.fromkeys(free, self._controller.settings.min_confidence)
        return frozenset(name for name in free if seen.confidence[name] == HEADING_UNSURE)

    def _first_step(self, skill: Skill, seen: Observation) -> CurrentStep:
        """The one at which the last goal failed, if the arm was left as it was. Or else the first that is not done.

        Judging the scene would stall the control loop. So the worker does it, and this is not ready until then.
        """
        failed, is_holding, settings = self._sequencer.step, self._state.held is not None, self._controller.settings
        resumes = failed is not None and failed.is_of(skill) and (is_holding or self._is_where_it_stopped())
        at = CurrentStep(skill, failed.step if failed is not None and resumes else 0)
        if (resumes and is_holding) or not any(may_be_skipped(skill, step) for step in skill.sequence):
            return at
        asked, since, answer = self._judging or (at, -math.inf, Future())
        if not asked.is_of(skill) or seen.time - since > settings.perception_timeout:
            answer = self._worker.submit(at.resumed if resumes else at.past_what_is_done, seen, settings)
            self._judging = at, seen.time, answer
        if not answer.done():
            raise NotReadyError("it is not yet known which step comes first")
        self._judging = None
        return answer.result()

    def _step_planner(self, goal: Admitted) -> Callable[[], Job]:
        """The dry run of one step: to resume it, to do it with what is held, or to take its object first."""
        controller, settings, seen = self._controller, goal.settings, goal.seen
        resumes = self._resumes(goal)
        check_observed(goal.skill, [] if resumes else objects_of(goal.skill, goal.slave), seen, settings.min_confidence)
        if resumes:  # the arm may hide the objects until it has gone back
            return partial(Job, TaskPlan([], goal.tool), goal, True, self._sequencer.keeps_gripper)
        if (then := controller.states.at(seen.time, settings.state_timeout)) is None:
            raise NotReadyError("no arm state from when the last image was taken")
        goal = replace(goal, tool_when_seen=pose_from_quaternion(then[:3], then[3:7]))
        if self.links is None:
            return lambda: Job(plan_in_gripper(goal), goal, keeps_gripper=True)
        return partial(self._dry_run, self.links, goal, self._situation(goal))

    def _recent_surroundings(self) -> Surroundings:
        seen, timeout = self._senses.surroundings, self._controller.settings.perception_timeout + _SURVEY_PERIOD
        if seen is None or abs(self._controller.now - seen.time) > timeout:
            raise NotReadyError("no recent surroundings from perception")
        return seen

    def _situation(self, goal: Admitted) -> Situation:
        """The arm and the newest depth image. Raises a `NotReadyError` unless that shows the arm where it is now."""
        controller, seen = self._controller, self._recent_surroundings()
        then = controller.states.at(seen.time, goal.settings.state_timeout)
        if then is None or math.dist(then[:3], controller.state[:3]) > _AT_REST:
            raise NotReadyError("the arm has moved since its surroundings were seen")
        if unknown := set(objects_of(goal.skill, goal.slave)) - {HAND, *seen.surfaces}:
            raise NotReadyError(f"perception does not know the surface of the {min(unknown)}")
        assert controller.joints is not None
        return Situation(goal.tool, controller.joints.joints["angle"].copy(), self._gripper.width, seen)

    def _dry_run(self, links: "Links", goal: Admitted, now: Situation) -> Job:
        """Plan a step from the situation `now`, for an arm with those `links`. This runs on the worker thread."""
        from kvil_ros.planning.planner import TaskPlanner  # an arm without a gripper has neither Pinocchio nor OMPL

        keeps_gripper, planner = self._gripper.stays_as_it_is(goal, now), TaskPlanner(links, goal, now, False)
        return Job(
            planner.carrying() if keeps_gripper else planner.approach(ASSUMED_WEIGHT), goal, False, keeps_gripper
        )

    def exporter(self, job: Job) -> Callable[[], Plan]:
        """The work of writing out what a job from `planner` would do, for another thread. Nothing moves."""
        joints, links = self._controller.joints, self.links
        angles = np.zeros(0) if joints is None else joints.joints["angle"].copy()

        def export() -> Plan:
            if job.goal is None:
                return Plan(False, "the camera shows the task done already")
            if job.resumes:
                return Plan(
                    False, "an interrupted task would be resumed, which is planned after the arm has backed off"
                )
            plan = exported(job.plan, job.goal.settings, job.goal.speed_scale, links, angles)
            is_whole = job.step is None or job.step.is_last
            return plan if is_whole else replace(plan, reason="later steps are planned when this one is done")

        return export

    def note(self, kind: str, text: str) -> None:
        """Put an `Event` into the goal's record."""
        self._sequencer.note(kind, text)

    def recovery(self) -> Job:
        """Set down what is held, open, and back away. Refuses as `planner` does."""
        if not self._gripper.is_driven:
            raise KvilError("there is no gripper to open: launch with gripper:=")
        self._check_ready()
        self._require_touch()
        self._recent_surroundings()  # the map that it has may be hours old
        state = self._state
        if state.held is None:
            self._gripper.require_empty()
            if not self._is_where_it_stopped():
                state.trail = TrailRecorder(self._controller.tool[None])
        elif not state.held.opening:
            advice = "take that out by hand, or if it is a handle, `kvil gripper open`"
            raise KvilError(f"the gripper holds something that it has not taken from a support: {advice}")
        return Job(TaskPlan([], self._controller.tool), None, resumes=True)

    def homing(self, home: np.ndarray) -> Job:
        """Take the empty gripper to a (4, 4) pose, round what the camera shows. Refuses as `planner` does."""
        if not self._knows_cell:
            raise KvilError("the way home is planned round the cell, which needs gripper:=, or gripper:=fixed")
        self._check_ready()
        self._recent_surroundings()
        if self._state.held is not None or self._gripper.may_hold:
            raise KvilError("the gripper may hold something: try `kvil recover`, or take that out and open it")
        return Job(TaskPlan([Replan(rest=Rest.HOME)], self._controller.tool), None, home=home)

    def operate_gripper(self, closes: bool) -> Steps:
        """Close or open it because a person says so, which moves no arm. Refuses at once, or raises a fault later."""
        if not self._gripper.is_driven:
            raise KvilError("there is no gripper to drive: launch with gripper:=")
        self._gripper.require_ready()
        if closes:
            return self._gripper.close_on_anything()
        self._state.held = self._state.key = None
        if self._controller.mode is Mode.HOLDING:
            self._controller.compensate(0.0)
        self._remember()
        return self._gripper.move(self._controller.settings.gripper_opening)

    def start(self, job: Job) -> None:
        """Begin a job from `planner`, `recovery` or `homing`. Refuses if the arm has moved since."""
        self._controller.start(job.plan.tool)
        self._work = self._sequencer.begin(job, self.links)
        self.update()

    def _end(self, cause: str, message: str, errors: dict[str, float] | None = None) -> None:
        """Note the verdict in the goal's record, and stop the controller with it."""
        self._sequencer.note("verdict", message)
        self._controller.stop(cause, self._sequencer.labelled(message), errors)

    def update(self) -> None:
        """Run the goal up to the next thing that it has to wait for."""
        if self._work is None:
            return
        try:
            if self._controller.mode is Mode.MOVING:
                if problem := self.sensor_problem():
                    raise FaultError("stale_state", problem)
                self._gripper.watch()
                next(self._work)
        except StopIteration as ended:
            self._end(ended.value.cause, ended.value.message, ended.value.errors)
        except FaultError as fault:
            self._end(fault.cause, fault.message)
        except Exception as error:  # a controller that exits lets go of the arm, and its load
            logger.exception("the executor has failed")
            self._controller.stop("no_way", f"the executor has failed: {error!r}")
        if self._controller.mode is not Mode.MOVING:
            self._work.close()
            self._sequencer.running, self._work, self._stopped_at = None, None, self._controller.tool
            self._remember()
