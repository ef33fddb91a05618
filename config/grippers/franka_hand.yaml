# The Franka Hand under franka_ros2, for arm:=fr3, whose tool lies between the fingertips.
/**/kvil_controller:
  ros__parameters:
    state_source: joints
    gripper: franka
    gripper_action: franka_gripper
    gripper_topic: franka_gripper/joint_states
    gripper_joint: fr3_finger_joint1
    gripper_open_position: 0.04
    gripper_closed_position: 0.0
    gripper_opening: 0.08
    gripper_reach: 0.009
    gripper_turn: 1.5708
    gripper_finger: [0.018, 0.021, 0.046]
    gripper_body: [0.21, 0.064, 0.066]
