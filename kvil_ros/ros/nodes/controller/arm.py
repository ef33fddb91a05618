"""The controller's side of an arm's driver: its state in, and the wrench and virtual pose, or positions, out."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped, TwistStamped, WrenchStamped
from rclpy.node import Node
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String

from kvil_ros.common.errors import KvilError
from kvil_ros.control.controller import Controller, Mode
from kvil_ros.control.servo import PositionServo
from kvil_ros.control.speedometer import Speedometer
from kvil_ros.geometry.rigid import pose_from_quaternion
from kvil_ros.geometry.tree import seconds
from kvil_ros.ros.nodes.controller.force import ForceLink
from kvil_ros.ros.plumbing.parameters import NONE, ControllerParameters
from kvil_ros.ros.plumbing.qos import ALL_LATCHED, SHARED, as_in_cdr, polled, take, take_newest_with
from kvil_ros.ros.plumbing.wire import Stamped, float_array


class ArmLink:
    """The driver's topics. Its methods run in every period, so they build no Python message.

    `on_urdf` is given each sound URDF.

    Attributes:
        command_order: For each entry of a command of positions, the index of its joint.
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
        if parameters.position_topic and parameters.state_source != "joints":
            raise KvilError("position_topic needs state_source: joints")
        self.stamp = self._sent = 0.0  # of the newest state, and of the last positions
        self.command_order: list[int] = []
        self._force, self._urdf, self._joint_names = ForceLink(node, parameters, controller), "", list[bytes]()
        self._parameters, self._controller = parameters, controller
        self._kinematics: Any = None
        self._twist: tuple[float, str, list[float]] = (-np.inf, "", [])
        if parameters.state_source == "joints":
            self._joints = polled(node, JointState, parameters.joint_topic, SHARED, raw=True)
            node.create_subscription(String, parameters.description_topic, self._describe, ALL_LATCHED)
            controller.distrust("invalid_state", f"no URDF on {parameters.description_topic}")
        else:
            self._poses = polled(node, PoseStamped, parameters.pose_topic, raw=True)
            self._twists = parameters.twist_topic and polled(node, TwistStamped, parameters.twist_topic, raw=True)
            self._speedometer = Speedometer()

        self._wrenches = node.create_publisher(WrenchStamped, parameters.wrench_topic, 1)
        self._targets: Any = (
            node.create_publisher(PoseStamped, parameters.target_topic, 1) if parameters.target_topic else None
        )
        self._positions: Any = parameters.position_topic and node.create_publisher(
            Float64MultiArray, parameters.position_topic, 1
        )
        self._postures: Any = parameters.posture_topic and node.create_publisher(
            JointState, parameters.posture_topic, 1
        )
        self._six, self._seven = Stamped(6, parameters.base_frame), Stamped(7, parameters.base_frame)
        self._in_tool = Stamped(6, parameters.tool_frame)
        self._targets_wanted = False
        self._gravity = np.zeros(6)
        self._position, self._orientation = controller.body["position"][0], controller.body["orientation"][0]

    def _describe(self, message: String) -> None:
        """A gripper's own launch file publishes a URDF too. That lacks the arm, and replaces none that has it."""
        from kvil_ros.control.kinematics import Kinematics

        own, controller = self._parameters, self._controller
        if message.data == self._urdf:
            return
        try:
            momenta = own.gripper != NONE and not own.position_topic
            kinematics = Kinematics(message.data, own.base_frame, own.tool_frame, momenta)
        except KvilError as error:
            if self._kinematics is None:
                controller.distrust("invalid_state", str(error))
            return
        controller.distrust("invalid_state", f"no joint states on {own.joint_topic}")
        self._kinematics, self._urdf, controller.joints = kinematics, message.data, kinematics.guard
        self._joint_names, self.command_order = as_in_cdr(kinematics.guard.names), []
        self._force.describe(kinematics)
        if own.position_topic and controller.contact_detector is not None:
            controller.servo = PositionServo(kinematics.guard, controller.contact_detector)
        if self._on_urdf is not None:
            self._on_urdf(message.data)

    def receive(self) -> bool:
        """Hand the newest state to the controller, if there is one."""
        return self._receive_joints() if self._parameters.state_source == "joints" else self._receive_pose()

    def _receive_joints(self) -> bool:
        if not (data := take_newest_with(self._joints, self._joint_names)):
            return False
        message = deserialize_message(data, JointState)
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
        """`wrench` is the controller's. The last sound gravity term stays in zero-force mode, or the arm would fall."""
        if self._positions:
            self._send_positions(now)
            return
        command = self._controller.for_driver(wrench + self._gravity if self._parameters.add_gravity else wrench)
        self._publish_wrench(now, command.tolist())
        if self._controller.mode is not Mode.ZERO_FORCE:
            self.send_target(now)

    def _send_positions(self, now: float) -> None:
        """Nothing in zero-force mode: the driver then keeps the last ones."""
        servo = self._controller.servo
        if (
            servo is not None
            and self.command_order
            and self._controller.mode is not Mode.ZERO_FORCE
            and now != self._sent
        ):
            self._sent = now
            self._positions.publish(float_array(servo.command[self.command_order].tolist()))

    def send_posture(self) -> None:
        """A chore. Only during a motion: a posture that followed a held arm would not hold its elbow."""
        controller, joints = self._controller, self._controller.joints
        if self._postures and joints is not None and controller.is_following:
            self._postures.publish(JointState(name=joints.names, position=joints.posture().tolist()))

    def feel(self) -> None:
        """Hand the force sensor's newest reading to the controller."""
        self._force.receive()

    def send_target(self, now: float) -> None:
        """Send the virtual pose, stamped `now`."""
        if self._targets_wanted:
            self._targets.publish(self._seven.pack(now, self._position.tolist() + self._orientation.tolist()))

    def send_zero(self, now: float) -> None:
        """Send a wrench of zero, with no gravity term."""
        if not self._positions:
            self._publish_wrench(now, [0.0] * 6)

    def _publish_wrench(self, now: float, wrench: list[float]) -> None:
        self._wrenches.publish(
            (self._in_tool if self._controller.wrench_frame == "tool" else self._six).pack(now, wrench)
        )
