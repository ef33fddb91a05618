# The Franka Hand under franka_ros2, for arm:=fr3, whose tool lies between the fingertips.
# It grips with about 30 N at least, whatever grip_force is.
/**/kvil_controller:
  ros__parameters:
    state_source: joints
    gripper: franka
    gripper_action: franka_gripper
    gripper_topic: franka_gripper/joint_states
    gripper_joint: fr3_finger_joint1
    gripper_open_position: 0.04
    gripper_closed_position: 0.0
    gripper_from_urdf: true
    # For a URDF without the fingers' collision shapes:
    gripper_opening: 0.08
    gripper_reach: 0.009
    gripper_turn: 1.5708
    gripper_finger: [0.026, 0.021, 0.046]
    gripper_body: [0.21, 0.064, 0.092]
