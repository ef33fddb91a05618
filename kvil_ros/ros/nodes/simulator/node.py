"""The simulated cell as a camera's driver and an arm's driver.

It owns /clock and steps in lockstep: it waits for each command and each observation, so a slow computer only
makes the simulated time slow.
"""

import json
import time
from dataclasses import replace
from typing import Any

from geometry_msgs.msg import WrenchStamped
from rclpy.executors import Executor
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from kvil_ros.common.errors import KvilError
from kvil_ros.recordings.bag_writer import OPTICAL_FRAME
from kvil_ros.ros.nodes.simulator.camera import CameraStandIn
from kvil_ros.ros.nodes.simulator.gripper import FrankaStandIn, GripperStandIn, RobotiqStandIn
from kvil_ros.ros.nodes.simulator.position_stand_in import PositionStandIn
from kvil_ros.ros.nodes.simulator.scenes import trial_of
from kvil_ros.ros.nodes.simulator.stand_ins import BRING_UPS, SENSOR_TOPIC, StandIn
from kvil_ros.ros.plumbing.declaring import declare
from kvil_ros.ros.plumbing.messages import stamp_of, transform_message
from kvil_ros.ros.plumbing.parameters import LAB_SCENES, NONE, SimulatorParameters
from kvil_ros.ros.plumbing.qos import LATCHED
from kvil_ros.ros.plumbing.wire import Stamped
from kvil_ros.sim.disturbances import Disturber
from kvil_ros.sim.franka_hand import FrankaHand
from kvil_ros.sim.on_table import TableTrial
from kvil_ros.sim.robotiq import Robotiq
from kvil_ros.sim.robots import STEP
from kvil_ros.sim.tasks.judge import passed

_GRAPH_PERIOD = 100  # steps between looks at the graph
_UR_PERIOD = 2  # steps: a real UR's 500 Hz, which halves the time that a long task takes to watch
_SENSOR_PERIOD, _IN_TOOL = 4, Stamped(6, "tool0")  # steps
_RECENT = 0.005  # seconds; an older command is a zero that the watchdog repeats
_EPOCH = 1.0  # a stamp of zero would mean "unset"
_COMMAND_PATIENCE = 1.0  # seconds of wall time
_TF_PERIOD = 50  # steps, as robot_state_publisher's


class SimulatorNode(Node):
    """kvil_simulator."""

    def __init__(self) -> None:
        super().__init__("kvil_simulator")
        (parameters,) = declare(self, SimulatorParameters)
        bring_up = BRING_UPS[parameters.driver]
        if parameters.gripper != NONE:
            bring_up = replace(bring_up, joints=bring_up.joints or "joint_states")
        self._trial = trial = trial_of(parameters, bring_up.robot)
        self._driver = (StandIn if bring_up.wrench else PositionStandIn)(self, bring_up, trial.arm)
        self._gripper: GripperStandIn | None = None
        self._forces: Any = None
        if isinstance(trial, TableTrial) and isinstance(trial.gripper, FrankaHand):
            self._gripper = FrankaStandIn(self, trial.gripper)
        elif isinstance(trial, TableTrial) and isinstance(trial.gripper, Robotiq):
            self._driver.slow_to(_UR_PERIOD)
            self._gripper = RobotiqStandIn(self, parameters.gripper, trial.gripper)
            if bring_up.wrench and not self._driver.has_sensor:
                self._forces = self.create_publisher(WrenchStamped, SENSOR_TOPIC, 1)
        self._clocks = self.create_publisher(Clock, "/clock", 1)
        self._camera = CameraStandIn(self, trial, parameters.image_rate)
        self._frames = bring_up.base_frame, bring_up.tool_frame
        self._tool_poses = self.create_publisher(TFMessage, "/tf", 100) if parameters.scene == "board" else None
        if parameters.scene not in LAB_SCENES:  # in a lab, nobody knows where the camera is
            camera = transform_message(bring_up.base_frame, OPTICAL_FRAME, trial.layout.camera_to_world)
            self.create_publisher(TFMessage, "/tf_static", LATCHED).publish(TFMessage(transforms=[camera]))
        self.create_service(Trigger, "kvil/sim/score", self._score)
        self.create_service(Trigger, "kvil/sim/disturb", self._disturb)
        self._seed = parameters.seed
        self._steps, self._due = 0, time.monotonic()
        self._commanded = False

    def _controller_is_compiling(self) -> bool:
        """It joins the graph first, and advertises its state only when it is ready."""
        joined = ("kvil_controller", self.get_namespace()) in self.get_node_names_and_namespaces()
        return joined and not self.count_publishers(self.resolve_topic_name("kvil/state"))

    def tick(self, executor: Executor) -> None:
        """One millisecond of simulated time."""
        if self._steps % _GRAPH_PERIOD == 0:
            executor.add_node(self._driver.node)
            if "controller_manager" in self.get_node_names():
                raise KvilError("a real driver's controller_manager is in this ROS domain: give the simulator its own")
        # Once perception has warmed up, more images would only take the cores from the controller's first start.
        may_rest = self._camera.is_answered and not self._commanded and self._steps % _GRAPH_PERIOD == 0
        if may_rest and self._controller_is_compiling():
            executor.spin_once(0.1)
            return
        now = _EPOCH + STEP * self._steps
        if self._driver.is_due(self._steps):
            self._driver.publish_state(self._steps, now)
        if self._gripper is not None:
            self._gripper.publish(self._steps, now)
        if self._forces is not None and isinstance(self._trial, TableTrial) and self._steps % _SENSOR_PERIOD == 0:
            self._forces.publish(_IN_TOOL.pack(now, [*self._trial.sensed_force().tolist(), 0.0, 0.0, 0.0]))
        if self._steps % 10 == 0:
            self._clocks.publish(Clock(clock=stamp_of(now)))
        if self._tool_poses is not None and self._steps % _TF_PERIOD == 0:
            tool = transform_message(*self._frames, self._trial.arm.tool_to_world, now)
            self._tool_poses.publish(TFMessage(transforms=[tool]))
        self._camera.update(self._steps, now)
        if self._driver.is_due(self._steps):
            self._await_command(now)
            self._driver.cycle()
        self._trial.step()
        self._steps += 1
        if self._steps % 20 == 0:
            executor.spin_once(0)
        self._due = max(self._due + STEP, time.monotonic() - (0.1 if self._commanded else 0.0))
        time.sleep(max(self._due - time.monotonic(), 0))

    def _await_command(self, now: float) -> None:
        deadline = time.monotonic() + _COMMAND_PATIENCE * self._commanded
        while (stamp := self._driver.receive()) < now - STEP / 2 and time.monotonic() < deadline:
            time.sleep(0.00005)
        self._commanded = stamp > now - _RECENT

    def _score(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        score = self._trial.score()
        if isinstance(self._trial, TableTrial) and "bottle" in self._trial.layout.fixtures:
            score["hit on the bottle (N)"] = self._trial.gauge.hardest_on("bottle"), 0.0
        response.success, response.message = passed(score), json.dumps(score)
        return response

    def _disturb(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.message = "only the objects of a whole task are loose: add gripper:=robotiq_2f85"
        if isinstance(self._trial, TableTrial):
            self._seed += 1
            self._trial.script = Disturber(self._trial, self._seed).move_target()
            response.success, response.message = True, f"Somebody moves the {self._trial.task.master}."
        return response

    def close(self, executor: Executor) -> None:
        """Free the renderer and the driver's node."""
        self._trial.close()
        if self._gripper is not None:
            self._gripper.close()
        if self._driver.node is not self:
            self._driver.node.destroy_node()
