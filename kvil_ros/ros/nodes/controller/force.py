"""The force sensor at the tool."""

from typing import TYPE_CHECKING

import numpy as np
from geometry_msgs.msg import WrenchStamped
from rclpy.node import Node

from kvil_ros.control.contact import ContactDetector
from kvil_ros.control.controller import Controller, Mode
from kvil_ros.ros.plumbing.parameters import NONE, ControllerParameters
from kvil_ros.ros.plumbing.qos import polled, take
from kvil_ros.ros.plumbing.wire import Stamped

if TYPE_CHECKING:
    from kvil_ros.control.kinematics import Kinematics


class ForceLink:
    """Gives the controller its contact detector, and that the sensor's readings. `receive` runs in every period.

    The sensor is optional for a position-controlled arm whose driver does not zero it: it counts once it has published.
    """

    def __init__(self, node: Node, parameters: ControllerParameters, controller: Controller) -> None:
        self._controller, self._six = controller, Stamped(6)
        self._is_wanted = bool(parameters.position_topic) or parameters.gripper != NONE
        topic = parameters.force_topic if self._is_wanted else ""
        self._forces = topic and polled(node, WrenchStamped, topic, raw=True)
        self._is_required = bool(topic) and bool(parameters.zero_service or not parameters.position_topic)
        self._kinematics: Kinematics | None = None
        self._axes: dict[str, tuple[np.ndarray, bool]] = {}

    def describe(self, kinematics: "Kinematics") -> None:
        """A URDF has arrived."""
        self._kinematics, self._axes = kinematics, {}
        if self._is_wanted:
            self._controller.contact_detector = ContactDetector(kinematics.guard, self._is_required)

    def receive(self) -> None:
        """Hand on the newest force. A frame that the URDF lacks, such as a UR's tool0_controller, is the tool's."""
        detector = self._controller.contact_detector
        if not self._forces or detector is None or self._kinematics is None or not (message := take(self._forces)):
            return
        _, frame, wrench = self._six.unpack(message)
        if frame not in self._axes:
            self._axes[frame] = self._kinematics.axes_of(frame) or (np.eye(3), True)
        (rotation, in_tool), is_new = self._axes[frame], not detector.has_sensor
        if is_new and self._controller.mode is Mode.MOVING:  # it has not been tared
            return
        detector.sense(self._controller.now, (rotation @ wrench[:3]).tolist(), in_tool)
        if is_new:
            detector.has_sensor = True
            detector.tare()
