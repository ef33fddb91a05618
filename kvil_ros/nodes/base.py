"""What all nodes share: parameters, diagnostics, quality of service and a clean start and end."""

import signal
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.exceptions import ParameterException
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions

from kvil_ros.errors import KvilError, concerning, unknown
from kvil_ros.nodes.dds import announce_often, avoid_shared_memory
from kvil_ros.settings import checked, checked_values, fields_of

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
NEWEST = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)  # matches every publisher
OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR


class _Polled(ReentrantCallbackGroup):
    """Keeps subscriptions from the executor, whose overhead a 1 kHz topic cannot afford. Read them with `take`."""

    def can_execute(self, entity: Any) -> bool:
        return False


_POLLED = _Polled()


def matching_qos(node: Any, topic: str, depth: int) -> Any:
    """Reliable where the publishers are, since best effort loses most images that span many packets."""
    offers = [info.qos_profile for info in node.get_publishers_info_by_topic(topic)]
    reliable = offers and all(offer.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
    latched = offers and all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
    return QoSProfile(
        depth=depth,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )


def polled(node: Any, kind: type, topic: str, qos: Any = NEWEST, raw: bool = False) -> Any:
    return node.create_subscription(kind, topic, lambda _: None, qos, callback_group=_POLLED, raw=raw)


def take(subscription: Any) -> Any:
    """The next message, or None. rclpy has no public way to poll."""
    taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
    return taken and taken[0]


def _descriptor(field: Any, fixed: bool) -> Any:
    rules = field.metadata
    descriptor = ParameterDescriptor(description=rules["about"], read_only=fixed, dynamic_typing=True)  # 1 for 1.0
    descriptor.additional_constraints = " | ".join(rules["choices"])
    if type(field.default) is float:
        descriptor.floating_point_range = [FloatingPointRange(from_value=rules["low"], to_value=rules["high"])]
    elif type(field.default) is int:
        descriptor.integer_range = [IntegerRange(from_value=rules["low"], to_value=rules["high"])]
    return descriptor


def declare(
    node: Any, fixed: type, live: type | None = None, on_change: Callable[[Any], None] | None = None
) -> list[Any]:
    """Declare the fields of settings dataclasses as parameters, and return an instance of each.

    `on_change` gets the new `live` settings, and may refuse them with a `KvilError`.
    """
    kinds, settings = [kind for kind in (fixed, live) if kind is not None], []
    known = {name: field for kind in kinds for name, field in fields_of(kind).items()}
    for name, parameter in node._parameter_overrides.items():
        if name in known:
            checked(known[name], parameter.value)
        elif name not in ("use_sim_time", "start_type_description_service"):
            raise unknown("parameter", name, known)
    for kind in kinds:
        values = {
            name: node.declare_parameter(
                name, list(f.default) if type(f.default) is tuple else f.default, _descriptor(f, kind is fixed)
            ).value
            for name, f in fields_of(kind).items()
        }
        settings.append(kind(**checked_values(kind, values)))
    current = settings[-1]

    def validate(parameters: list[Any]) -> Any:
        nonlocal current
        try:
            if changes := {p.name: p.value for p in parameters if p.name in known}:
                changed = replace(current, **checked_values(live, changes))
                if on_change is not None:
                    on_change(changed)
                current = changed
        except KvilError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(validate)
    return settings


class Rate:
    """Events a second, over the last two seconds."""

    def __init__(self) -> None:
        self._times: deque[float] = deque(maxlen=500)

    def tick(self) -> None:
        self._times.append(time.monotonic())

    def __float__(self) -> float:
        return sum(then > time.monotonic() - 2 for then in self._times) / 2


class Diagnostics:
    """Publishes `report()`, which gives a level, a message and figures, once a second of wall time."""

    def __init__(self, node: Any, report: Callable[[], tuple[bytes, str, dict[str, object]]]) -> None:
        self._node, self._report = node, report
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._due = 0.0

    def update(self, now: bool = False) -> None:
        if not now and time.monotonic() < self._due:
            return
        self._due = time.monotonic() + 1
        level, message, figures = self._report()
        values = [KeyValue(key=key, value=f"{v:.4g}" if isinstance(v, float) else str(v)) for key, v in figures.items()]
        status = DiagnosticStatus(
            level=level, name=self._node.get_fully_qualified_name(), message=message, values=values
        )
        array = DiagnosticArray(status=[status])
        array.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(array)


def on_interrupt() -> Callable[[], bool]:
    """Make Ctrl-C and SIGTERM set a flag, so that a node can still publish on its way out. Returns its getter."""
    caught = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: caught.append(True))
    return lambda: bool(caught)


def run_node(role: str, ros_arguments: Sequence[str]) -> None:
    """Run `kvil_ros.nodes.<role>`, whose class has `tick(executor)` for one turn of its loop and may have `close()`."""
    interrupted = on_interrupt()
    announce_often()
    if role in ("controller", "watchdog"):
        avoid_shared_memory()
    module = import_module(f"kvil_ros.nodes.{role}")
    with concerning(f"kvil_{role}"):
        try:
            rclpy.init(args=list(ros_arguments), signal_handler_options=SignalHandlerOptions.NO)
            node = getattr(module, f"{role.capitalize()}Node")()
        except (ParameterException, RuntimeError, ValueError) as error:
            raise KvilError(str(error)) from error
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    try:
        while not interrupted():
            node.tick(executor)
    finally:
        if hasattr(node, "close"):
            node.close(executor)
        executor.shutdown()
        node.destroy_node()
        rclpy.shutdown()
