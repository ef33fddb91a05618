"""The execute action and the recover service: one goal at a time, from its dry run to its result."""

import time
from collections.abc import Callable
from concurrent.futures import Future as ThreadFuture
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from rclpy.action import ActionServer, CancelResponse
from rclpy.action.server import ServerGoalHandle
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from kvil_ros import msg
from kvil_ros.action import Execute
from kvil_ros.control.controller import Controller, Mode, Outcome
from kvil_ros.errors import KvilError, NotReadyError
from kvil_ros.execution.executor import Job, TaskExecutor
from kvil_ros.ros.plumbing.qos import LATCHED
from kvil_ros.skill.file import skill_from_bytes
from kvil_ros.skill.model import Skill

# Seconds that a goal waits for inputs that are still arriving. Any longer, and the arm would start by surprise.
_INPUT_WAIT = 5.0


@dataclass
class _Goal:
    handle: Any  # None for a recovery
    ended: Any  # a future of the Outcome
    deadline: float
    planning: ThreadFuture[Job] | None = None
    started: bool = False


class Goals:
    """`check_node` raises a `KvilError` if the node could not move now. `on_start` and `on_end` are told of goals.

    Args:
        worker: The thread for all that takes many periods, during which the arm may have to be held.
    """

    def __init__(
        self,
        node: Node,
        controller: Controller,
        tasks: TaskExecutor,
        worker: ThreadPoolExecutor,
        check_node: Callable[[], None],
        on_start: Callable[[], None],
        on_end: Callable[[Outcome], None],
    ) -> None:
        self._controller, self._check_node, self._on_start, self._on_end = controller, check_node, on_start, on_end
        self._goal: _Goal | None = None
        self._logger = node.get_logger()
        self._tasks, self.worker = tasks, worker
        # In a group of its own, or a stop would wait until it has answered.
        node.create_service(Trigger, "kvil/recover", self._recover, callback_group=ReentrantCallbackGroup())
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

    async def _outcome_of(self, handle: ServerGoalHandle | None) -> Outcome:
        if self._goal is not None:
            outcome = Outcome("busy", "another goal is running, and goes on")
            self.announce(outcome)
            return outcome
        self._goal = goal = _Goal(handle, Future(), time.monotonic() + _INPUT_WAIT)
        return await goal.ended

    async def _execute(self, handle: ServerGoalHandle) -> Execute.Result:
        outcome = await self._outcome_of(handle)
        result = Execute.Result(success=outcome.cause == "done", cause=outcome.cause, message=outcome.message)
        result.constraints, result.errors = list(outcome.errors), list(outcome.errors.values())
        (handle.succeed if result.success else handle.canceled if handle.is_cancel_requested else handle.abort)()
        return result

    async def _recover(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        outcome = await self._outcome_of(None)
        response.success, response.message = outcome.cause == "recovered", f"{outcome.cause}: {outcome.message}"
        return response

    def stop(self, cause: str, message: str) -> None:
        """End the goal, whether the arm moves yet or not."""
        self._controller.stop(cause, message)
        if self._goal is not None:
            self._end((self._goal.started and self._controller.outcome) or Outcome(cause, message))

    def _end(self, outcome: Outcome) -> None:
        assert self._goal is not None
        self._goal.ended.set_result(outcome)
        self._goal = None
        self.announce(outcome)

    def announce(self, outcome: Outcome) -> None:
        """Log an outcome, and tell the node."""
        self.worker.submit(self._logger.info, f"{outcome.cause}: {outcome.message}")  # logging can take many periods
        self._on_end(outcome)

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
                goal.planning = None  # the scene may have changed by the time that the input is there
                if time.monotonic() > goal.deadline:
                    self._end(Outcome("refused", str(error)))
            except KvilError as error:
                self._end(Outcome("refused", str(error)))
        elif self._controller.mode is not Mode.MOVING and self._controller.outcome is not None:
            self._end(self._controller.outcome)

    def _prepare(self, goal: _Goal) -> None:
        self._check_node()
        request = goal.handle and goal.handle.request
        if request is None:
            self._start(goal, self._tasks.recovery())
        elif goal.planning is not None:
            if goal.planning.done():
                if error := goal.planning.exception():  # whatever it is, the loop must go on holding the arm
                    raise KvilError(str(error))
                self._start(goal, goal.planning.result())
        elif self._skill is None or request.skill not in ("", self._skill[0]):
            raise NotReadyError(f"the skill {request.skill!r} is not loaded" if request.skill else "no skill is loaded")
        elif self._skill[1].done():
            wishes = request.object, request.speed_scale, request.repeats, request.force
            goal.planning = self.worker.submit(self._tasks.planner(self._skill[1].result(), *wishes))

    def _start(self, goal: _Goal, job: Job) -> None:
        self._tasks.start(job)
        goal.started = True
        self._on_start()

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
