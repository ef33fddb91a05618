"""What a node says of itself on /diagnostics."""

import time
from collections import deque
from collections.abc import Callable

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR


class Rate:
    """Events a second, over the last two seconds."""

    def __init__(self) -> None:
        self._times: deque[float] = deque(maxlen=500)

    def tick(self) -> None:
        """Count one."""
        self._times.append(time.monotonic())

    def __float__(self) -> float:
        return sum(then > time.monotonic() - 2 for then in self._times) / 2


class Diagnostics:
    """Publishes `report()`, which gives a level, a message and figures, once a second of wall time."""

    def __init__(self, node: Node, report: Callable[[], tuple[bytes, str, dict[str, object]]]) -> None:
        self._node, self._report = node, report
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._due = 0.0

    def update(self, now: bool = False) -> None:
        """Publish if it is due, or else if `now`."""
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
