"""The actions kvil/execute and kvil/run: one goal at a time, from its dry run to its result. An errand is one too."""

import math
import time
from collections.abc import Callable, Generator
from concurrent.futures import Future as ThreadFuture
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from rclpy.action import ActionServer, CancelResponse
from rclpy.action.server import ServerGoalHandle
from rclpy.node import Node
from rclpy.task import Future

from kvil_ros import msg
from kvil_ros.action import Execute, Run
from kvil_ros.common.errors import KvilError, NotReadyError
from kvil_ros.control.controller import Controller, Mode, Outcome
from kvil_ros.execution.executor import TaskExecutor
from kvil_ros.execution.sequencer import Job
from kvil_ros.execution.steps import FaultError
from kvil_ros.geometry.tree import seconds
from kvil_ros.ros.nodes.controller.errands import Errand
from kvil_ros.ros.plumbing.qos import LATCHED
from kvil_ros.skill.file import skill_from_bytes
from kvil_ros.skill.model import Skill

# Seconds that a goal waits for inputs that are still arriving. Any longer, and the arm would start by surprise.
_INPUT_WAIT = 5.0


@dataclass
class _Goal:
    handle: Any  # None for an errand
    wish: msg.Goal
    errand: Errand | None
    ended: Any  # a future of the Outcome
    deadline: float
    planning: ThreadFuture[Job] | None = None
    job: Job | None = None
    steps: Generator[None, None, str] | None = None  # of an errand that leaves the arm alone
    is_question: bool = False  # whether even its refusal is only for whoever asked
    started: bool = False
    planning_since: float = 0.0
    planning_time: float = 0.0


@dataclass(frozen=True)
class Hooks:
    """What the node does for a goal.

    Attributes:
        check_active, check_node: Raise a `KvilError` if the node may command nothing, or could not move the arm now.
        has_arm: Asked after the dry run, until the arm takes our commands. It may refuse in the same way.
    """

    check_active: Callable[[], None]
    check_node: Callable[[], None]
    has_arm: Callable[[], bool]
    on_start: Callable[[], None]
    on_end: Callable[[Outcome], None]


class Goals:
    """Call `update` some tens of times a second.

    Args:
        worker: The thread for all that takes many periods, during which the arm may have to be held.
    """

    def __init__(
        self,
        node: Node,
        controller: Controller,
        tasks: TaskExecutor,
        worker: ThreadPoolExecutor,
        hooks: Hooks,
    ) -> None:
        self._controller, self._hooks = controller, hooks
        self._goal: _Goal | None = None
        self._node, self._logger = node, node.get_logger()
        self._tasks, self.worker = tasks, worker
        self._skill: tuple[str, ThreadFuture[Skill]] | None = None
        node.create_subscription(msg.Skill, "kvil/skill", self._receive_skill, LATCHED)
        self._servers = [
            ActionServer(
                node, kind, name, self._execute, cancel_callback=lambda _: CancelResponse.ACCEPT, result_timeout=30
            )
            for kind, name in ((Execute, "kvil/execute"), (Run, "kvil/run"))
        ]

    @property
    def busy(self) -> bool:
        """Whether a goal is waiting, being planned or running."""
        return self._goal is not None

    @property
    def skill_name(self) -> str:
        """Of the loaded skill, or ""."""
        return self._skill[0] if self._skill else ""

    def _receive_skill(self, message: msg.Skill) -> None:
        self._skill = (
            (message.name, self.worker.submit(skill_from_bytes, bytes(message.data))) if message.name else None
        )

    async def _outcome_of(
        self, handle: ServerGoalHandle | None, wish: msg.Goal, errand: Errand | None = None, is_question: bool = False
    ) -> Outcome:
        if self._goal is not None:
            outcome = Outcome("busy", "another goal is running, and goes on")
            if not is_question:
                self.announce(outcome)
            return outcome
        self._goal = goal = _Goal(
            handle, wish, errand, Future(), time.monotonic() + _INPUT_WAIT, is_question=is_question
        )
        return await goal.ended

    async def _execute(self, handle: ServerGoalHandle) -> object:
        request = handle.request
        if isinstance(request, Run.Goal):
            kind, wish = Run, request.goal
        else:
            kind, wish = (
                Execute,
                msg.Goal(**{name: getattr(request, name) for name in request.get_fields_and_field_types()}),
            )
        outcome = await self._outcome_of(handle, wish)
        result = kind.Result(success=outcome.cause == "done", cause=outcome.cause, message=outcome.message)
        result.constraints, result.errors = list(outcome.errors), list(outcome.errors.values())
        (handle.succeed if result.success else handle.canceled if handle.is_cancel_requested else handle.abort)()
        return result

    async def run_errand(self, errand: Errand, is_question: bool = False) -> Outcome:
        """How it has ended. Nobody else is told of a question."""
        return await self._outcome_of(None, msg.Goal(), errand, is_question)

    def stop(self, cause: str, message: str) -> None:
        """End the goal, whether the arm moves yet or not."""
        self._controller.stop(cause, message)
        if self._goal is not None:
            self._end((self._goal.started and self._controller.outcome) or Outcome(cause, message))

    def _end(self, outcome: Outcome) -> None:
        assert self._goal is not None
        goal, self._goal = self._goal, None
        goal.ended.set_result(outcome)
        if goal.steps is None and not goal.is_question:  # what leaves the arm alone is no run to record
            self.announce(outcome)
        elif self._node.executor is not None:
            self._node.executor.wake()  # to send the answer

    def announce(self, outcome: Outcome) -> None:
        """Log an outcome, and tell the node."""
        self.worker.submit(self._logger.info, f"{outcome.cause}: {outcome.message}")  # logging can take many periods
        self._hooks.on_end(outcome)

    def update(self) -> None:
        """Take the goal one step on, without waiting for anything."""
        goal = self._goal
        if goal is None:
            return
        if goal.handle is not None and goal.handle.is_cancel_requested:
            self.stop("cancelled", "the goal was cancelled")
        elif not goal.started:
            try:
                self._prepare(goal)
            except NotReadyError as error:
                goal.planning = goal.job = None  # the scene may have changed by the time that the input is there
                if time.monotonic() > goal.deadline:
                    self._end(Outcome("refused", str(error)))
            except KvilError as error:
                self._end(Outcome("refused", str(error)))
            except FaultError as fault:
                self._end(Outcome(fault.cause, fault.message))
        elif self._controller.mode is not Mode.MOVING and self._controller.outcome is not None:
            self._end(self._controller.outcome)

    def _prepare(self, goal: _Goal) -> None:
        self._hooks.check_active()
        if goal.errand is not None and goal.job is None and goal.steps is None:
            work = goal.errand()
            goal.job, goal.steps = (work, None) if isinstance(work, Job) else (None, work)
        if goal.steps is not None:
            try:
                next(goal.steps)
            except StopIteration as ended:
                self._end(Outcome("done", ended.value))
            return
        self._hooks.check_node()
        goal.job = goal.job or self._planned(goal)
        if goal.job is not None and self._hooks.has_arm():
            self._tasks.start(goal.job)
            goal.started = True
            if goal.handle is not None:
                self._tasks.note("check", f"planning took {goal.planning_time:.1f} s")
            self._hooks.on_start()

    def planner(self, wish: msg.Goal) -> Callable[[], Job]:
        """The dry run of a goal with the loaded skill. Refuses as `TaskExecutor.planner` does."""
        if self._skill is None or wish.skill not in ("", self._skill[0]):
            raise NotReadyError(f"the skill {wish.skill!r} is not loaded" if wish.skill else "no skill is loaded")
        if not self._skill[1].done():
            raise NotReadyError("the skill is still being read")
        skill, offset = self._skill[1].result(), (wish.offset.x, wish.offset.y, wish.offset.z)
        seen_after = seconds(wish.seen_after) or -math.inf
        return self._tasks.planner(skill, wish.object, wish.speed_scale, wish.repeats, wish.force, offset, seen_after)

    def _planned(self, goal: _Goal) -> Job | None:
        """Begin the dry run, or ask whether it is over."""
        if goal.planning is None:
            goal.planning, goal.planning_since = self.worker.submit(self.planner(goal.wish)), time.monotonic()
        if not goal.planning.done():
            return None
        goal.planning_time = time.monotonic() - goal.planning_since
        if error := goal.planning.exception():  # whatever it is, the loop must go on holding the arm
            raise KvilError(str(error))
        return goal.planning.result()

    def publish_feedback(self) -> None:
        """Of a running goal. A client of kvil/run hears of one that is being planned too, and so knows that we live."""
        if self._goal is None or self._goal.handle is None:
            return
        feedback: dict[str, Any] = {}
        if self._goal.started:
            record = self._controller.records[self._controller.stage]
            feedback = {"progress": self._tasks.progress, "errors": record["errors"][: record["count"]].tolist()}
        if isinstance(self._goal.handle.request, Run.Goal):
            self._goal.handle.publish_feedback(Run.Feedback(phase=self._tasks.phase, **feedback))
        elif feedback:
            self._goal.handle.publish_feedback(Execute.Feedback(**feedback))

    def close(self) -> None:
        """Wait for the dry run's thread, and stop serving."""
        self.worker.shutdown()
        for server in self._servers:
            server.destroy()
