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
from sensor_msgs.msg import CameraInfo, Image
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from kvil_ros.errors import KvilError
from kvil_ros.msg import Observation
from kvil_ros.recordings.bag_writer import OPTICAL_FRAME, REALSENSE, camera_messages
from kvil_ros.ros.nodes.simulator.gripper import FrankaStandIn, GripperStandIn, RobotiqStandIn
from kvil_ros.ros.nodes.simulator.position_stand_in import PositionStandIn
from kvil_ros.ros.nodes.simulator.stand_ins import BRING_UPS, SENSOR_TOPIC, StandIn
from kvil_ros.ros.plumbing.declaring import declare
from kvil_ros.ros.plumbing.messages import new_message, stamp_of, transform_message
from kvil_ros.ros.plumbing.parameters import FRANKA, NONE, SimulatorParameters
from kvil_ros.ros.plumbing.qos import LATCHED, polled, take
from kvil_ros.ros.plumbing.wire import Stamped
from kvil_ros.sim.disturbances import Disturber
from kvil_ros.sim.franka_hand import FrankaHand
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.sim.on_table import TableTrial, prepared_trial
from kvil_ros.sim.robotiq import Robotiq
from kvil_ros.sim.robots import STEP
from kvil_ros.sim.tasks import PAPER_TASKS
from kvil_ros.sim.tasks.judge import passed
from kvil_ros.sim.trial import Trial

_GRAPH_PERIOD = 100  # steps between looks at the graph
_UR_PERIOD = 2  # steps: a real UR's 500 Hz, which halves the time that a long task takes to watch
_SENSOR_PERIOD, _IN_TOOL = 4, Stamped(6, "tool0")  # steps
_RECENT = 0.005  # seconds; an older command is a zero that the watchdog repeats
_EPOCH = 1.0  # a stamp of zero would mean "unset"
_COMMAND_PATIENCE, _PERCEPTION_PATIENCE = 1.0, 1.0  # seconds of wall time


def _trial_of(parameters: SimulatorParameters, robot: str) -> Trial:
    if parameters.gripper == NONE:
        if parameters.task not in PAPER_TASKS:
            raise KvilError(f"the task {parameters.task} needs a gripper: add gripper:=robotiq_2f85")
        set_up = HeldTrial.with_demonstrated_objects if parameters.demonstrated else HeldTrial
        return set_up(parameters.task, parameters.seed, detailed=True, robot=robot)
    if parameters.demonstrated:
        raise KvilError("whole tasks are simulated only with new objects")
    if (robot == "fr3") != (parameters.gripper == FRANKA):
        raise KvilError("the simulated FR3 has gripper:=franka_hand, and every other arm a Robotiq")
    return prepared_trial(parameters.task, parameters.seed, robot=robot)


class SimulatorNode(Node):
    """kvil_simulator."""

    def __init__(self) -> None:
        super().__init__("kvil_simulator")
        (parameters,) = declare(self, SimulatorParameters)
        bring_up = BRING_UPS[parameters.driver]
        if parameters.gripper != NONE:
            bring_up = replace(bring_up, joints=bring_up.joints or "joint_states")
        self._trial = trial = _trial_of(parameters, bring_up.robot)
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
        camera = trial.believed_camera if isinstance(trial, TableTrial) else trial.layout.camera_to_world
        self._image_period = round(1 / parameters.image_rate / STEP) if parameters.image_rate else 0
        self._clocks = self.create_publisher(Clock, "/clock", 1)
        self._observations = polled(self, Observation, "kvil/observation", 1)
        kinds = {
            REALSENSE.color: Image,
            REALSENSE.depth: Image,
            REALSENSE.color_info: CameraInfo,
            REALSENSE.depth_info: CameraInfo,
        }
        self._camera = {topic: self.create_publisher(kind, topic, 2) for topic, kind in kinds.items()}
        self._static = self.create_publisher(TFMessage, "/tf_static", LATCHED)
        self._static.publish(TFMessage(transforms=[transform_message(bring_up.base_frame, OPTICAL_FRAME, camera)]))
        self.create_service(Trigger, "kvil/sim/score", self._score)
        self.create_service(Trigger, "kvil/sim/disturb", self._disturb)
        self._seed = parameters.seed
        self._steps, self._due = 0, time.monotonic()
        self._commanded = self._image_is_out = False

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
        may_rest = self._image_is_out and not self._commanded and self._steps % _GRAPH_PERIOD == 0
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
        if self._image_period and self._steps % self._image_period == 0:
            self._publish_images(now)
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

    def _publish_images(self, now: float) -> None:
        if not any(publisher.get_subscription_count() for publisher in self._camera.values()):
            return
        frame, deadline = self._trial.capture(now), time.monotonic() + _PERCEPTION_PATIENCE * self._image_is_out
        while not (answered := take(self._observations)) and time.monotonic() < deadline:
            time.sleep(0.001)
        self._image_is_out = bool(answered)  # a perception that did not answer is not waited for again until it does
        for topic, message in camera_messages(frame, REALSENSE, new_message):
            self._camera[topic].publish(message)

    def _score(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        score = self._trial.score()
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
