"""The simulated grippers behind the actions and topics of their drivers, with those drivers' faults."""

from collections.abc import Callable
from typing import Any

from rclpy.action import ActionServer
from rclpy.action.server import ServerGoalHandle
from rclpy.node import Node
from rclpy.task import Future
from sensor_msgs.msg import JointState
from std_msgs.msg import String

from kvil_ros.ros.plumbing.messages import stamp_of
from kvil_ros.ros.plumbing.qos import LATCHED
from kvil_ros.sim.franka_hand import LEAST_FORCE, FrankaHand
from kvil_ros.sim.robotiq import CLOSED, FASTEST, Robotiq

_STATE_PERIOD = 20  # steps


class GripperStandIn:
    """Publishes a gripper's joints, and serves one goal at a time."""

    def __init__(self, node: Node, topics: list[str]) -> None:
        self._servers: list[ActionServer] = []
        self._states = [node.create_publisher(JointState, topic, 1) for topic in topics]
        self._ended: Any = None
        self._is_over: Callable[[], bool] = lambda: False
        self._now = 0.0

    def _joints(self) -> dict[str, float]:
        raise NotImplementedError

    async def _until(self, is_over: Callable[[], bool]) -> bool:
        """False if another goal has taken this one's place."""
        if self._ended is not None:
            self._ended.set_result(False)
        self._ended, self._is_over = Future(), is_over
        return bool(await self._ended)

    def publish(self, step: int, now: float) -> None:
        """What is due at this step, stamped `now`."""
        self._now = now
        if step % _STATE_PERIOD == 0:
            joints = self._joints()
            state = JointState(name=list(joints), position=list(joints.values()), velocity=[0.0] * len(joints))
            state.header.stamp = stamp_of(now)
            for publisher in self._states:
                publisher.publish(state)
            if self._ended is not None and self._is_over():
                self._ended.set_result(True)
                self._ended = None

    def close(self) -> None:
        """Before the node is destroyed."""
        for server in self._servers:
            server.destroy()


class RobotiqStandIn(GripperStandIn):
    """ros2_robotiq_gripper at 3b6cf8f, under the gripper controller of that `kind` of action.

    Its velocity is always 0, so each goal that takes longer than `stall_timeout` ends as stalled while the fingers go
    on. Its position comes in counts, and falls short when it is closed. Like its own launch file, it publishes on the
    arm's `joint_states` and `robot_description`.
    """

    _ACTION, _JOINT = "robotiq_gripper_controller/gripper_cmd", "robotiq_85_left_knuckle_joint"
    _TOLERANCE, _USUAL_FORCE = 0.02, 100.0  # radians, and newtons where a goal gives none
    _COUNTS, _CLOSED_COUNT = 227, 224

    def __init__(self, node: Node, kind: str, gripper: Robotiq) -> None:
        from control_msgs import action

        super().__init__(node, ["joint_states", "gripper/joint_states"])
        self._gripper, self._kind = gripper, getattr(action, kind)
        self._stall_timeout = 1.0 if kind == "GripperCommand" else 0.05
        self._servers = [ActionServer(node, self._kind, self._ACTION, self._execute)]
        own_urdf = String(data='<robot name="robotiq_gripper"><link name="robotiq_85_base_link"/></robot>')
        node.create_publisher(String, "robot_description", LATCHED).publish(own_urdf)

    def _joints(self) -> dict[str, float]:
        count = min(round(self._COUNTS * self._gripper.angle / CLOSED), self._CLOSED_COUNT)
        return {self._JOINT: CLOSED * count / self._COUNTS}

    async def _execute(self, handle: ServerGoalHandle) -> object:
        command, stalls_at = handle.request.command, self._now + self._stall_timeout
        if isinstance(command, JointState):
            angle, force = command.position[0], next(iter(command.effort), self._USUAL_FORCE)
            self._gripper.command(angle, force, next(iter(command.velocity), FASTEST))
        else:
            self._gripper.command(angle := command.position, command.max_effort or self._USUAL_FORCE)

        def is_there() -> bool:
            return abs(self._gripper.angle - angle) < self._TOLERANCE

        finished = await self._until(lambda: is_there() or self._now > stalls_at)
        (handle.succeed if finished else handle.abort)()
        return self._kind.Result(reached_goal=finished and is_there(), stalled=finished and not is_there())


class FrankaStandIn(GripperStandIn):
    """franka_gripper of franka_ros2 at 43357d1. A `Move` that is blocked never ends."""

    _TOLERANCE = 0.001  # metres

    def __init__(self, node: Node, hand: FrankaHand) -> None:
        from franka_msgs.action import Grasp, Move

        super().__init__(node, ["franka_gripper/joint_states"])
        self._hand, self._results = hand, (Move.Result, Grasp.Result)
        self._servers = [
            ActionServer(node, Move, "franka_gripper/move", self._move),
            ActionServer(node, Grasp, "franka_gripper/grasp", self._grasp),
        ]

    def _joints(self) -> dict[str, float]:
        return {f"fr3_finger_joint{number}": self._hand.width / 2 for number in (1, 2)}

    async def _move(self, handle: ServerGoalHandle) -> object:
        goal, hand = handle.request, self._hand
        hand.move(goal.width, LEAST_FORCE, goal.speed)
        finished = await self._until(lambda: not hand.moving and abs(hand.width - goal.width) < self._TOLERANCE)
        (handle.succeed if finished else handle.abort)()
        return self._results[0](success=finished)

    async def _grasp(self, handle: ServerGoalHandle) -> object:
        goal, hand = handle.request, self._hand
        hand.move(0.0, goal.force, goal.speed)
        finished = await self._until(lambda: not hand.moving)
        holds = finished and -goal.epsilon.inner < hand.width - goal.width < goal.epsilon.outer
        (handle.succeed if holds else handle.abort)()
        return self._results[1](success=holds)
