"""What the arm's driver says of itself, asked without keeping the control loop waiting."""

import math
import time
from collections.abc import Callable, Generator
from typing import Any

from rcl_interfaces.srv import GetParameters, ListParameters
from rclpy.node import Node
from rclpy.parameter import parameter_value_to_python

from kvil_ros.control.controller import Controller
from kvil_ros.control.drivers import TELLING_PARAMETERS, DriverFacts, Link, agreed, facts_of
from kvil_ros.errors import KvilError
from kvil_ros.ros.plumbing.parameters import ControllerParameters
from kvil_ros.ros.plumbing.wiring import WRENCH_TYPE, Peer, drivers_of, full_name

_PERIOD, _PATIENCE = 2.0, 2.0  # seconds between surveys, and for an answer


class Survey:
    """Fits the controller to its driver.

    Attributes:
        current: Whether a survey has begun and ended since `expire`.
        problem: Why the driver must not be used, or "".
        drivers: The names of the nodes that read the commands.
    """

    def __init__(self, node: Node, parameters: ControllerParameters, controller: Controller) -> None:
        self._node, self._parameters, self._controller = node, parameters, controller
        self.current, self.problem, self.drivers = False, "", list[str]()
        self._clients: dict[str, Any] = {}
        self._telling: dict[Peer, list[str]] = {}  # which of `TELLING_PARAMETERS` each has
        self._steps: Generator[None, None, None] | None = None
        self._due = -math.inf

    def expire(self) -> None:
        """Begin again at the next update."""
        self.current, self._steps, self._due = False, None, -math.inf

    def update(self) -> None:
        """Go on as far as no answer is awaited."""
        if self._steps is None and time.monotonic() > self._due:
            self._steps = self._run()
        if self._steps is not None and next(self._steps, "ended"):
            self.current, self._steps, self._due = True, None, time.monotonic() + _PERIOD

    def _listed(self, query: Callable[[str, str], list], peer: Peer) -> list[tuple[str, list[str]]]:
        """A node's topics or services, with their types."""
        try:
            return list(query(*peer))
        except RuntimeError:  # it has just left, or has not been discovered whole
            return []

    def _call(
        self, kind: type[ListParameters | GetParameters], service: str, **fields: object
    ) -> Generator[None, None, Any]:
        """The response, or None."""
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

    def _told_by(self, peer: Peer) -> Generator[None, None, dict[str, Any]]:
        """A request for a parameter that a node lacks gets no values at all, so they are listed first."""
        listing, getting = (f"{full_name(peer)}/{verb}_parameters" for verb in ("list", "get"))
        services = dict(self._listed(self._node.get_service_names_and_types_by_node, peer))
        unknown = peer not in self._telling and listing in services
        if unknown and (listed := (yield from self._call(ListParameters, listing))):
            self._telling[peer] = sorted(TELLING_PARAMETERS.intersection(listed.result.names))
        if not (names := self._telling.get(peer)):
            return {}
        if not (response := (yield from self._call(GetParameters, getting, names=names))):
            raise KvilError("it does not answer")
        if len(response.values) != len(names):
            del self._telling[peer]  # it was started again, with others
        values = zip(names, map(parameter_value_to_python, response.values))
        return {name: value for name, value in values if value is not None}

    def _check_sensor(self, peer: Peer, told: dict[str, Any]) -> None:
        """FZI's controllers yield only to the force that they sense, and sense none until their topic is remapped."""
        for topic, kinds in self._listed(self._node.get_subscriber_names_and_types_by_node, peer):
            senses = topic.endswith("/ft_sensor_wrench") or (
                "hand_frame_control" in told and "target_wrench" not in topic
            )
            if senses and WRENCH_TYPE in kinds and not self._node.count_publishers(topic):
                raise KvilError(
                    f"nothing publishes {topic}, so it would not feel a contact: remap it to the force sensor"
                )

    def _run(self) -> Generator[None, None, None]:
        node, own, joints = self._node, self._parameters, self._controller.joints
        relayed = self._listed(node.get_publisher_names_and_types_by_node, ("kvil_watchdog", node.get_namespace()))
        topics = [own.wrench_topic, *(topic for topic, kinds in relayed if WRENCH_TYPE in kinds)]
        by_wrench = set[Peer]().union(*(drivers_of(node, topic) for topic in topics))
        by_target, count = drivers_of(node, own.target_topic), len(joints.names) if joints else 0
        facts, problems = list[DriverFacts](), []
        for peer in sorted(by_wrench | by_target):
            link = Link(own.wrench_frame, own.base_frame, own.tool_frame, peer in by_wrench, peer in by_target, count)
            try:
                told = yield from self._told_by(peer)
                self._check_sensor(peer, told)
                facts += [facts_of(told, link)] if told else []
            except KvilError as error:
                problems.append(f"{full_name(peer)}: {error}")
        # Inactive controllers read the topic too, and look the same. If the wrong one is active, the proof fails.
        self.problem = problems[0] if problems and not facts else ""
        self.drivers = sorted(map(full_name, by_wrench | by_target))
        self._controller.fit_to(agreed(facts or [facts_of({}, Link(own.wrench_frame, own.base_frame, own.tool_frame))]))
