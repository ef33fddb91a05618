"""A ROS node for programs that only ask and listen."""

import os
import time
from collections.abc import Callable
from typing import Any

from rclpy.context import Context
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from kvil_ros.common.errors import KvilError

_LAUNCHED = {"kvil_perception", "kvil_learner", "kvil_controller", "kvil_watchdog"}
_IMPORTING_TIME = 30.0  # seconds by which one of those may join the graph after another, on a busy computer
_COMPILING_TIME = 180.0  # seconds that the controller's first start may take on a busy computer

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
