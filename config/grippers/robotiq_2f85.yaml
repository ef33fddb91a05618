# A Robotiq 2F-85 on the flange, under ros2_robotiq_gripper on Jazzy or later. Its sizes are the defaults.
/**/kvil_controller:
  ros__parameters:
    state_source: joints
    gripper: ParallelGripperCommand
    gripper_action: robotiq_gripper_controller/gripper_cmd
    gripper_joint: robotiq_85_left_knuckle_joint
