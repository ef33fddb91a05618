"""What the controller tells RViz and the recorder."""

import math

import numpy as np
from rclpy.node import Node
from std_msgs.msg import Header

from kvil_ros import msg
from kvil_ros.control.controller import Controller, Mode, Outcome
from kvil_ros.control.plan import Plan
from kvil_ros.execution.steps import Event
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.ros.plumbing.conversions import vector_message
from kvil_ros.ros.plumbing.messages import points_message, stamp_of
from kvil_ros.ros.plumbing.qos import LATCHED

_PATH_POINTS = 40  # about


class Telemetry:
    """kvil/state, kvil/path, kvil/event and kvil/outcome.

    Attributes:
        wrenches: (periods, 6). The loop writes each command here, so that a peak between two states is not lost.
    """

    def __init__(self, node: Node, controller: Controller, base_frame: str, periods: int) -> None:
        self.wrenches = np.zeros((periods, 6))
        self._controller, self._base_frame = controller, base_frame
        self._outcomes = node.create_publisher(msg.Outcome, "kvil/outcome", 10)
        self._events = node.create_publisher(msg.Event, "kvil/event", 20)
        self._paths = node.create_publisher(msg.PlannedPath, "kvil/path", LATCHED)
        self._states = node.create_publisher(msg.ControlState, "kvil/state", 1)

    def _header(self, now: float) -> Header:
        return Header(frame_id=self._base_frame, stamp=stamp_of(now))

    def publish_path(self, now: float, plan: Plan) -> None:
        """That of the last stage's first keypoint."""
        keypoint = plan.held[plan.stages[-1].constraints[0].keypoint]
        path = transform(plan.poses[:: 1 + len(plan.poses) // _PATH_POINTS], keypoint)
        self._paths.publish(msg.PlannedPath(header=self._header(now), points=points_message(path)))

    def publish_preview(self, now: float, tool_poses: np.ndarray) -> None:
        """The fingertips' path in a plan that is only asked about, from the tool's (T, 4, 4) poses."""
        fingertips = np.array([0, 0, self._controller.settings.gripper_reach])
        path = transform(tool_poses[:: 1 + len(tool_poses) // (4 * _PATH_POINTS)], fingertips)
        self._paths.publish(msg.PlannedPath(header=self._header(now), points=points_message(path)))

    def publish_outcome(self, now: float, skill: str, outcome: Outcome) -> None:
        """Of a goal, or of a held arm."""
        message = msg.Outcome(header=self._header(now), skill=skill, cause=outcome.cause, message=outcome.message)
        message.constraints, message.errors = list(outcome.errors), list(outcome.errors.values())
        self._outcomes.publish(message)

    def publish_event(self, event: Event) -> None:
        """For the goal's record."""
        self._events.publish(msg.Event(header=self._header(event.time), kind=event.kind, text=event.text))

    def publish_state(self, now: float, skill: str, progress: float) -> None:
        """If anyone listens."""
        if self._states.get_subscription_count():
            self._states.publish(self._state(now, skill, progress))
        self.wrenches[:] = 0

    def _state(self, now: float, skill: str, progress: float) -> msg.ControlState:
        controller = self._controller
        state = msg.ControlState(header=self._header(now), mode=str(controller.mode), progress=progress, skill=skill)
        if controller.mode is not Mode.IDLE:
            forces, torques = self.wrenches[:, :3], self.wrenches[:, 3:]
            state.wrench.force = vector_message(forces[lengths(forces).argmax()])
            state.wrench.torque = vector_message(torques[lengths(torques).argmax()])
            state.lead = math.dist(controller.body["position"][0], controller.state[:3])
        record = controller.records[controller.stage]
        if controller.mode is Mode.MOVING and record["keypoints"].any():  # nothing is known before a stage's first step
            keypoints, attractors, forces, errors = (
                record[name][: record["count"]] for name in ("keypoints", "attractors", "forces", "errors")
            )
            state.keypoints, state.attractors = points_message(keypoints), points_message(attractors)
            state.forces = [vector_message(force) for force in forces]
            state.errors = errors.tolist()
        return state
