"""The controller's gains and limits. One set serves every task."""

from dataclasses import dataclass

from kvil_ros.common.settings import setting

Point = tuple[float, float, float]
# base: the base's axes, about the tool's origin. tool: the tool's axes. base_origin: moments about the base's origin.
WRENCH_FRAMES = ("base", "tool", "base_origin")
AUTO = "auto"  # whichever of those the driver's parameters and the driver check allow


@dataclass(frozen=True)
class ControlSettings:
    """The controller's parameters that can change between goals."""

    keypoint_stiffness: float = setting(
        256.0, "1/s^2. At 256, a keypoint 1 mm off is pulled at 0.256 m/s^2; damping is critical.", 1.0, 400.0
    )
    density_drive: float = setting(
        0.025, "Metres. The density pulls like a spring that is stretched at most this far.", 0.0, 0.1
    )
    priority: bool = setting(True, "Let no other constraint disturb the first point constraint.")
    density: bool = setting(True, "Draw keypoints along their manifolds to where they were demonstrated.")
    start_stiffness: float = setting(
        0.0, "1/s^2. The paper's spring to the start pose, which leaves a steady error.", 0.0, 100.0
    )

    stiffness: float = setting(5000.0, "N/m of the arm's impedance. At 5000, lagging 1 mm gives 5 N.", 10.0, 10000.0)
    damping: float = setting(340.0, "N s/m of the arm's impedance.", 0.0, 1000.0)
    angular_stiffness: float = setting(200.0, "N m/rad of the arm's impedance.", 1.0, 500.0)
    angular_damping: float = setting(7.0, "N m s/rad of the arm's impedance.", 0.0, 50.0)

    max_force: float = setting(50.0, "N, not counting a gravity term.", 1.0, 300.0)
    max_torque: float = setting(10.0, "N m about the tool, not counting a gravity term.", 0.1, 60.0)
    max_force_rate: float = setting(1500.0, "N/s.", 10.0, 20000.0)
    max_torque_rate: float = setting(300.0, "N m/s.", 1.0, 5000.0)
    max_speed: float = setting(
        0.25, "m/s of the virtual tool and keypoints. The arm at twice this is a fault.", 0.01, 1.0
    )
    max_angular_speed: float = setting(
        1.0, "rad/s of the virtual tool. The arm at three times this is a fault.", 0.05, 3.0
    )
    max_lead: float = setting(0.01, "Metres by which the virtual pose may lead the arm.", 0.001, 0.1)
    max_angular_lead: float = setting(0.05, "Radians by which the virtual pose may lead the arm.", 0.01, 0.5)
    workspace_min: Point = setting((-1.0, -1.0, 0.0), "Metres in the base frame: one corner of the box for the tool.")
    workspace_max: Point = setting((1.0, 1.0, 1.2), "The opposite corner.")

    joint_torque_share: float = setting(
        0.5, "Of each joint's effort in the URDF, that the wrench may ask for. Gravity needs the rest.", 0.01, 1.0
    )
    max_joint_torque_rate: float = setting(450.0, "N m/s of each joint, where there is a URDF.", 1.0, 20000.0)
    joint_margin: float = setting(0.05, "Radians from a joint's limit at which the arm stops.", 0.0, 1.0)
    max_joint_speed: float = setting(1.5, "With position_topic: rad/s of each joint's command.", 0.01, 10.0)
    max_joint_acceleration: float = setting(8.0, "With position_topic: rad/s^2 of each joint's command.", 0.1, 100.0)
    max_servo_lag: float = setting(
        0.1, "With position_topic: seconds by which the joints may follow late. It bounds the command's lead.", 0.0, 0.5
    )

    prove_setup: bool = setting(True, "Before the first goal, test the driver with small pushes.")
    state_timeout: float = setting(0.03, "Seconds without arm state after which the wrench is zero.", 0.002, 1.0)
    perception_timeout: float = setting(
        1.5, "Seconds without an observation of the target after which the arm stops.", 0.1, 60.0
    )
    blocked_timeout: float = setting(1.0, "Seconds at the limit of the lead after which the arm stops.", 0.05, 60.0)
    min_confidence: float = setting(0.6, "Perception's confidence that is needed to start.", 0.0, 1.0)
    max_residual: float = setting(
        0.015, "Metres by which a constraint may be missed, in the dry run and at the end.", 0.0005, 1.0
    )
    min_clearance: float = setting(
        0.004,
        "Metres between the moved object's and the target's points in the dry run; less if less was demonstrated.",
        0.0,
        0.1,
    )
    max_grasp_distance: float = setting(
        0.3, "Metres from the tool beyond which an object is not in the gripper.", 0.01, 2.0
    )
    follow_scene: bool = setting(True, "Follow the target when it is moved, and the load when it slips.")

    touch_force: float = setting(
        8.0, "N with which the arm presses where the person did. It slides with half.", 1.0, 100.0
    )
    touch_speed: float = setting(0.01, "m/s at which it seeks a surface.", 0.001, 0.05)
    contact_force: float = setting(10.0, "N of any other contact at which it stops.", 1.0, 300.0)
    joint_force: float = setting(
        35.0, "N with which a drawer or a door is moved at most, the arm's own friction included.", 1.0, 200.0
    )
    joint_friction: float = setting(
        3.0, "N m by which a joint's torque may change without a contact. Only a sensor feels less.", 0.0, 100.0
    )
    max_payload: float = setting(1.5, "Kilograms. A heavier object is put down again.", 0.0, 20.0)
    retries: int = setting(3, "With a gripper: how often a goal starts over after a fault that it can mend.", 0, 20)
    patience: float = setting(
        5.0, "With a gripper: seconds that the arm waits for a hidden target, or for its path to clear.", 0.0, 120.0
    )
    cell_margin: float = setting(
        0.02, "Metres that the dry run keeps from what the camera shows. Half of it from tracked objects.", 0.005, 0.2
    )
    correct_by_sight: bool = setting(
        True, "Correct the hand-eye calibration by the arm in the depth image. A calibration file turns that off."
    )
    grip_force: float = setting(55.0, "N between the fingers.", 1.0, 300.0)
    gripper_opening: float = setting(0.085, "Metres between the open fingers.", 0.01, 0.3)
    gripper_reach: float = setting(0.166, "Metres along the tool's z to the closed fingers' tips.", -0.5, 0.5)
    gripper_retraction: float = setting(0.0, "Metres by which the open fingers' tips fall short of that.", 0.0, 0.1)
    gripper_turn: float = setting(0.0, "Radians about z, from the tool's x to where the fingers close.", -3.2, 3.2)
    gripper_finger: Point = setting((0.012, 0.022, 0.038), "Metres: a finger's thickness, width and length.")
    gripper_body: Point = setting((0.13, 0.075, 0.12), "Metres of a box around all behind the fingers, in their axes.")

    hand_wrist: Point = setting((0.0, 0.0, -0.015), "Metres in the tool frame: what stands for a person's wrist.")
    hand_index_root: Point = setting((0.028, 0.0, 0.078), "What stands for the root of the index finger.")
    hand_little_root: Point = setting((-0.035, 0.0, 0.066), "What stands for the root of the little finger.")
    hand_thumb_tip: Point = setting((0.0, 0.0, 0.17), "What stands for the tip of the thumb.")
    hand_index_tip: Point = setting((0.0, 0.0, 0.17), "What stands for the tip of the index finger.")
    hand_middle_tip: Point = setting((0.0, 0.0, 0.17), "What stands for the tip of the middle finger.")
