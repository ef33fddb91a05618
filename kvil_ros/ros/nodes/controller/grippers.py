"""A gripper's driver, through the actions of control_msgs or of franka_ros2. No call waits.

A goal is never cancelled: drivers answer that by holding their position, or by stopping the motor, and both end a grip.
"""

import math
from typing import Any

import numpy as np
from action_msgs.msg import GoalStatus
from rclpy.action import ActionClient
from rclpy.node import Node
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import JointState

from kvil_ros.common.errors import KvilError
from kvil_ros.control.controller import Controller, Mode
from kvil_ros.execution.gripper import GRIPPING_SPEED, MOVING_FORCE
from kvil_ros.planning.collision.gripper_shape import GripperShape
from kvil_ros.ros.plumbing.parameters import FRANKA, GRIPPER_ACTIONS, ControllerParameters
from kvil_ros.ros.plumbing.qos import SHARED, as_in_cdr, polled, take_newest_with

# Seconds for which the fingers must stay within so many metres, to have settled. A Robotiq at its slowest goes 5 mm in
# that time, and may take as long to start.
_SETTLING, _SETTLED = 0.25, 0.0005
_NO_SERVER = "is its controller active? For a Robotiq on Jazzy, see docs/first-day.md"
_SILENCE, _LONGEST = 0.5, 10.0  # seconds: without its state, and after which a goal is given up


class GripperLink:
    """A `Fingers` of the executor. Call `update` some tens of times a second.

    Attributes:
        shape: If the URDF has the gripper, its widths. Otherwise they are taken to be linear in the joint's position.
    """

    def __init__(self, node: Node, parameters: ControllerParameters, controller: Controller) -> None:
        if parameters.gripper_open_position == parameters.gripper_closed_position:
            raise KvilError("gripper_open_position and gripper_closed_position must differ")
        self.width, self.busy = math.nan, False
        self._node, self._parameters, self._controller = node, parameters, controller
        self._states = polled(node, JointState, parameters.gripper_topic, SHARED, raw=True)
        self.shape: GripperShape | None = None
        self._resting_at, self._resting_since = math.nan, 0.0
        self._clients: dict[str, Any] = {}
        self._accepting: Any = None
        self._ending: Any = None
        self._heard, self._sent, self._failure, self._absent = -math.inf, 0.0, "", ""

    @property
    def problem(self) -> str:
        """See `Fingers`."""
        if abs(self._controller.now - self._heard) > _SILENCE:
            return f"no position of {self._parameters.gripper_joint} on {self._parameters.gripper_topic}"
        return self._failure or self._absent

    def _connect(self, kind: type, name: str) -> None:
        self._clients[name] = ActionClient(self._node, kind, name)

    def _send(self, name: str, goal: object) -> None:
        self._accepting, self._ending = self._clients[name].send_goal_async(goal), None
        self._expect_motion()

    def _expect_motion(self) -> None:
        """Be `busy` until the fingers have settled. Without this, the arm would lift while they still close."""
        self.busy, self._sent = True, self._controller.now
        self._resting_since = self._sent + _SETTLING

    def _failure_in(self, response: Any) -> str:
        raise NotImplementedError

    def move(self, width: float, speed: float) -> None:
        """See `Fingers`."""
        raise NotImplementedError

    def grip(self, force: float) -> None:
        """See `Fingers`."""
        raise NotImplementedError

    def _widths(self) -> tuple[np.ndarray, np.ndarray]:
        """(N,) positions of the joint from closed to open, and the metres between the fingers there."""
        if self.shape is not None:
            return self.shape.positions, self.shape.widths
        own, opening = self._parameters, self._controller.settings.gripper_opening
        return np.array([own.gripper_closed_position, own.gripper_open_position]), np.array([0.0, opening])

    def _hear(self) -> None:
        own, now = self._parameters, self._controller.now
        newest = take_newest_with(self._states, as_in_cdr([own.gripper_joint]))
        state = deserialize_message(newest, JointState) if newest else JointState()
        position = dict(zip(state.name, state.position)).get(own.gripper_joint, math.nan)
        if math.isfinite(position):
            (positions, widths), sign = self._widths(), np.sign(own.gripper_open_position - own.gripper_closed_position)
            self.width, self._heard = float(np.interp(sign * position, sign * positions, widths)), now
            if not abs(self.width - self._resting_at) < _SETTLED:
                self._resting_at, self._resting_since = self.width, now

    def update(self) -> None:
        """Read the state and the answers. A command is over once it has a result, and the fingers have settled.

        The result alone says little: Robotiq's driver reports no velocity, so its controller sees a stall at once.
        """
        self._hear()
        awaited = self._ending or self._accepting
        if self._controller.mode is not Mode.MOVING:
            absent = [name for name, client in self._clients.items() if not client.server_is_ready()]
            self._failure, self._absent = (
                "",
                f"no gripper serves the action {absent[0]}: {_NO_SERVER}" if absent else "",
            )
        if awaited is None:
            self.busy &= self._heard < self._resting_since + _SETTLING
        elif abs(self._controller.now - self._sent) > _LONGEST:
            self._accepting = self._ending = None
        elif awaited.done() and self._ending is not None:
            self._failure, self._accepting, self._ending = self._failure_in(awaited.result()), None, None
        elif awaited.done() and awaited.result().accepted:
            self._ending = awaited.result().get_result_async()
        elif awaited.done():
            self._failure, self._accepting = "the gripper rejected its goal: is its controller active?", None

    def close(self) -> None:
        """Before the node is destroyed."""
        for client in self._clients.values():
            client.destroy()


class ControlGripper(GripperLink):
    """ros2_controllers' gripper controllers. Positions are the joint's."""

    def __init__(self, node: Node, parameters: ControllerParameters, controller: Controller) -> None:
        super().__init__(node, parameters, controller)
        from control_msgs import action

        if (kind := getattr(action, parameters.gripper, None)) is None:
            raise KvilError(f"this ROS has no {parameters.gripper}: set gripper to GripperCommand")
        self._kind = kind
        self._connect(kind, parameters.gripper_action)

    def _command(self, width: float, force: float, speed: float) -> None:
        own, goal, (positions, widths) = self._parameters, self._kind.Goal(), self._widths()
        position = float(np.interp(width, widths, positions))
        if own.gripper == "GripperCommand":
            goal.command.position, goal.command.max_effort = position, force
        else:
            goal.command = JointState(name=[own.gripper_joint], position=[position], velocity=[speed], effort=[force])
        self._send(own.gripper_action, goal)

    def move(self, width: float, speed: float) -> None:
        """See `Fingers`."""
        self._command(width, MOVING_FORCE, speed)

    def grip(self, force: float) -> None:
        """See `Fingers`."""
        self._command(0.0, force, GRIPPING_SPEED)

    def _failure_in(self, response: Any) -> str:
        """Without allow_stalling, a good grip is an aborted goal."""
        if response.status != GoalStatus.STATUS_CANCELED and (response.result.reached_goal or response.result.stalled):
            return ""
        return "the gripper's goal ended early: is its controller active, and does anything else command it?"


class FrankaGripper(GripperLink):
    """franka_gripper's own actions. Its GripperCommand fails unless the object's width is known beforehand."""

    def __init__(self, node: Node, parameters: ControllerParameters, controller: Controller) -> None:
        super().__init__(node, parameters, controller)
        from franka_msgs.action import Grasp, Move

        self._move, self._grasp = (f"{parameters.gripper_action}/{verb}" for verb in ("move", "grasp"))
        self._goals = Move.Goal, Grasp.Goal
        self._connect(Move, self._move)
        self._connect(Grasp, self._grasp)

    def move(self, width: float, speed: float) -> None:
        """See `Fingers`."""
        self._send(self._move, self._goals[0](width=float(width), speed=speed))

    def grip(self, force: float) -> None:
        """See `Fingers`. It keeps its force only at a width within the tolerance, so any width is."""
        goal = self._goals[1](width=0.0, speed=GRIPPING_SPEED, force=force)
        goal.epsilon.inner = goal.epsilon.outer = self._controller.settings.gripper_opening
        self._send(self._grasp, goal)

    def _failure_in(self, response: Any) -> str:
        return "" if response.result.success else f"the gripper failed: {response.result.error or 'it gave no reason'}"


# For each value of the parameter `gripper` that is driven:
LINKS: dict[str, type[GripperLink]] = {**dict.fromkeys(GRIPPER_ACTIONS, ControlGripper), FRANKA: FrankaGripper}
