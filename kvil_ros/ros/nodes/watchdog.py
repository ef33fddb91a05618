"""Sends a zero wrench when the controller falls silent, since drivers keep the last one for ever.

It goes on repeating that: a driver that was inactive has missed it, and takes up its old wrench when it is reactivated.
"""

import gc
import time

from geometry_msgs.msg import WrenchStamped
from rclpy.executors import Executor
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Empty, String

from kvil_ros.geometry.tree import seconds
from kvil_ros.ros.plumbing import wiring
from kvil_ros.ros.plumbing.declaring import declare
from kvil_ros.ros.plumbing.diagnostics import ERROR, OK, WARN, Diagnostics
from kvil_ros.ros.plumbing.parameters import WatchdogParameters
from kvil_ros.ros.plumbing.qos import NEWEST, polled, take
from kvil_ros.ros.plumbing.scheduling import wake_on_time
from kvil_ros.ros.plumbing.wire import Stamped

_WRENCH = Stamped(6)
_RELAY_PERIOD = 0.0003  # seconds between looks while it relays,
_PERIOD = 0.003  # and otherwise
_LONGEST_PERIOD = 0.006  # that counts
_CHECK_PERIOD = 0.2  # seconds between checks of the wiring


class WatchdogNode(Node):
    """kvil_watchdog. Its parameters are in docs/reference.md."""

    def __init__(self) -> None:
        super().__init__("kvil_watchdog")
        (parameters,) = declare(self, WatchdogParameters)
        self._timeout, self._relays = parameters.timeout, bool(parameters.relay_from)
        self._heard = polled(self, WrenchStamped, parameters.relay_from or parameters.wrench_topic, raw=True)
        self._publisher = self.create_publisher(WrenchStamped, parameters.wrench_topic, 1)
        self._heartbeats = self.create_publisher(Empty, "kvil/watchdog", NEWEST)
        self._verdicts = self.create_publisher(String, "kvil/wiring", NEWEST)
        self._topics = parameters.wrench_topic, parameters.relay_from, parameters.target_topic
        self._position_topic = parameters.position_topic
        self._problem, self._suspicion, self._intruder = "", "nothing has been checked", ""
        self._zero = _WRENCH.pack(0.0, [0.0] * 6) if parameters.zero_from_start else b""  # the last one, to repeat
        self._clock_messages = polled(self, Clock, "/clock") if self.get_parameter("use_sim_time").value else None
        self._diagnostics = Diagnostics(self, self._report)
        self._applied_in: str | None = None  # the last wrench's frame, unless it was zero
        self._now = self._then = self._wall = self._next_spin = 0.0
        self._trips, self._tripped = 0, False
        self._scheduler = wake_on_time(self, parameters.realtime_priority)
        gc.freeze()

    def tick(self, executor: Executor) -> None:
        """Relay a wrench or notice that none comes, and now and then check the wiring."""
        time.sleep(_RELAY_PERIOD if self._relays else _PERIOD)
        if self._clock_messages is None:
            # Time in which this process did not run is not the controller's silence.
            wall = time.monotonic()
            self._now, self._wall = self._now + min(wall - self._wall, _LONGEST_PERIOD), wall
        elif clock := take(self._clock_messages):
            self._now = seconds(clock.clock)
        if message := take(self._heard):
            if self._relays:
                self._publisher.publish(message)
            _, frame, wrench = _WRENCH.unpack(message)
            self._applied_in, self._then = frame if any(wrench) else None, self._now
            self._zero = message if self._applied_in is None else b""
            self._tripped &= self._applied_in is None
        elif self._applied_in is not None and abs(self._now - self._then) > self._timeout:
            self._send_zero()
            self._trips, self._tripped = self._trips + 1, True
            self.get_logger().error("the controller fell silent; sent a zero wrench")
            self._diagnostics.update(now=True)
        elif self._zero and not self._intruder and abs(self._now - self._then) > self._timeout:
            self._publisher.publish(self._zero)
            self._then = self._now
        if time.monotonic() > self._next_spin:
            self._next_spin = time.monotonic() + _CHECK_PERIOD
            self._check_wiring()
            self._heartbeats.publish(Empty())
            executor.spin_once(0)
            self._diagnostics.update()

    def _check_wiring(self) -> None:
        if self._position_topic:
            found = wiring.position_wiring(self, self._position_topic)
        else:
            self._intruder = wiring.intruder(self, *self._topics)
            found = self._intruder or wiring.gap(self, *self._topics)
        # A node that is just being discovered has no name yet, so a new problem must show twice.
        self._problem, self._suspicion = found if self._suspicion else "", found
        self._verdicts.publish(String(data=self._problem))

    def _send_zero(self) -> None:
        now = time.time() if self._clock_messages is None else self._now
        self._zero, self._applied_in = Stamped(6, self._applied_in or "").pack(now, [0.0] * 6), None
        self._publisher.publish(self._zero)

    def close(self, executor: Executor) -> None:
        """Leave no wrench behind."""
        if self._applied_in is not None:
            self._send_zero()
            time.sleep(0.1)  # for it to be delivered

    def _report(self) -> tuple[bytes, str, dict[str, object]]:
        figures: dict[str, object] = {"trips": self._trips, "scheduler": self._scheduler}
        if self._tripped:
            return ERROR, "the controller fell silent; sent a zero wrench", figures
        if self._problem:
            return WARN, self._problem, figures
        return OK, "idle" if self._applied_in is None else "watching", figures
