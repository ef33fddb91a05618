"""The service kvil/plan: a goal's dry run, with nothing moved."""

from collections.abc import Callable, Generator
from concurrent.futures import Future
from dataclasses import replace
from typing import TypeVar

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node

from kvil_ros import srv
from kvil_ros.common.errors import KvilError
from kvil_ros.documents.plan import Plan
from kvil_ros.execution.executor import TaskExecutor
from kvil_ros.execution.sequencer import Job
from kvil_ros.ros.nodes.controller.goals import Goals
from kvil_ros.ros.plumbing.conversions import plan_message

T = TypeVar("T")


def _result_of(future: Future[T]) -> Generator[None, None, T]:
    while not future.done():
        yield
    if error := future.exception():  # whatever it is, the loop must go on holding the arm
        raise KvilError(str(error))
    return future.result()


class Preview:
    """A question counts as a goal, so there is one at a time. `show` gets each feasible plan, for RViz."""

    def __init__(
        self, node: Node, goals: Goals, tasks: TaskExecutor, base_frame: str, show: Callable[[Plan], None]
    ) -> None:
        self._goals, self._tasks, self._base_frame, self._show = goals, tasks, base_frame, show
        # A group of its own, or a stop would wait until it has answered.
        node.create_service(srv.Plan, "kvil/plan", self._serve, callback_group=ReentrantCallbackGroup())

    async def _serve(self, request: srv.Plan.Request, _: srv.Plan.Response) -> srv.Plan.Response:
        answers: list[srv.Plan.Response] = []
        outcome = await self._goals.run_errand(lambda: self._steps(self._goals.planner(request.goal), answers), True)
        return answers[0] if answers else plan_message(Plan(False, outcome.message))

    def _steps(self, dry_run: Callable[[], Job], answers: list[srv.Plan.Response]) -> Generator[None, None, str]:
        worker = self._goals.worker
        job = yield from _result_of(worker.submit(dry_run))
        plan = replace((yield from _result_of(worker.submit(self._tasks.exporter(job)))), base_frame=self._base_frame)
        answers.append((yield from _result_of(worker.submit(plan_message, plan))))
        if plan.feasible:
            yield from _result_of(worker.submit(self._show, plan))
        return "planned"
