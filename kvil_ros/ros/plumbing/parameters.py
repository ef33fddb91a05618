"""Every node's parameters. Those of the learning and the control law are added to their nodes', and can change."""

from dataclasses import dataclass

from kvil_ros.common.settings import setting
from kvil_ros.control.settings import AUTO, WRENCH_FRAMES, ControlSettings
from kvil_ros.learning.settings import LearningSettings

ARMS = (
    "crisp",
    "fr3",
    "fzi_compliance",
    "fzi_force",
    "generic",
    "kinova_gen3",
    "position",
    "ur",
    "ur_position",
    "xarm",
)
NONE, FIXED, FRANKA = "none", "fixed", "franka"
LAB_SCENES = ("lab", "board")  # in which neither the objects nor the camera's pose are known beforehand
GRIPPER_ACTIONS = ("ParallelGripperCommand", "GripperCommand")  # of control_msgs
_BASE = "The arm's base, in which objects, poses and wrenches are given."
_WRENCH = "Where the driver takes geometry_msgs/WrenchStamped."
_MODEL = "The object model's file, or demo or demo-whole for the simulated objects."
_CAMERA = "The namespace in which to find the camera's topics. Empty: the only camera."
_COLOR = "With depth_topic, replaces the search for topics."
_DEPTH = "With color_topic, replaces the search for topics."
_PRIORITY = "SCHED_FIFO priority, where the user may have it. 0: the ordinary scheduler."


@dataclass(frozen=True)
class PerceptionParameters:
    """Of kvil_perception."""

    model: str = setting("", f"{_MODEL} Empty: the one that the learner discovers.")
    objects: str = setting("", "Names to look for, separated by commas. Empty: all that the model knows, and the hand.")
    camera: str = setting("", _CAMERA)
    color_topic: str = setting("", _COLOR)
    depth_topic: str = setting("", _DEPTH)
    base_frame: str = setting("base_link", _BASE)
    calibration: str = setting("", "A file from `kvil calibrate` or easy_handeye2, to publish on /tf_static.")


@dataclass(frozen=True)
class LearnerParameters:
    """The launch files give it those of perception's that it shares, and set `discover` if there is no model."""

    skills: str = setting("~/.ros/kvil", "The folder of skills and their demonstrations.")
    skill: str = setting("", "A skill to load at the start.")
    keep_frames: bool = setting(True, "Keep each demonstration's images beside its tracks. They show the person.")
    discover: bool = setting(False, "Discover each skill's object model in its frames, and publish it.")
    model: str = setting("", "Perception's model. Frames that another one tracked are tracked again with it.")
    objects: str = setting("", "As perception's. With discover: MOVED,TARGET. Empty: workpiece,target.")
    camera: str = setting("", _CAMERA)
    color_topic: str = setting("", _COLOR)
    depth_topic: str = setting("", _DEPTH)
    base_frame: str = setting("base_link", _BASE)


@dataclass(frozen=True)
class ControllerParameters:
    """Those of kvil_controller that are fixed at its start."""

    autostart: bool = setting(True, "Configure and activate at the start. Nothing is commanded before a goal.")
    base_frame: str = setting("base_link", _BASE)
    tool_frame: str = setting("tool0", "The link whose pose the driver reports, and on which the wrench acts.")
    state_source: str = setting(
        "pose", "pose: pose_topic and twist_topic. joints: joint_topic and the URDF.", choices=("pose", "joints")
    )
    pose_topic: str = setting("arm/pose", "geometry_msgs/PoseStamped of the tool.")
    twist_topic: str = setting(
        "arm/twist", "geometry_msgs/TwistStamped of the tool, in the base's or the tool's frame. Empty: from the poses."
    )
    joint_topic: str = setting("joint_states", "sensor_msgs/JointState with positions and velocities.")
    description_topic: str = setting("robot_description", "std_msgs/String with the URDF.")
    wrench_topic: str = setting("arm/wrench", _WRENCH)
    wrench_frame: str = setting(
        "base",
        "base: its axes, about the tool. tool: its axes. base_origin: moments about the base. auto: find out.",
        choices=(*WRENCH_FRAMES, AUTO),
    )
    target_topic: str = setting(
        "kvil/target_pose", "Where the virtual pose goes, for a driver's own impedance. Empty: nowhere."
    )
    posture_topic: str = setting(
        "", "sensor_msgs/JointState for a driver's null space, to keep a seventh joint as planned. Empty: nowhere."
    )
    add_gravity: bool = setting(False, "Add gravity and Coriolis forces, for a driver that does not. Needs joints.")
    position_topic: str = setting(
        "", "A forward_position_controller's commands, which then take the place of the wrench. Needs joints."
    )
    controller_manager: str = setting(
        "", "The node that switches to that controller for a goal, and back on release. Empty: you do that."
    )
    zero_service: str = setting("", "A std_srvs/Trigger that zeroes the force sensor before the first goal.")
    ur_status: str = setting("", "A UR's io_and_status_controller, whose stops end a goal.")
    speed_scaling_topic: str = setting("", "std_msgs/Float64: the robot's speed slider, in per cent.")
    gripper: str = setting(
        NONE,
        "none: move what is held, as the skill says. fixed: also know the cell, and touch. Else the gripper's action.",
        choices=(NONE, FIXED, *GRIPPER_ACTIONS, FRANKA),
    )
    gripper_action: str = setting("gripper_controller/gripper_cmd", "That action's name. For franka, its node's.")
    gripper_topic: str = setting("joint_states", "sensor_msgs/JointState with the gripper's joint.")
    gripper_joint: str = setting("finger_joint", "The joint that the action drives.")
    gripper_open_position: float = setting(0.0, "That joint's position when the gripper is open.", -100.0, 100.0)
    gripper_closed_position: float = setting(0.7929, "And when it is closed.", -100.0, 100.0)
    gripper_from_urdf: bool = setting(
        False, "Measure the gripper in the URDF, if gripper_joint is there. A size in your own file turns that off."
    )
    force_topic: str = setting(
        "", "With a gripper or position_topic: geometry_msgs/WrenchStamped of a sensor at the tool. Empty: none."
    )
    home_file: str = setting("", "Where `kvil home --set` keeps its pose. The launch files put it beside the skills.")
    memory_file: str = setting(
        "", "With a gripper: where what it holds is remembered. The launch files put it into the folder of skills."
    )
    require_watchdog: bool = setting(True, "Refuse goals while no watchdog runs.")
    realtime_priority: int = setting(40, f"{_PRIORITY} Keep it below the driver's.", 0, 98)


@dataclass(frozen=True)
class WatchdogParameters:
    """Of kvil_watchdog."""

    wrench_topic: str = setting("arm/wrench", _WRENCH)
    relay_from: str = setting("", "Forward this topic to wrench_topic, for a driver that allows only one publisher.")
    target_topic: str = setting("kvil/target_pose", "The controller's. A driver may read that instead of the wrench.")
    position_topic: str = setting(
        "", "The controller's. With it, only the wiring is watched: such an arm stops by itself."
    )
    zero_from_start: bool = setting(
        False, "Repeat zero before the first goal too, for a driver that keeps old wrenches."
    )
    timeout: float = setting(0.025, "Seconds of silence after which zero is sent.", 0.005, 1.0)
    realtime_priority: int = setting(41, f"{_PRIORITY} Keep it above the controller's.", 0, 98)


@dataclass(frozen=True)
class MarkerParameters:
    """Of kvil_markers."""

    base_frame: str = setting("base_link", _BASE)


@dataclass(frozen=True)
class RecorderParameters:
    """Of kvil_recorder."""

    folder: str = setting("~/.ros/kvil/runs", "For the records. The launch files put it into the folder of skills.")
    max_megabytes: float = setting(200.0, "Beyond this, the oldest records are deleted.", 0.0, 1e6)


@dataclass(frozen=True)
class SimulatorParameters:
    """Of kvil_simulator."""

    task: str = setting(
        "pour",
        "Whose objects stand in the cell. place and stir need a gripper.",
        choices=("press", "fetch", "pour", "hang", "insert", "sweep", "place", "stir"),
    )
    seed: int = setting(0, "Chooses the objects, their places and the viewpoint.", -(2**31), 2**31)
    demonstrated: bool = setting(False, "Use objects from `kvil demo`'s demonstrations of this seed, and not new ones.")
    driver: str = setting("generic", "Whose stand-in drives the arm. The launch argument arm sets it.", choices=ARMS)
    gripper: str = setting(
        NONE,
        "With an action, the whole task: loose objects, and a Robotiq 2F-85 or the Franka Hand.",
        choices=(NONE, *GRIPPER_ACTIONS, FRANKA),
    )
    scene: str = setting(
        "prepared",
        "prepared: the objects stand ready. lab: they lie anywhere among clutter. board: for `kvil calibrate fixed`. "
        "untidy: two cups and a stick to put away, whatever the task.",
        choices=("prepared", "lab", "board", "untidy"),
    )
    trial: int = setting(0, "Of a lab's seed: chooses the room, the objects and their places.", 0, 2**31)
    bottle: bool = setting(False, "In the lab, stand a bottle between the two objects.")
    image_rate: float = setting(10.0, "Images a second. 0: no camera.", 0.0, 30.0)


def names_in(objects: str) -> list[str]:
    """The names in a parameter `objects`."""
    return [name.strip() for name in objects.split(",") if name.strip()]


# Per node: the parameters that are fixed at its start, then any that can change.
NODES: dict[str, tuple[type, ...]] = {
    "perception": (PerceptionParameters,),
    "learner": (LearnerParameters, LearningSettings),
    "controller": (ControllerParameters, ControlSettings),
    "watchdog": (WatchdogParameters,),
    "markers": (MarkerParameters,),
    "recorder": (RecorderParameters,),
    "simulator": (SimulatorParameters,),
}
