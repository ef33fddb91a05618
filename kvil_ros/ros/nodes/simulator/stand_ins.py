"""The simulated arm behind the topics and parameters of a real driver. `sim.drivers` has what each does with a command.

The names and rates are those of crisp_controllers at 8093548, its demos at db5a36b, franka_ros2 at 43357d1,
cartesian_controllers at f53f798 and Universal_Robots_ROS2_Driver at 696e1a7b.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped, TwistStamped, WrenchStamped
from rcl_interfaces.msg import SetParametersResult
from rclpy.node import Node
from sensor_msgs.msg import JointState
from std_msgs.msg import String

from kvil_ros.geometry.rigid import pose_from_quaternion
from kvil_ros.ros.plumbing.messages import stamp_of
from kvil_ros.ros.plumbing.qos import LATCHED, polled, take
from kvil_ros.ros.plumbing.wire import Stamped
from kvil_ros.sim.arm import Arm
from kvil_ros.sim.drivers import Crisp, Driver, ForwardPosition, FziCompliance, FziForce
from kvil_ros.sim.urdf import joint_names, urdf_of

SENSOR_TOPIC = "force_torque_sensor_broadcaster/wrench"
_RELAY_PERIOD, _GRAPH_PERIOD = 33, 100  # steps


@dataclass(frozen=True)
class BringUp:
    """A driver's node and topics. An empty topic is absent, and an empty `node` is the simulator's own.

    Attributes:
        at_root: Whether it stays out of the launch file's namespace, as its preset expects.
        relay: The slow copy of the joint states.
        sensor: Of the force, for a driver that takes positions.
        is_managed, is_ur: Whether such a driver has a controller manager's services, and a UR's status.
    """

    driver: Callable[[Arm], Driver]
    node: str
    wrench: str
    target: str = ""
    pose: str = ""
    twist: str = ""
    joints: str = ""
    relay: str = ""
    at_root: bool = False
    robot: str = "ur5e"
    base_frame: str = "base_link"
    tool_frame: str = "tool0"
    sensor: str = ""
    is_managed: bool = False
    is_ur: bool = False


_CRISP = BringUp(Crisp, "cartesian_impedance_controller", "target_wrench", "target_pose", joints="joint_states")
_FZI = BringUp(
    FziForce, "cartesian_force_controller", "~/target_wrench", pose="~/current_pose", twist="~/current_twist"
)
_COMPLIANCE = replace(_FZI, driver=FziCompliance, node="cartesian_compliance_controller", target="~/target_frame")
_POSITION = BringUp(ForwardPosition, "forward_position_controller", "", joints="joint_states", sensor=SENSOR_TOPIC)
_MANAGED = replace(_POSITION, is_managed=True)
# Per preset in config/arms:
BRING_UPS = {
    "generic": BringUp(Driver, "", "arm/wrench", pose="arm/pose", twist="arm/twist"),
    "crisp": replace(_CRISP, driver=partial(Crisp, springs=False), at_root=True),
    "fr3": replace(
        _CRISP,
        joints="franka/joint_states",
        relay="joint_states",
        robot="fr3",
        base_frame="base",
        tool_frame="fr3_hand_tcp",
    ),
    "fzi_force": replace(_FZI, at_root=True),
    "fzi_compliance": replace(_COMPLIANCE, at_root=True),
    "ur": replace(_COMPLIANCE, joints="joint_states"),
    "position": _POSITION,
    "ur_position": replace(_MANAGED, is_ur=True),
    # These two have only their drivers' names: the arm and its servos are the UR5e's.
    "kinova_gen3": replace(_MANAGED, tool_frame="end_effector_link", sensor=""),
    "xarm": replace(_MANAGED, base_frame="link_base", tool_frame="link_eef", sensor="xarm/uf_ftsensor_ext_states"),
}


class StandIn:
    """A driver's `node`. Besides the real one's parameters it has `active`, for rehearsing a stop of its controller."""

    def __init__(self, simulator: Node, bring_up: BringUp, arm: Arm) -> None:
        self._bring_up, self._arm, self._driver = bring_up, arm, bring_up.driver(arm)
        self.node = node = self._own_node(simulator) if bring_up.node else simulator
        self._wrenches = bring_up.wrench and polled(node, WrenchStamped, bring_up.wrench, 1, raw=True)
        self._targets = polled(node, PoseStamped, bring_up.target, 1, raw=True) if bring_up.target else None
        self._postures = polled(node, JointState, "target_joint", 1) if isinstance(self._driver, Crisp) else None
        kinds = {"pose": PoseStamped, "twist": TwistStamped, "joints": JointState, "relay": JointState}
        self._publishers = {
            name: node.create_publisher(kind, topic, 1)
            for name, kind in kinds.items()
            if (topic := getattr(bring_up, name))
        }
        if bring_up.joints:
            urdf = urdf_of(arm.model, arm.robot, bring_up.base_frame, bring_up.tool_frame)
            node.create_publisher(String, "robot_description", LATCHED).publish(String(data=urdf))
        if isinstance(self._driver, FziForce):
            self._publishers["sensor"] = node.create_publisher(WrenchStamped, SENSOR_TOPIC, 1)
            polled(node, WrenchStamped, SENSOR_TOPIC)  # as if ~/ft_sensor_wrench were remapped
        self._joints = JointState(name=joint_names(arm.model))
        self._six, self._seven = Stamped(6, bring_up.base_frame), Stamped(7, bring_up.base_frame)
        self._sensed, self._crowded = Stamped(6, "tool0_controller"), set[str]()

    def _rehearsal_parameters(self) -> dict[str, Any]:
        return {"active": True}

    def _own_node(self, simulator: Node) -> Node:
        bring_up, driver = self._bring_up, self._driver
        node = Node(
            bring_up.node, namespace="/" if bring_up.at_root else simulator.get_namespace(), use_global_arguments=False
        )
        links = {"end_effector_link": bring_up.tool_frame, "robot_base_link": bring_up.base_frame}
        frames = {"end_effector_frame": bring_up.tool_frame} if isinstance(driver, Crisp) else links
        own = self._rehearsal_parameters() | ({} if isinstance(driver, ForwardPosition) else frames)
        node.declare_parameters("", list((driver.parameters | own).items()))

        def take_over(changed: list[Any]) -> SetParametersResult:
            driver.parameters |= {one.name: one.value for one in changed}
            driver.active = driver.parameters.get("active", driver.active)
            return SetParametersResult(successful=True)

        node.add_on_set_parameters_callback(take_over)
        return node

    @property
    def has_sensor(self) -> bool:
        """Whether this driver publishes the force at the flange."""
        return "sensor" in self._publishers

    def slow_to(self, period: int) -> None:
        """Let the driver run only every so many steps."""
        self._driver.period = period

    def is_due(self, step: int) -> bool:
        """Whether a cycle of the driver begins."""
        return step % self._driver.period == 0

    def publish_state(self, step: int, now: float) -> None:
        """On the topics that this driver has, stamped `now`."""
        publishers, driver, state = self._publishers, self._driver, self._arm.state().tolist()
        if "joints" in publishers:
            message, arm = self._joints, self._arm
            message.header.stamp, message.position, message.velocity = (
                stamp_of(now),
                arm.angles.tolist(),
                arm.rates.tolist(),
            )
            publishers["joints"].publish(message)
            if "relay" in publishers and step % _RELAY_PERIOD == 0:
                publishers["relay"].publish(message)
        if isinstance(driver, FziForce):
            state[7:] = driver.twist.tolist()
            publishers["sensor"].publish(self._sensed.pack(now, driver.sensed_wrench().tolist()))
        if "pose" in publishers and driver.active:
            publishers["twist"].publish(self._six.pack(now, state[7:]))
            publishers["pose"].publish(self._seven.pack(now, state[:7]))
        if isinstance(driver, Crisp) and step % _GRAPH_PERIOD == 0:  # it obeys nobody on a topic with two publishers
            topics = (self._bring_up.wrench, self._bring_up.target)
            self._crowded = {topic for topic in topics if self.node.count_publishers(topic) > 1}

    def receive(self) -> float:
        """Take the commands that have arrived. Returns the stamp of the one that sets the pace, or else 0."""
        bring_up, wrench_stamp, target_stamp = self._bring_up, 0.0, 0.0
        if message := take(self._wrenches):
            wrench_stamp, _, wrench = self._six.unpack(message)
            if bring_up.wrench not in self._crowded:
                self._driver.take_wrench(np.array(wrench))
        if self._targets is not None and (message := take(self._targets)):
            target_stamp, frame, pose = self._seven.unpack(message)
            if bring_up.target not in self._crowded and (
                isinstance(self._driver, Crisp) or frame == bring_up.base_frame
            ):
                self._driver.take_target(pose_from_quaternion(pose[:3], pose[3:]))
        if isinstance(self._driver, Crisp) and self._postures is not None and (message := take(self._postures)):
            self._driver.take_posture(np.array(message.position))
        return target_stamp if isinstance(self._driver, FziCompliance) else wrench_stamp

    def cycle(self) -> None:
        """Let the driver act on its last commands."""
        self._driver.cycle()
