# A Robotiq 2F-85 on the flange, under ros2_robotiq_gripper on Jazzy or later. Its sizes come from the URDF.
# If that lacks the gripper, they are the defaults, which have no adapter plate.
/**/kvil_controller:
  ros__parameters:
    state_source: joints
    gripper: ParallelGripperCommand
    gripper_action: robotiq_gripper_controller/gripper_cmd
    gripper_from_urdf: true
    gripper_joint: robotiq_85_left_knuckle_joint
