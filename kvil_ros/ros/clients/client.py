"""The running nodes, from Python."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rclpy.action import ActionClient
from rclpy.context import Context
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from std_srvs.srv import Trigger

from kvil_ros.action import Execute
from kvil_ros.errors import KvilError
from kvil_ros.settings import check_repeats
from kvil_ros.srv import ListSkills, SkillCommand

_SILENCE = 12.0  # seconds without feedback after which the controller is taken for gone; a goal may first wait for 5
_STOPPING_TIME = 120.0  # seconds
_ERRAND_TIME = 900.0  # seconds, at the lowest speeds
_LAUNCHED = {"kvil_perception", "kvil_learner", "kvil_controller", "kvil_watchdog"}
_IMPORTING_TIME = 30.0  # seconds by which one of those may join the graph after another, on a busy computer
_COMPILING_TIME = 180.0  # seconds that the controller's first start may take on a busy computer
_LEARNING_TIME = 1800.0  # seconds that the learner may take to answer, since it may track every demonstration again


ServiceType = Any  # a generated class with a Request and a Response, for which rclpy has no common type


class Connection:
    """A node in a ROS context of its own, so that it neither needs nor disturbs the program's."""

    def __init__(self, name: str, namespace: str = "") -> None:
        self._context = Context()
        self._context.init(args=[])
        try:
            self.node = Node(
                f"{name}_{os.getpid()}_{id(self):x}", namespace=f"/{namespace.strip('/')}", context=self._context
            )
        except Exception as error:
            self._context.try_shutdown()
            raise KvilError(f"cannot join the ROS graph in {namespace!r}: {error}") from error
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._clients: dict[str, Any] = {}

    def spin_until(self, condition: Callable[[], object], timeout: float) -> bool:
        """Handle messages until the condition holds, or for `timeout` seconds. Returns whether it holds."""
        deadline = time.monotonic() + timeout
        while not condition():
            if time.monotonic() >= deadline:
                return False
            self._executor.spin_once(min(0.02, timeout))
        return True

    def await_server(self, ready: Callable[[], bool], timeout: float, server: str = "") -> bool:
        """Wait `timeout` seconds for `ready`, and longer while the node named `server` seems to be starting."""

        def running() -> set[str]:
            here = self.node.get_namespace()
            return {name for name, space in self.node.get_node_names_and_namespaces() if space == here}

        if not self.spin_until(ready, timeout) and server:
            self.spin_until(lambda: ready() or not running() & _LAUNCHED, _IMPORTING_TIME)
            self.spin_until(lambda: ready() or server not in running(), _COMPILING_TIME)
        return ready()

    def call(
        self, kind: ServiceType, service: str, timeout: float, patience: float = 0.0, server: str = "", **fields: object
    ) -> Any:
        """Wait for the service to appear as `await_server` does, and `patience` seconds more for its answer."""
        if service not in self._clients:
            self._clients[service] = self.node.create_client(kind, service)
        client, name = self._clients[service], self.node.resolve_service_name(service)
        if not self.await_server(client.service_is_ready, timeout, server):
            raise KvilError(
                f"nothing serves {name}; is it launched, in this namespace and ROS_DOMAIN_ID? Try `kvil doctor`"
            )
        future = client.call_async(kind.Request(**fields))
        if not self.spin_until(future.done, timeout):  # there is no point in waiting on for a server that has gone
            self.spin_until(lambda: future.done() or not client.service_is_ready(), patience)
        if not future.done():
            raise KvilError(f"{name} did not answer")
        return future.result()

    def close(self) -> None:
        """Leave the graph."""
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.try_shutdown()


@dataclass(frozen=True)
class Result:
    """How an execution ended. `errors` has the final distance from each constraint, in metres."""

    success: bool
    cause: str
    message: str
    errors: dict[str, float]


class Client:
    """Teach and run skills. Methods return the node's answer in words, or raise a `KvilError` with its refusal."""

    def __init__(self, namespace: str = "", timeout: float = 10.0) -> None:
        self._connection, self._timeout = Connection("kvil_client", namespace), timeout
        self._action = ActionClient(self._connection.node, Execute, "kvil/execute")

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Leave the graph. A goal that is running goes on."""
        self._action.destroy()
        self._connection.close()

    def _ask(self, service: str, **fields: str) -> str:
        # Whoever wants the arm stopped must hear soon if nothing answers.
        patience, server = (_STOPPING_TIME, "") if service in ("stop", "release") else (_LEARNING_TIME, "kvil_learner")
        kind = SkillCommand if fields else Trigger
        response = self._connection.call(kind, f"kvil/{service}", self._timeout, patience, server, **fields)
        if not response.success:
            raise KvilError(response.message)
        return str(response.message)

    def start_demonstration(self, skill: str) -> str:
        """Begin to record one of this skill, which may be new."""
        return self._ask("start_demonstration", skill=skill)

    def stop_demonstration(self) -> str:
        """Save the demonstration, and update and load its skill."""
        return self._ask("stop_demonstration")

    def discard_demonstration(self, skill: str) -> str:
        """The one being recorded, or else the skill's last."""
        return self._ask("discard_demonstration", skill=skill)

    def learn(self, skill: str) -> str:
        """Learn again from all demonstrations, with the learner's present settings."""
        return self._ask("learn", skill=skill)

    def load(self, skill: str) -> str:
        """Give the controller a stored skill."""
        return self._ask("load_skill", skill=skill)

    def delete(self, skill: str) -> str:
        """The skill and its demonstrations, for good."""
        return self._ask("delete_skill", skill=skill)

    def skills(self) -> list[str]:
        """The names of the stored ones."""
        return list(self._connection.call(ListSkills, "kvil/list_skills", self._timeout, server="kvil_learner").skills)

    def stop(self) -> str:
        """Stop the arm and hold it. This is no emergency stop."""
        return self._ask("stop")

    def release(self) -> str:
        """End any goal, and command nothing more. The arm floats, and sinks with a load unknown to its driver."""
        return self._ask("release")

    def recover(self) -> str:
        """After a stop or a fault: set down what is held, open the gripper, and back away.

        Any exception meanwhile, Ctrl-C too, stops the arm.
        """
        return self._errand("recover")

    def home(self) -> str:
        """Take the empty gripper to the pose of `set_home`, round what the camera shows. It stops as `recover` does."""
        return self._errand("home")

    def set_home(self) -> str:
        """Keep the tool's present pose as home. Nothing moves."""
        return self._errand("set_home")

    def open_gripper(self) -> str:
        """Open it wherever the arm is. Whatever it holds falls."""
        return self._errand("open_gripper")

    def close_gripper(self) -> str:
        """Close it with `grip_force`."""
        return self._errand("close_gripper")

    def _errand(self, service: str) -> str:
        try:
            response = self._connection.call(Trigger, f"kvil/{service}", self._timeout, _ERRAND_TIME, "kvil_controller")
        except BaseException:
            with suppress(KvilError):
                self._connection.call(Trigger, "kvil/stop", 2.0)
            raise
        if not response.success:
            raise KvilError(response.message)
        return str(response.message)

    def execute(
        self,
        skill: str = "",
        speed_scale: float = 1.0,
        held: str = "",
        on_progress: Callable[[float], None] | None = None,
        *,
        repeats: int = 0,
        force: bool = False,
    ) -> Result:
        """Load `skill`, if named, and have the arm do it. Any exception meanwhile, Ctrl-C too, stops the arm.

        `repeats` overrides the laps of a repeated motion. `force` runs a skill that failed its own check.
        """
        check_repeats(repeats)
        if skill:
            self.load(skill)
        if not self._connection.await_server(self._action.server_is_ready, self._timeout, "kvil_controller"):
            name = self._connection.node.resolve_topic_name("kvil/execute")
            raise KvilError(f"nothing serves {name}; try `kvil doctor`")
        wait = self._connection.spin_until
        progress: list[float] = []
        goal = Execute.Goal(
            skill=skill, object=held, speed_scale=float(speed_scale), repeats=int(repeats), force=bool(force)
        )
        sent = self._action.send_goal_async(goal, lambda message: progress.append(message.feedback.progress))
        try:
            if not wait(sent.done, self._timeout):
                raise KvilError("the controller did not answer; the arm may move")
            ended = sent.result().get_result_async()
            while wait(lambda: ended.done() or progress, _SILENCE) and not ended.done():
                share = progress.pop(0)
                if on_progress is not None:
                    on_progress(share)
            if not ended.done():
                raise KvilError(f"the controller has been silent for {_SILENCE:g} s; check the arm")
        except BaseException:
            if wait(sent.done, 1.0):
                wait(sent.result().cancel_goal_async().done, 2.0)
            raise
        result = ended.result().result
        return Result(result.success, result.cause, result.message, dict(zip(result.constraints, result.errors)))
