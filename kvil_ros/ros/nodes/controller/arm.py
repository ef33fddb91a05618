"""The controller's side of an arm's driver: its state in, the wrench and the virtual pose out."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped, TwistStamped, WrenchStamped
from rclpy.node import Node
from sensor_msgs.msg import JointState
from std_msgs.msg import String

from kvil_ros.control.controller import Controller, Mode
from kvil_ros.control.speedometer import Speedometer
from kvil_ros.errors import KvilError
from kvil_ros.geometry.rigid import pose_from_quaternion
from kvil_ros.geometry.tree import seconds
from kvil_ros.ros.plumbing.parameters import NONE, ControllerParameters
from kvil_ros.ros.plumbing.qos import LATCHED, polled, take
from kvil_ros.ros.plumbing.wire import Stamped


class ArmLink:
    """The driver's topics. Its methods run in every period, so they build no Python message.

    `on_urdf` is given each sound URDF.
    """

    def __init__(
        self,
        node: Node,
        parameters: ControllerParameters,
        controller: Controller,
        on_urdf: Callable[[str], None] | None = None,
    ) -> None:
        self._on_urdf = on_urdf
        if parameters.add_gravity and parameters.state_source != "joints":
            raise KvilError("add_gravity needs state_source: joints")
        self.stamp = 0.0  # of the newest state
        self._parameters, self._controller = parameters, controller
        self._kinematics: Any = None
        self._twist: tuple[float, str, list[float]] = (-np.inf, "", [])
        if parameters.state_source == "joints":
            self._joints = polled(node, JointState, parameters.joint_topic)
            node.create_subscription(String, parameters.description_topic, self._describe, LATCHED)
            controller.distrust("invalid_state", f"no URDF on {parameters.description_topic}")
        else:
            self._poses = polled(node, PoseStamped, parameters.pose_topic, raw=True)
            self._twists = parameters.twist_topic and polled(node, TwistStamped, parameters.twist_topic, raw=True)
            self._speedometer = Speedometer()

        self._wrenches = node.create_publisher(WrenchStamped, parameters.wrench_topic, 1)
        self._targets: Any = (
            node.create_publisher(PoseStamped, parameters.target_topic, 1) if parameters.target_topic else None
        )
        self._six, self._seven = Stamped(6, parameters.base_frame), Stamped(7, parameters.base_frame)
        self._in_tool = Stamped(6, parameters.tool_frame)
        self._targets_wanted = False
        self._gravity = np.zeros(6)
        self._position, self._orientation = controller.body["position"][0], controller.body["orientation"][0]

    def _describe(self, message: String) -> None:
        from kvil_ros.control.kinematics import Kinematics

        own = self._parameters
        try:
            self._kinematics = Kinematics(message.data, own.base_frame, own.tool_frame, momenta=own.gripper != NONE)
            self._controller.joints = self._kinematics.guard
            if self._on_urdf is not None:
                self._on_urdf(message.data)
            self._controller.distrust("invalid_state", f"no joint states on {self._parameters.joint_topic}")
        except KvilError as error:
            self._controller.distrust("invalid_state", str(error))

    def receive(self) -> bool:
        """Hand the newest state to the controller, if there is one."""
        return self._receive_joints() if self._parameters.state_source == "joints" else self._receive_pose()

    def _receive_joints(self) -> bool:
        message = take(self._joints)
        if not message or self._kinematics is None:
            return False
        try:
            state = self._kinematics.state(message.name, message.position, message.velocity)
        except KvilError as error:
            self._controller.distrust("invalid_state", str(error))
            return False
        if state is not None:
            self.stamp = seconds(message.header.stamp)
            self._controller.sense(self.stamp, state)
            if self._parameters.add_gravity and self._controller.trusts_state:
                self._gravity = self._kinematics.gravity_wrench()
        return state is not None

    def _receive_pose(self) -> bool:
        message = take(self._poses)
        if not message:
            return False
        self.stamp, frame, pose = self._seven.unpack(message)
        if not self._twists:
            self._twist = self.stamp, frame, self._speedometer.twist(self.stamp, pose)
        elif twist := take(self._twists):
            self._twist = self._six.unpack(twist)
        (twist_stamp, twist_frame, speeds), base = self._twist, self._parameters.base_frame
        if abs(self.stamp - twist_stamp) > self._controller.settings.state_timeout:
            self._controller.distrust("stale_state", f"no fresh twist on {self._parameters.twist_topic}")
        elif frame != base or twist_frame not in (base, self._parameters.tool_frame):
            self._controller.distrust(
                "wrong_frame", f"the arm's state is in {frame!r} and {twist_frame!r}, not {base!r}"
            )
        else:
            if twist_frame != base and 0.5 < math.hypot(*pose[3:]) < 2:
                speeds = (
                    (np.reshape(speeds, (2, 3)) @ pose_from_quaternion(pose[:3], pose[3:])[:3, :3].T).ravel().tolist()
                )
            self._controller.sense(self.stamp, pose + speeds)
        return True

    def check_listeners(self) -> None:
        """Find out whether anyone reads the virtual pose, which is otherwise not sent."""
        self._targets_wanted = self._targets is not None and self._targets.get_subscription_count() > 0

    def send(self, wrench: np.ndarray, now: float) -> None:
        """`wrench` is the controller's. The last sound gravity term stays while it is limp, or the arm would fall."""
        command = self._controller.for_driver(wrench + self._gravity if self._parameters.add_gravity else wrench)
        self._publish_wrench(now, command.tolist())
        if self._controller.mode is not Mode.LIMP:
            self.send_target(now)

    def send_target(self, now: float) -> None:
        """Send the virtual pose, stamped `now`."""
        if self._targets_wanted:
            self._targets.publish(self._seven.pack(now, self._position.tolist() + self._orientation.tolist()))

    def send_zero(self, now: float) -> None:
        """Send a wrench of zero, with no gravity term."""
        self._publish_wrench(now, [0.0] * 6)

    def _publish_wrench(self, now: float, wrench: list[float]) -> None:
        self._wrenches.publish(
            (self._in_tool if self._controller.wrench_frame == "tool" else self._six).pack(now, wrench)
        )
