"""Run a job, and then the steps of its skill that follow. Each is planned when the one before has been verified."""

from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.control.controller import Controller
from kvil_ros.control.scene import Observation
from kvil_ros.execution.context import Context
from kvil_ros.execution.current_step import CurrentStep
from kvil_ros.execution.gripper import Gripper
from kvil_ros.execution.senses import Senses
from kvil_ros.execution.steps import Event, FaultError
from kvil_ros.execution.task_run import TaskRun
from kvil_ros.execution.task_state import TaskState
from kvil_ros.execution.trail import TrailRecorder
from kvil_ros.execution.verification import Verdict
from kvil_ros.planning.admission import Admitted
from kvil_ros.planning.segments import Replan, Rest, TaskPlan

if TYPE_CHECKING:
    from kvil_ros.planning.collision.links import Links

Work = Generator[None, None, Verdict]


@dataclass(frozen=True, eq=False)
class Job:
    """A goal that is ready to start.

    Attributes:
        goal: None for a recovery, and for the way to a (4, 4) pose `home`.
        resumes: Whether it goes on from the state that an earlier goal has left.
        keeps_gripper: Whether the gripper is left as it is, and the skill begins where the arm is.
        step: The one of its skill's steps that the goal is for. If none is left, there is no goal.
    """

    plan: TaskPlan
    goal: Admitted | None
    resumes: bool = False
    keeps_gripper: bool = False
    home: np.ndarray | None = None
    step: CurrentStep | None = None


class Sequencer:
    """Its attributes outlive a job, so that the next one can resume it. The arguments are those of a `Context`.

    Attributes:
        state, keeps_gripper: Of the step that is running, or that ran last.
        step: That step, until its skill is done. None for a job without a skill.
        running: Its context and its run, while it runs.
        progress: Of the whole job, from 0 to 1.
    """

    def __init__(
        self,
        controller: Controller,
        gripper: Gripper,
        senses: Senses,
        worker: Executor,
        events: deque[Event],
        remember: Callable[[], None],
        state: TaskState,
    ) -> None:
        self._controller, self._gripper, self._senses, self._worker = controller, gripper, senses, worker
        self._events, self._remember = events, remember
        self.state, self.keeps_gripper, self.progress = state, False, 0.0
        self.step: CurrentStep | None = None
        self.running: tuple[Context, TaskRun] | None = None
        self._clear_view: np.ndarray | None = None  # the tool's pose with which the camera saw a goal's objects

    def note(self, kind: str, text: str) -> None:
        """Put an `Event` into the goal's record. The text gets the number of its step, if the skill has several."""
        self._events.append(Event(self._controller.now, kind, self.labelled(text)))

    def labelled(self, text: str) -> str:
        """With the number of the step, if the skill has several."""
        return text if self.step is None else self.step.label + text

    def begin(self, job: Job, links: "Links | None") -> Work:
        """The work of a job, which yields once for each update of the executor."""
        self.step, self.progress = job.step, 0.0
        if job.goal is not None and not (job.resumes or job.keeps_gripper):
            self._clear_view = job.plan.tool
        self._prepare(job, links)
        return self._run_steps(job, links)

    def _prepare(self, job: Job, links: "Links | None") -> None:
        """Set up the state, the context and the run for one step, a recovery, or a way home."""
        if job.home is not None:
            self.state = TaskState(TrailRecorder(job.plan.tool[None]), scene=job.plan.scene)
        elif job.goal is None:
            self.state = TaskState(self.state.trail, held=self.state.held, scene=self.state.scene)
        elif not job.resumes:
            self.state = TaskState.beginning(job.goal)
            self._gripper.begin(job.keeps_gripper)
        self.keeps_gripper = job.keeps_gripper
        parts = self._controller, self._gripper, self._senses, self._worker, self._events, self._remember
        context = Context(*parts, self.state, job.goal, links, job.keeps_gripper, job.home)
        if job.resumes and job.goal is not None:
            context.note("retry", "the task is resumed")
        self.running = context, TaskRun(context, job.plan)

    def _run(self, resumes: bool = False, counts: bool = True) -> Work:
        """Run what `_prepare` has set up, and return its verdict.

        With `resumes`, the arm first goes back to a safe pose. Unless the run `counts`, it adds nothing to the
        progress.
        """
        assert self.running is not None
        run = self.running[1]
        done, steps = (0, 1) if self.step is None else (self.step.step, len(self.step.skill.sequence))
        for _ in run.run(resumes):
            self.progress = max(self.progress, (done + counts * run.progress) / steps)
            yield
        self.state.key = None
        return run.verdict

    def _run_steps(self, job: Job, links: "Links | None") -> Work:
        """Run the job, and then each later step. Between two, the arm clears the view and the camera looks again."""
        verdict = yield from self._run(job.resumes)
        if self.step is not None and self.step.is_over:
            verdict = Verdict("done", "the camera shows the task done already")
        while job.goal is not None and self.step is not None and verdict.cause == "done" and not self.step.is_last:
            self.note("check", verdict.message)
            self.step = CurrentStep(self.step.skill, self.step.step + 1)
            if not self._gripper.is_empty:  # what was put into it by hand is never let go
                raise FaultError("gripper", "the gripper is not free for it: take out what it holds, and open it")
            if self._clear_view is not None:
                away = TaskPlan([Replan(rest=Rest.HOME)], self._controller.tool, self.state.scene)
                self._prepare(Job(away, None, home=self._clear_view), links)
                yield from self._run(counts=False)
            self.step, seen = yield from self._look_for_next(self.step)
            if not self.step.is_over:
                tool, skill = self._controller.tool, self.step.alone()
                goal = replace(job.goal, skill=skill, slave=self.step.slave, seen=seen, tool=tool, tool_when_seen=tool)
                self._prepare(Job(TaskPlan([Replan(rest=Rest.TASK)], tool), goal), links)
                verdict = yield from self._run()
        self.progress, self.step = 1.0, None if verdict.cause == "done" else self.step
        return verdict

    def _look_for_next(self, step: CurrentStep) -> Generator[None, None, tuple[CurrentStep, Observation]]:
        """Wait for an image that shows which step is the next to do from that one on, and its objects."""
        controller, settings, since = self._controller, self._controller.settings, self._controller.now
        problem, deadline = "no observation from perception", since + settings.perception_timeout + settings.patience
        while controller.now < deadline:
            if (seen := self._senses.observation) is not None and seen.time > since:
                since, looking = seen.time, self._worker.submit(step.next_in_view, seen, settings)
                while not looking.done():
                    yield
                try:
                    return looking.result(), seen
                except KvilError as error:
                    problem = str(error)
            yield
        raise FaultError("lost_perception", problem)
