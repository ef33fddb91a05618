"""Service calls that never keep the control loop waiting. Each is a generator, which yields until it has an answer."""

import time
from collections.abc import Generator
from typing import Any

from rclpy.node import Node

_PATIENCE = 2.0  # seconds


class Caller:
    """Keeps one client for each service."""

    def __init__(self, node: Node) -> None:
        self._node, self._clients = node, dict[str, Any]()

    def call(self, kind: Any, service: str, **fields: object) -> Generator[None, None, Any]:
        """The response of a service of that type, or None if there is none in time."""
        if service not in self._clients:
            self._clients[service] = self._node.create_client(kind, service)
        client, future, deadline = self._clients[service], None, time.monotonic() + _PATIENCE
        while time.monotonic() < deadline and not (future and future.done()):
            if future is None and client.service_is_ready():
                future = client.call_async(kind.Request(**fields))
            yield
        if future is not None and not future.done():
            client.remove_pending_request(future)
        return future and future.result()
