# A Kinova Gen3 under ros2_kortex. Read from its source at 1fdbef3, and never run. It adds to position.yaml.
# Load a forward_position_controller for joint_1 to joint_7 first: see docs/safety.md.
# The driver gives no wrench, so the arm moves in free space only, unless you add a sensor as force_topic.
/**/kvil_controller:
  ros__parameters:
    position_topic: forward_position_controller/commands
    controller_manager: controller_manager
    tool_frame: end_effector_link
    force_topic: ""
