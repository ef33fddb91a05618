"""The simulated arm behind a forward_position_controller, with a controller manager and a UR's status if it has those.

The names are those of ros2_control's Jazzy branch at 9ffbf97fd, and of Universal_Robots_ROS2_Driver at 696e1a7b.
"""

from typing import Any

import numpy as np
from geometry_msgs.msg import WrenchStamped
from rclpy.node import Node
from std_msgs.msg import Bool, Float64, Float64MultiArray
from std_srvs.srv import Trigger

from kvil_ros.ros.nodes.simulator.stand_ins import BringUp, StandIn
from kvil_ros.ros.plumbing.qos import LATCHED, polled, take
from kvil_ros.sim.arm import Arm
from kvil_ros.sim.drivers import ForwardPosition

_TRAJECTORIES = "scaled_joint_trajectory_controller"  # which has the arm at first
_STATUS_PERIOD = 10  # steps


class PositionStandIn(StandIn):
    """A UR's has the parameters `protective_stop`, `program_running` and `speed_slider`, for rehearsing the pendant."""

    _driver: ForwardPosition

    def __init__(self, simulator: Node, bring_up: BringUp, arm: Arm) -> None:
        super().__init__(simulator, bring_up, arm)
        node, self._now, self._told = self.node, 0.0, (False, False)
        self._commands = polled(node, Float64MultiArray, "~/commands", 1)
        if bring_up.sensor:
            self._publishers["sensor"] = node.create_publisher(WrenchStamped, bring_up.sensor, 1)
        self._active = {_TRAJECTORIES if bring_up.is_managed else bring_up.node}
        if bring_up.is_managed:
            from controller_manager_msgs.srv import ListControllers, SwitchController

            self._driver.active = False
            node.create_service(ListControllers, "controller_manager/list_controllers", self._list)
            node.create_service(SwitchController, "controller_manager/switch_controller", self._switch)
        if bring_up.is_ur:
            from ur_dashboard_msgs.msg import RobotMode, SafetyMode

            kinds = {"robot_mode": RobotMode, "safety_mode": SafetyMode, "robot_program_running": Bool}
            self._status = {
                n: node.create_publisher(k, f"io_and_status_controller/{n}", LATCHED) for n, k in kinds.items()
            }
            self._status["robot_mode"].publish(RobotMode(mode=RobotMode.RUNNING))
            self._scalings = node.create_publisher(Float64, "speed_scaling_state_broadcaster/speed_scaling", 1)
            node.create_service(Trigger, "io_and_status_controller/zero_ftsensor", self._zero)

    def _rehearsal_parameters(self) -> dict[str, Any]:
        if self._bring_up.is_ur:
            return {"protective_stop": False, "program_running": True, "speed_slider": 100.0}
        return {} if self._bring_up.is_managed else {"active": True}

    def _list(self, _: object, response: Any) -> object:
        from controller_manager_msgs.msg import ControllerState

        claims = [f"{joint}/position" for joint in self._joints.name]
        response.controller = [
            ControllerState(name=name, state="active", claimed_interfaces=claims)
            if name in self._active
            else ControllerState(name=name, state="inactive")
            for name in (_TRAJECTORIES, self._bring_up.node)
        ]
        return response

    def _switch(self, request: Any, response: Any) -> object:
        """Strictly. Both controllers claim the same joints."""
        starting, stopping = set(request.activate_controllers), set(request.deactivate_controllers)
        after = self._active - stopping | starting
        is_known = starting <= {_TRAJECTORIES, self._bring_up.node} - self._active and stopping <= self._active
        response.ok = is_known and len(after) <= 1
        if response.ok:
            self._active, self._driver.active = after, self._bring_up.node in after
            self._driver.hold()
        return response

    def _zero(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._driver.zero_sensor()
        response.success = True
        return response

    def _publish_status(self) -> None:
        """The modes are latched, and come only when they change."""
        told, driver = self._driver.parameters, self._driver
        is_stopped, is_running = told.get("protective_stop", False), told.get("program_running", True)
        driver.paused = is_stopped or not is_running
        if (is_stopped, is_running) != self._told:
            self._told, safety = (is_stopped, is_running), self._status["safety_mode"].msg_type
            self._status["safety_mode"].publish(safety(mode=safety.PROTECTIVE_STOP if is_stopped else safety.NORMAL))
            self._status["robot_program_running"].publish(Bool(data=is_running))
        self._scalings.publish(Float64(data=0.0 if driver.paused else told.get("speed_slider", 100.0)))

    def publish_state(self, step: int, now: float) -> None:
        """The force and the status go first, so that the controller has them when the joints wake it."""
        self._now = now
        if self._bring_up.sensor:
            self._publishers["sensor"].publish(self._sensed.pack(now, self._driver.sensed_wrench().tolist()))
        if self._bring_up.is_ur and step % _STATUS_PERIOD == 0:
            self._publish_status()
        super().publish_state(step, now)

    def receive(self) -> float:
        """A command has no stamp, so one that has arrived counts as the answer to the last state."""
        if not (message := take(self._commands)):
            return 0.0
        if len(message.data) == len(self._joints.name):
            self._driver.take_positions(np.array(message.data))
        return self._now
