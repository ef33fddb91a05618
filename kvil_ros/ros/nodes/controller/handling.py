"""What the controller's node has with a gripper: the executor, and its gripper and its surroundings."""

import math
from concurrent.futures import Executor
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from rclpy.node import Node
from std_msgs.msg import String

from kvil_ros import msg
from kvil_ros.common.errors import KvilError
from kvil_ros.control.controller import Controller
from kvil_ros.control.settings import ControlSettings
from kvil_ros.execution.executor import TaskExecutor
from kvil_ros.planning.collision.cell import compile_cell
from kvil_ros.planning.collision.gripper_shape import measure_gripper
from kvil_ros.planning.collision.links import Links
from kvil_ros.ros.nodes.controller.grippers import LINKS, GripperLink
from kvil_ros.ros.plumbing.messages import surroundings_of, survey_of
from kvil_ros.ros.plumbing.parameters import FIXED, ControllerParameters
from kvil_ros.ros.plumbing.qos import LATCHED, polled, take

_SURVEYS_SILENCE = 1.0  # seconds


class Handling:
    """Its methods are chores of the control loop."""

    def __init__(self, node: Node, parameters: ControllerParameters, controller: Controller, worker: Executor) -> None:
        if parameters.state_source != "joints":
            raise KvilError("a gripper needs state_source: joints, since the dry run must know the arm's links")
        self._parameters, self._controller = parameters, controller
        self._gripper: GripperLink | None = None
        if parameters.gripper != FIXED:
            self._gripper = LINKS[parameters.gripper](node, parameters, controller)
        compile_cell()
        for module in ("path_monitor", "replanning"):  # now, since an import would stall the loop
            import_module(f"kvil_ros.execution.{module}")
        memory_file = Path(parameters.memory_file).expanduser() if parameters.memory_file else None
        self.executor = TaskExecutor(controller, worker, True, self._gripper, memory_file)
        self._sizes: dict[str, Any] = {}
        self._surroundings = polled(node, msg.Surroundings, "kvil/surroundings", 1)
        self._surveys, self._surveyed = polled(node, msg.Survey, "kvil/survey", 1), -math.inf
        self._phases, self._phase = node.create_publisher(String, "kvil/phase", LATCHED), ""

    def describe(self, urdf: str) -> None:
        """Take the URDF, from which the controller has its joints already."""
        own, self._sizes = self._parameters, {}
        try:
            self.executor.links = Links(urdf, own.base_frame, own.tool_frame)
            if self._gripper is not None and own.gripper_from_urdf:
                positions = own.gripper_closed_position, own.gripper_open_position
                self._gripper.shape = shape = measure_gripper(urdf, own.tool_frame, own.gripper_joint, *positions)
                self._sizes = shape.settings if shape else {}
        except KvilError as error:
            self.executor.links, self.executor.links_problem = None, str(error)
        self._controller.configure(self.with_sizes(self._controller.settings))

    def with_sizes(self, settings: ControlSettings) -> ControlSettings:
        """With the gripper's sizes as the URDF has them, if it does."""
        return replace(settings, **self._sizes)

    @property
    def problem(self) -> str:
        """Why the gripper or the arm's shapes cannot be used, or ""."""
        if self.executor.links is None:
            return self.executor.links_problem
        return self._gripper.problem if self._gripper else ""

    @property
    def figures(self) -> dict[str, object]:
        """For the diagnostics."""
        settings, source = self._controller.settings, "the URDF" if self._sizes else "the parameters"
        sizes = f"opens {1000 * settings.gripper_opening:.0f} mm, tips at {1000 * settings.gripper_reach:.0f} mm"
        return {"gripper": f"{sizes}, by {source}"}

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
