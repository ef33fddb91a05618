"""What the controller's node has with a gripper: the executor, and its gripper, sensor and surroundings."""

import math
from concurrent.futures import Executor
from importlib import import_module
from pathlib import Path

from geometry_msgs.msg import WrenchStamped
from rclpy.node import Node
from std_msgs.msg import String

from kvil_ros import msg
from kvil_ros.control.contact import ContactDetector
from kvil_ros.control.controller import Controller
from kvil_ros.errors import KvilError
from kvil_ros.execution.executor import TaskExecutor
from kvil_ros.planning.collision.cell import compile_cell
from kvil_ros.planning.collision.links import Links
from kvil_ros.ros.nodes.controller.grippers import ControlGripper, FrankaGripper, GripperLink
from kvil_ros.ros.plumbing.messages import surroundings_of, survey_of
from kvil_ros.ros.plumbing.parameters import FIXED, FRANKA, ControllerParameters
from kvil_ros.ros.plumbing.qos import LATCHED, polled, take
from kvil_ros.ros.plumbing.wire import Stamped

_SURVEYS_SILENCE = 1.0  # seconds


class Handling:
    """`feel` runs in every period, and the other methods are chores."""

    def __init__(self, node: Node, parameters: ControllerParameters, controller: Controller, worker: Executor) -> None:
        if parameters.state_source != "joints":
            raise KvilError("a gripper needs state_source: joints, since the dry run must know the arm's links")
        self._parameters, self._controller = parameters, controller
        self._gripper: GripperLink | None = None
        if parameters.gripper != FIXED:
            self._gripper = (FrankaGripper if parameters.gripper == FRANKA else ControlGripper)(
                node, parameters, controller
            )
        compile_cell()
        for module in ("path_monitor", "replanning"):  # now, since an import would stall the loop
            import_module(f"kvil_ros.execution.{module}")
        memory_file = Path(parameters.memory_file).expanduser() if parameters.memory_file else None
        self.executor = TaskExecutor(controller, worker, True, self._gripper, memory_file)
        self._forces = parameters.force_topic and polled(node, WrenchStamped, parameters.force_topic, raw=True)
        self._surroundings, self._six = polled(node, msg.Surroundings, "kvil/surroundings", 1), Stamped(6)
        self._surveys, self._surveyed = polled(node, msg.Survey, "kvil/survey", 1), -math.inf
        self._phases, self._phase = node.create_publisher(String, "kvil/phase", LATCHED), ""

    def describe(self, urdf: str) -> None:
        """Take the URDF, from which the controller has its joints already."""
        own, controller = self._parameters, self._controller
        assert controller.joints is not None
        controller.contact_detector = ContactDetector(controller.joints, bool(own.force_topic))
        try:
            self.executor.links = Links(urdf, own.base_frame, own.tool_frame)
        except KvilError as error:
            self.executor.links, self.executor.links_problem = None, str(error)

    def feel(self) -> None:
        """Hand on the sensor's newest force. Unless it is in the base's frame, it is taken to be in the tool's."""
        if self._forces and (contact_detector := self._controller.contact_detector) and (message := take(self._forces)):
            _, frame, wrench = self._six.unpack(message)
            contact_detector.sense(self._controller.now, wrench[:3], frame != self._parameters.base_frame)

    def listen_to_gripper(self) -> None:
        """Read its state and its answers."""
        if self._gripper is not None:
            self._gripper.update()

    def look(self) -> None:
        """Hand on the newest survey. A perception of one's own may give only the surroundings."""
        if survey := take(self._surveys):
            frame, seen, self._surveyed = survey.surroundings.header.frame_id, survey_of(survey), self._controller.now
        elif abs(self._controller.now - self._surveyed) > _SURVEYS_SILENCE and (message := take(self._surroundings)):
            frame, seen = message.header.frame_id, surroundings_of(message)
        else:
            return
        if seen is not None and frame == self._parameters.base_frame:
            self.executor.survey(seen)

    def tell_phase(self) -> None:
        """Publish it, if it has changed."""
        if self.executor.phase != self._phase:
            self._phase = self.executor.phase
            self._phases.publish(String(data=self._phase))

    def close(self) -> None:
        """Before the node is destroyed."""
        if self._gripper is not None:
            self._gripper.close()
