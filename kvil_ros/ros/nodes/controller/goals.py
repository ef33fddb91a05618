"""The execute action: one goal at a time, from its dry run to its result. An errand counts as a goal."""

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
from kvil_ros.action import Execute
from kvil_ros.control.controller import Controller, Mode, Outcome
from kvil_ros.errors import KvilError, NotReadyError
from kvil_ros.execution.executor import TaskExecutor
from kvil_ros.execution.sequencer import Job
from kvil_ros.execution.steps import FaultError
from kvil_ros.ros.nodes.controller.errands import Errand
from kvil_ros.ros.plumbing.qos import LATCHED
from kvil_ros.skill.file import skill_from_bytes
from kvil_ros.skill.model import Skill

# Seconds that a goal waits for inputs that are still arriving. Any longer, and the arm would start by surprise.
_INPUT_WAIT = 5.0


@dataclass
class _Goal:
    handle: Any  # None for an errand
    errand: Errand | None
    ended: Any  # a future of the Outcome
    deadline: float
    planning: ThreadFuture[Job] | None = None
    job: Job | None = None
    steps: Generator[None, None, str] | None = None  # of an errand that leaves the arm alone
    started: bool = False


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
        self._server = ActionServer(
            node,
            Execute,
            "kvil/execute",
            self._execute,
            cancel_callback=lambda _: CancelResponse.ACCEPT,
            result_timeout=30,
        )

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

    async def _outcome_of(self, handle: ServerGoalHandle | None, errand: Errand | None = None) -> Outcome:
        if self._goal is not None:
            outcome = Outcome("busy", "another goal is running, and goes on")
            self.announce(outcome)
            return outcome
        self._goal = goal = _Goal(handle, errand, Future(), time.monotonic() + _INPUT_WAIT)
        return await goal.ended

    async def _execute(self, handle: ServerGoalHandle) -> Execute.Result:
        outcome = await self._outcome_of(handle)
        result = Execute.Result(success=outcome.cause == "done", cause=outcome.cause, message=outcome.message)
        result.constraints, result.errors = list(outcome.errors), list(outcome.errors.values())
        (handle.succeed if result.success else handle.canceled if handle.is_cancel_requested else handle.abort)()
        return result

    async def run_errand(self, errand: Errand) -> Outcome:
        """How it has ended."""
        return await self._outcome_of(None, errand)

    def stop(self, cause: str, message: str) -> None:
        """End the goal, whether the arm moves yet or not."""
        self._controller.stop(cause, message)
        if self._goal is not None:
            self._end((self._goal.started and self._controller.outcome) or Outcome(cause, message))

    def _end(self, outcome: Outcome) -> None:
        assert self._goal is not None
        goal, self._goal = self._goal, None
        goal.ended.set_result(outcome)
        if goal.steps is None:  # what leaves the arm alone is no run to record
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
            self._hooks.on_start()

    def _planned(self, goal: _Goal) -> Job | None:
        """Begin the dry run, or ask whether it is over."""
        request = goal.handle.request
        if goal.planning is not None:
            if not goal.planning.done():
                return None
            if error := goal.planning.exception():  # whatever it is, the loop must go on holding the arm
                raise KvilError(str(error))
            return goal.planning.result()
        if self._skill is None or request.skill not in ("", self._skill[0]):
            raise NotReadyError(f"the skill {request.skill!r} is not loaded" if request.skill else "no skill is loaded")
        if self._skill[1].done():
            wishes = request.object, request.speed_scale, request.repeats, request.force
            goal.planning = self.worker.submit(self._tasks.planner(self._skill[1].result(), *wishes))
        return None

    def publish_feedback(self) -> None:
        """Of the goal, if it is running."""
        if self._goal is not None and self._goal.started and self._goal.handle is not None:
            record = self._controller.records[self._controller.stage]
            errors = record["errors"][: record["count"]].tolist()
            self._goal.handle.publish_feedback(Execute.Feedback(progress=self._tasks.progress, errors=errors))

    def close(self) -> None:
        """Wait for the dry run's thread, and stop serving."""
        self.worker.shutdown()
        self._server.destroy()
