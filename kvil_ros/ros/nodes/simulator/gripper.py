"""The simulated Robotiq and the force sensor behind the action and topics of their drivers.

It answers as ros2_controllers at 94e74de does without allow_stalling, under ros2_robotiq_gripper's names at 3b6cf8f.
"""

from typing import Any

from control_msgs import action
from geometry_msgs.msg import WrenchStamped
from rclpy.action import ActionServer
from rclpy.action.server import ServerGoalHandle
from rclpy.node import Node
from rclpy.task import Future
from sensor_msgs.msg import JointState

from kvil_ros.ros.nodes.simulator.stand_ins import SENSOR_TOPIC
from kvil_ros.ros.plumbing.messages import stamp_of
from kvil_ros.ros.plumbing.wire import Stamped
from kvil_ros.sim.whole.robotiq import FASTEST
from kvil_ros.sim.whole.trial import WholeTrial

_ACTION, _JOINT = "robotiq_gripper_controller/gripper_cmd", "robotiq_85_left_knuckle_joint"
_TOLERANCE = 0.02  # radians
_USUAL_FORCE = 100.0  # newtons, where a goal gives none
_STATE_PERIOD, _SENSOR_PERIOD = 20, 4  # steps


class GripperStandIn:
    """Serves the control_msgs action of that `kind`. With `sensing`, it publishes the flange's force too."""

    def __init__(self, node: Node, kind: str, trial: WholeTrial, sensing: bool) -> None:
        self._trial, self._kind = trial, getattr(action, kind)
        self._ended: Any = None
        self.server = ActionServer(node, self._kind, _ACTION, self._execute)
        self._states = node.create_publisher(JointState, "gripper/joint_states", 1)
        self._forces: Any = node.create_publisher(WrenchStamped, SENSOR_TOPIC, 1) if sensing else None
        self._six = Stamped(6, "tool0")

    async def _execute(self, handle: ServerGoalHandle) -> object:
        command, gripper = handle.request.command, self._trial.gripper
        if isinstance(command, JointState):
            angle, force = command.position[0], next(iter(command.effort), _USUAL_FORCE)
            gripper.command(angle, force, next(iter(command.velocity), FASTEST))
        else:
            gripper.command(angle := command.position, command.max_effort or _USUAL_FORCE)
        if self._ended is not None:
            self._ended.set_result(False)
        self._ended = ended = Future()
        finished = await ended
        reached = finished and abs(gripper.angle - angle) < _TOLERANCE
        (handle.succeed if reached else handle.abort)()
        return self._kind.Result(reached_goal=reached, stalled=finished and not reached)

    def publish(self, step: int, now: float) -> None:
        """What is due at this step, stamped `now`."""
        if self._forces is not None and step % _SENSOR_PERIOD == 0:
            self._forces.publish(self._six.pack(now, [*self._trial.sensed_force().tolist(), 0.0, 0.0, 0.0]))
        if step % _STATE_PERIOD == 0:
            state = JointState(name=[_JOINT], position=[self._trial.gripper.angle])
            state.header.stamp = stamp_of(now)
            self._states.publish(state)
            if self._ended is not None and not self._trial.gripper.moving:
                self._ended.set_result(True)
                self._ended = None
