"""What the arm's driver says of itself, asked without keeping the control loop waiting."""

import math
import time
from collections.abc import Callable, Generator
from typing import Any

from rcl_interfaces.srv import GetParameters, ListParameters
from rclpy.node import Node
from rclpy.parameter import parameter_value_to_python

from kvil_ros.common.errors import KvilError
from kvil_ros.control.controller import Controller
from kvil_ros.control.drivers import (
    POSITION_PARAMETERS,
    TELLING_PARAMETERS,
    DriverFacts,
    Link,
    agreed,
    command_order,
    facts_of,
)
from kvil_ros.ros.nodes.controller.calls import Caller
from kvil_ros.ros.plumbing.parameters import ControllerParameters
from kvil_ros.ros.plumbing.wiring import WRENCH_TYPE, Peer, drivers_of, full_name

_PERIOD = 2.0  # seconds between surveys


class Survey:
    """Fits the controller to its driver.

    Attributes:
        current: Whether a survey has begun and ended since `expire`.
        problem: Why the driver must not be used, or "".
        drivers: The names of the nodes that read the commands.
        command_order: As `drivers.command_order` gives it, for a position controller.
    """

    def __init__(self, node: Node, parameters: ControllerParameters, controller: Controller) -> None:
        self._node, self._parameters, self._controller = node, parameters, controller
        self.current, self.problem, self.drivers = False, "", list[str]()
        self.command_order: list[int] = []
        self._call = Caller(node).call
        self._telling: dict[Peer, list[str]] = {}  # which of the wanted parameters each has
        self._steps: Generator[None, None, None] | None = None
        self._due = -math.inf

    def expire(self) -> None:
        """Begin again at the next update."""
        self.current, self._steps, self._due = False, None, -math.inf

    def update(self) -> None:
        """Go on as far as no answer is awaited."""
        if self._steps is None and time.monotonic() > self._due:
            self._steps = self._ask_for_order() if self._parameters.position_topic else self._run()
        if self._steps is not None and next(self._steps, "ended"):
            self.current, self._steps, self._due = True, None, time.monotonic() + _PERIOD

    def _listed(self, query: Callable[[str, str], list], peer: Peer) -> list[tuple[str, list[str]]]:
        """A node's topics or services, with their types."""
        try:
            return list(query(*peer))
        except RuntimeError:  # it has just left, or has not been discovered whole
            return []

    def _told_by(self, peer: Peer, wanted: set[str]) -> Generator[None, None, dict[str, Any]]:
        """A request for a parameter that a node lacks gets no values at all, so they are listed first."""
        listing, getting = (f"{full_name(peer)}/{verb}_parameters" for verb in ("list", "get"))
        services = dict(self._listed(self._node.get_service_names_and_types_by_node, peer))
        unknown = peer not in self._telling and listing in services
        if unknown and (listed := (yield from self._call(ListParameters, listing))):
            self._telling[peer] = sorted(wanted.intersection(listed.result.names))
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

    def _ask_for_order(self) -> Generator[None, None, None]:
        """Of the joints in a command. It is kept while no answer is to be had, since the arm may be held."""
        topic, joints, orders = self._parameters.position_topic, self._controller.joints, list[list[int]]()
        peers = sorted(drivers_of(self._node, topic))
        problem = "no URDF has arrived" if joints is None else f"no controller subscribes to {topic}"
        for peer in peers if joints else ():
            try:
                told = yield from self._told_by(peer, POSITION_PARAMETERS)
                orders.append(command_order(told, joints.names if joints else []))
            except KvilError as error:
                problem = f"{full_name(peer)}: {error}"
        if any(order != orders[0] for order in orders):
            orders, problem = [], f"the controllers that read {topic} differ in the order of their joints"
        self.drivers, self.problem = list(map(full_name, peers)), "" if orders else problem
        self.command_order = orders[0] if orders else self.command_order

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
                told = yield from self._told_by(peer, TELLING_PARAMETERS)
                self._check_sensor(peer, told)
                facts += [facts_of(told, link)] if told else []
            except KvilError as error:
                problems.append(f"{full_name(peer)}: {error}")
        # Inactive controllers read the topic too, and look the same. The driver check finds a wrong one.
        self.problem = problems[0] if problems and not facts else ""
        self.drivers = sorted(map(full_name, by_wrench | by_target))
        self._controller.fit_to(agreed(facts or [facts_of({}, Link(own.wrench_frame, own.base_frame, own.tool_frame))]))
