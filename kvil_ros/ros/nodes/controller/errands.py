"""The services that need no skill: recover, go home, and open or close the gripper."""

from collections.abc import Awaitable, Callable, Generator
from concurrent.futures import Executor
from pathlib import Path

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from std_srvs.srv import Trigger

from kvil_ros.common.errors import KvilError
from kvil_ros.control.controller import SUCCESSES, Controller, Outcome
from kvil_ros.execution.executor import TaskExecutor
from kvil_ros.execution.home import load_home, save_home
from kvil_ros.execution.sequencer import Job
from kvil_ros.execution.steps import Steps
from kvil_ros.ros.plumbing.parameters import ControllerParameters

# Gives a job for the arm, or steps that leave the arm alone and return their message. It refuses as a dry run does.
Errand = Callable[[], Job | Generator[None, None, str]]


class Errands:
    """Each service answers when its errand is over. `run` takes that for a goal, so there is one at a time."""

    def __init__(
        self,
        node: Node,
        parameters: ControllerParameters,
        controller: Controller,
        tasks: TaskExecutor,
        worker: Executor,
        run: Callable[[Errand], Awaitable[Outcome]],
    ) -> None:
        self._controller, self._tasks, self._worker, self._run = controller, tasks, worker, run
        self._home_file, self._frames = parameters.home_file, (parameters.base_frame, parameters.tool_frame)
        errands: dict[str, Errand] = {
            "recover": tasks.recovery,
            "home": lambda: tasks.homing(load_home(self._home_path(), self._frames)),
            "set_home": self._set_home,
            "open_gripper": lambda: _then(tasks.operate_gripper(closes=False), "the gripper is open"),
            "close_gripper": lambda: _then(tasks.operate_gripper(closes=True), "the gripper is closed"),
        }
        group = ReentrantCallbackGroup()  # of their own, or a stop would wait until one has answered
        for name, errand in errands.items():
            node.create_service(Trigger, f"kvil/{name}", self._server(errand), callback_group=group)

    def _server(self, errand: Errand) -> Callable[..., Awaitable[Trigger.Response]]:
        async def serve(_: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
            outcome = await self._run(errand)
            response.success, response.message = outcome.cause in SUCCESSES, f"{outcome.cause}: {outcome.message}"
            return response

        return serve

    def _home_path(self) -> Path:
        if not self._home_file:
            raise KvilError("the way home is planned round the cell: launch with gripper:=, or gripper:=fixed")
        return Path(self._home_file).expanduser()

    def _set_home(self) -> Generator[None, None, str]:
        self._controller.check_ready()
        written = self._worker.submit(save_home, self._home_path(), self._frames, self._controller.tool)

        def wait() -> Steps:
            while not written.done():
                yield
            written.result()

        return _then(wait(), "this pose is home now")


def _then(steps: Steps, message: str) -> Generator[None, None, str]:
    yield from steps
    return message
