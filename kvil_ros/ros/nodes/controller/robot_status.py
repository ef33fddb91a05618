"""What the robot's own controller says: a UR's stops, and a speed slider. Forward controllers ignore both."""

from typing import Any

from rclpy.node import Node
from std_msgs.msg import Bool, Float64

from kvil_ros.common.errors import KvilError
from kvil_ros.control.controller import Controller
from kvil_ros.ros.plumbing.parameters import ControllerParameters
from kvil_ros.ros.plumbing.qos import LATCHED, polled, take


class RobotStatus:
    """Call `update` some tens of times a second. `problem` says why the robot would not obey, or is ""."""

    def __init__(self, node: Node, parameters: ControllerParameters, controller: Controller) -> None:
        self._controller, self._latest, self._topics = controller, dict[str, Any](), dict[str, Any]()
        if space := parameters.ur_status:
            try:
                from ur_dashboard_msgs.msg import RobotMode, SafetyMode
            except ModuleNotFoundError as error:
                raise KvilError("ur_status needs ur_dashboard_msgs, which comes with UR's driver") from error
            kinds = {"safety_mode": SafetyMode, "robot_mode": RobotMode, "robot_program_running": Bool}
            self._topics = {name: polled(node, kind, f"{space}/{name}", LATCHED) for name, kind in kinds.items()}
        if parameters.speed_scaling_topic:
            self._topics["speed_scaling"] = polled(node, Float64, parameters.speed_scaling_topic)
        self.problem = self._problem()

    def _problem(self) -> str:
        latest = self._latest
        if silent := [topic.topic_name for name, topic in self._topics.items() if name not in latest]:
            return f"nothing has arrived on {silent[0]}: is the robot's driver running?"
        if (safety := latest.get("safety_mode")) is not None:
            if safety.mode == safety.PROTECTIVE_STOP:
                return "the robot is in a protective stop: clear it on the pendant, and play the program again"
            if safety.mode not in (safety.NORMAL, safety.REDUCED):
                return f"the robot is in a safety stop or a fault (safety mode {safety.mode}): see the pendant"
            if latest["robot_mode"].mode != latest["robot_mode"].RUNNING:
                return "the robot is not running: power it on, and release its brakes"
            if not latest["robot_program_running"].data:
                return "the robot's program is stopped: play External Control on the pendant"
        if "speed_scaling" in latest and not latest["speed_scaling"].data > 0:
            return "the robot's program is paused: play it on the pendant"
        return ""

    def update(self) -> None:
        """Pass the slider on, and let go of an arm that has been stopped."""
        self._latest |= {name: message for name, topic in self._topics.items() if (message := take(topic))}
        self.problem = self._problem()
        if self.problem:
            self._controller.halt("robot_stopped", self.problem)
        elif "speed_scaling" in self._latest:
            self._controller.speed_scaling = min(self._latest["speed_scaling"].data / 100, 1.0)
