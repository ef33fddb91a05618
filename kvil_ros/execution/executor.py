"""Run a task in a closed loop: admit a goal, plan it, and pass what the camera sees to the segment that is running.

Whatever stops the controller ends the goal, and nothing more is sent to the gripper. It opens only where it is known
to be empty, or after its load was felt to stand on something.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kvil_ros.control.controller import Controller, Mode
from kvil_ros.control.scene import Observation, compile_following
from kvil_ros.errors import KvilError, NotReadyError
from kvil_ros.execution import memory
from kvil_ros.execution.context import Context
from kvil_ros.execution.gripper import Fingers, Gripper
from kvil_ros.execution.senses import Senses
from kvil_ros.execution.sequence import Progress
from kvil_ros.execution.steps import Event, FaultError, Steps
from kvil_ros.execution.task_run import TaskRun
from kvil_ros.execution.task_state import TaskState, task_key
from kvil_ros.execution.trail import TrailRecorder
from kvil_ros.execution.verification import Verdict
from kvil_ros.geometry.rigid import pose_from_quaternion
from kvil_ros.planning.admission import Admitted, check_sight, check_skill, objects_of, parts_on_joints, steps_to_run
from kvil_ros.planning.in_gripper import plan_in_gripper
from kvil_ros.planning.joints import joint_of
from kvil_ros.planning.paths import pose_distances
from kvil_ros.planning.remaining import may_be_skipped
from kvil_ros.planning.segments import Replan, Rest, TaskPlan
from kvil_ros.planning.situation import ASSUMED_WEIGHT, Situation
from kvil_ros.skill.model import BACK, Skill
from kvil_ros.surroundings import Surroundings
from kvil_ros.tracks import HAND

if TYPE_CHECKING:
    from kvil_ros.planning.collision.links import Links

logger = logging.getLogger(__name__)

_AHEAD = 0.25  # seconds by which an image's stamp may be ahead of the controller's clock
_AT_REST = 0.003  # metres that the arm may have moved since it was seen
_UNMOVED = 0.04  # metres, with turns counted in, within which an arm is still where it was stopped
_SURVEY_PERIOD = 1.0  # seconds that the surroundings may be older than other sights
_SENSOR_TIMEOUT = 0.1  # seconds
_MOST_EVENTS = 100


def _warn_of_failure(job: Future[None]) -> None:
    if error := job.exception():
        logger.warning("%s. What the gripper holds will not be known after a restart", error)


@dataclass(frozen=True, eq=False)
class Job:
    """A goal that is ready to start.

    Attributes:
        goal: None for a recovery, and for the way to a (4, 4) pose `home`.
        resumes: Whether it goes on from the state that an earlier goal has left.
        keeps_gripper: Whether the gripper is left as it is, and the skill begins where the arm is.
        progress: The step that the goal is for, among those of its skill. If none is left, there is no goal.
    """

    plan: TaskPlan
    goal: Admitted | None
    resumes: bool = False
    keeps_gripper: bool = False
    home: np.ndarray | None = None
    progress: Progress | None = None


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
        self.links_problem, self.progress, self.events = "no URDF has arrived", 0.0, deque[Event](maxlen=_MOST_EVENTS)
        self._controller, self._worker, self._knows_cell = controller, worker, knows_cell
        self._gripper, self._senses, self._memory_file = Gripper(controller, fingers), Senses(), memory_file
        self._state, self._kept_gripper, self._stopped_at = self._recall(), False, np.eye(4)
        self._running: tuple[Context, TaskRun] | None = None
        self._work: Generator[None, None, Verdict] | None = None
        self._lookout: np.ndarray | None = None  # the tool's pose with which the camera saw a goal's objects
        self._judging: tuple[Progress, float, Future[Progress]] | None = None  # with the time of its observation
        self._at: Progress | None = None  # the step that is under way, or at which the last goal failed
        compile_following()

    def _recall(self) -> TaskState:
        try:
            state = memory.recall(self._memory_file) if self._memory_file else None
        except KvilError as error:
            logger.warning("%s. What the gripper holds is not known", error)
            state = None
        return state or TaskState(TrailRecorder(np.eye(4)[None]))

    def _remember(self) -> None:
        if self._memory_file is not None:
            state = self._state
            held = state.held if state.held is not None and state.held.opening else None
            job = self._worker.submit(memory.remember, self._memory_file, held, state.scene, state.trail.trail())
            job.add_done_callback(_warn_of_failure)

    @property
    def phase(self) -> str:
        """One of `paths.PHASES`, or "" between goals."""
        return self._running[0].phase if self._running else ""

    def survey(self, surroundings: Surroundings) -> None:
        """Take what a depth image shows."""
        self._senses.surroundings = surroundings
        if self._running is not None:
            self._running[1].survey(surroundings)

    def observe(self, observation: Observation) -> None:
        """Take a sight of the objects."""
        self._senses.observe(observation)
        if observation.time <= self._controller.now + _AHEAD:
            self._state.observe(observation)
            if self._running is not None and self._controller.mode is Mode.MOVING:
                self._running[1].observe(observation)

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
        if self._kept_gripper:  # a skill that ends at its goal does that from anywhere
            stages = goal.skill.stages[goal.slave]
            is_in_hand = not self._knows_cell or goal.slave == HAND
            return is_in_hand and bool(stages[-1].role == BACK or 0 < state.reached < goal.goal_count or state.laps)
        has_begun = state.reached or state.left is not None or state.trail.is_engaged or state.acts
        return bool(has_begun) and (self._gripper.is_empty or not self._gripper.is_driven)

    def planner(
        self, skill: Skill, slave: str = "", speed_scale: float = 1.0, repeats: int = 0, force: bool = False
    ) -> Callable[[], Job]:
        """Check a goal's inputs now, and return its dry run, which takes long enough to want another thread.

        Refuses with a `KvilError`, which is a `NotReadyError` if waiting may help.
        """
        controller, settings, seen = self._controller, self._controller.settings, self._senses.sight
        if not 0 < speed_scale <= 1:
            raise KvilError(f"the speed scale must be above 0 and at most 1, not {speed_scale:g}")
        check_skill(skill, repeats, force)
        skill = steps_to_run(skill, slave, self._gripper.is_driven)
        if controller.servo is not None and (parts := parts_on_joints(skill)):
            raise KvilError(f"the {parts[0]} is on a joint, to which an arm that takes positions cannot give way")
        self._check_ready()
        if self._gripper.is_driven or any(stage.touch for own in skill.stages.values() for stage in own):
            self._require_touch()
        if seen is None or not -_AHEAD < controller.now - seen.time < settings.perception_timeout:
            raise NotReadyError("no recent observation from perception")
        at, tool = self._first_step(skill, seen), controller.tool
        if at.is_over:
            return partial(Job, TaskPlan([], tool), None, progress=at)
        job = self._step_planner(Admitted(at.alone(), at.slave, seen, tool, tool, settings, speed_scale, repeats))
        return lambda: replace(job(), progress=at)

    def _first_step(self, skill: Skill, seen: Observation) -> Progress:
        """The one at which the last goal failed, if the arm was left as it was. Or else the first that is not done.

        Judging the scene would stall the control loop. So the worker does it, and this is not ready until then.
        """
        failed, is_holding, settings = self._at, self._state.held is not None, self._controller.settings
        resumes = failed is not None and failed.is_of(skill) and (is_holding or self._is_where_it_stopped())
        at = Progress(skill, failed.step if failed is not None and resumes else 0)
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
        controller, settings, seen = self._controller, goal.settings, goal.seen
        resumes = self._resumes(goal)
        check_sight(goal.skill, [] if resumes else objects_of(goal.skill, goal.slave), seen, settings.min_confidence)
        if resumes:  # the arm may hide the objects until it has gone back
            return partial(Job, TaskPlan([], goal.tool), goal, True, self._kept_gripper)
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
        controller, seen = self._controller, self._recent_surroundings()
        then = controller.states.at(seen.time, goal.settings.state_timeout)
        if then is None or math.dist(then[:3], controller.state[:3]) > _AT_REST:
            raise NotReadyError("the arm has moved since its surroundings were seen")
        if unknown := set(objects_of(goal.skill, goal.slave)) - {HAND, *seen.surfaces}:
            raise NotReadyError(f"perception does not know the surface of the {min(unknown)}")
        assert controller.joints is not None
        return Situation(goal.tool, controller.joints.joints["angle"].copy(), self._gripper.width, seen)

    def _dry_run(self, links: "Links", goal: Admitted, now: Situation) -> Job:
        from kvil_ros.planning.planner import TaskPlanner  # an arm without a gripper has neither Pinocchio nor OMPL

        keeps_gripper, planner = self._gripper.stays_as_it_is(goal, now), TaskPlanner(links, goal, now, False)
        return Job(
            planner.carrying() if keeps_gripper else planner.approach(ASSUMED_WEIGHT), goal, False, keeps_gripper
        )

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
        self._at, self._work, self.progress = job.progress, self._run_steps(job), 0.0
        self.update()

    def _note(self, kind: str, text: str) -> None:
        self.events.append(Event(self._controller.now, kind, text))

    def _run(self, job: Job) -> Generator[None, None, Verdict]:
        """One step, a recovery, or a way home."""
        if job.home is not None:
            self._state = TaskState(TrailRecorder(job.plan.tool[None]), scene=job.plan.scene)
        elif job.goal is None:
            self._state = TaskState(self._state.trail, held=self._state.held, scene=self._state.scene)
        elif not job.resumes:
            self._state = TaskState.beginning(job.goal)
            self._gripper.begin(job.keeps_gripper)
        self._kept_gripper = job.keeps_gripper
        parts = self._controller, self._gripper, self._senses, self._worker, self.events, self._remember
        context = Context(*parts, self._state, job.goal, self.links, job.keeps_gripper, job.home)
        if job.resumes and job.goal is not None:
            context.note("retry", "the task is resumed")
        run = TaskRun(context, job.plan)
        self._running = context, run
        for _ in run.run(job.resumes):
            step, count = (0, 1) if self._at is None else (self._at.step, len(self._at.skill.sequence))
            self.progress = max(self.progress, (step + run.progress * (job.home is None or count == 1)) / count)
            yield
        self._state.key = None
        return run.verdict

    def _run_steps(self, job: Job) -> Generator[None, None, Verdict]:
        """A job, and the steps of its skill that follow. Each is planned when the one before has been verified."""
        if self._at is not None and self._at.is_over:
            while self._controller.proving:
                yield
            return Verdict("done", "the camera shows the task done already")
        if job.goal is not None and not (job.resumes or job.keeps_gripper):
            self._lookout = job.plan.tool
        verdict = yield from self._run(job)
        if self._at is None or job.goal is None:
            return verdict
        while verdict.cause == "done" and self._at.step + 1 < len(self._at.skill.sequence):
            self._note("check", self._at.label + verdict.message)
            self._at = Progress(self._at.skill, self._at.step + 1)
            if self._lookout is not None:
                away = TaskPlan([Replan(rest=Rest.HOME)], self._controller.tool, self._state.scene)
                yield from self._run(Job(away, None, home=self._lookout))
            self._at, seen = yield from self._next_step(self._at)
            if self._at.is_over:
                break
            tool = self._controller.tool
            goal = replace(
                job.goal, skill=self._at.alone(), slave=self._at.slave, seen=seen, tool=tool, tool_when_seen=tool
            )
            verdict = yield from self._run(Job(TaskPlan([Replan(rest=Rest.TASK)], tool), goal))
        return verdict

    def _next_step(self, at: Progress) -> Generator[None, None, tuple[Progress, Observation]]:
        """Wait for an image that shows which step is the next to do, and its objects."""
        controller, settings, since = self._controller, self._controller.settings, self._controller.now
        problem = "no observation from perception"
        while controller.now < since + settings.perception_timeout + settings.patience:
            if (seen := self._senses.sight) is not None and seen.time > since:
                looking = self._worker.submit(at.next_in_view, seen, settings)
                while not looking.done():
                    yield
                try:
                    return looking.result(), seen
                except KvilError as error:
                    problem = str(error)
            yield
        raise FaultError("lost_perception", problem)

    def _end(self, cause: str, message: str, errors: dict[str, float] | None = None) -> None:
        if cause == "done":
            self._at = None
        message = message if self._at is None else self._at.label + message
        self._note("verdict", message)
        self._controller.stop(cause, message, errors)

    def update(self) -> None:
        """Go on as far as nothing is awaited."""
        if self._work is None:
            return
        try:
            if self._controller.mode is Mode.MOVING:
                if problem := self.sensor_problem():
                    raise FaultError("stale_state", problem)
                self._gripper.watch()
                next(self._work)
        except StopIteration as ended:
            self.progress = 1.0
            self._end(ended.value.cause, ended.value.message, ended.value.errors)
        except FaultError as fault:
            self._end(fault.cause, fault.message)
        except Exception as error:  # a controller that exits lets go of the arm, and its load
            logger.exception("the executor has failed")
            self._controller.stop("no_way", f"the executor has failed: {error!r}")
        if self._controller.mode is not Mode.MOVING:
            self._work.close()
            self._running, self._work, self._stopped_at = None, None, self._controller.tool
            self._remember()
