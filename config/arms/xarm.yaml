# An xArm under xarm_ros2. Read from its source at 5109131, and never run. It adds to position.yaml.
# Load a forward_position_controller for its joints first: see docs/safety.md.
# Its optional force sensor is used if it publishes.
/**:
  ros__parameters:
    base_frame: link_base

/**/kvil_controller:
  ros__parameters:
    position_topic: forward_position_controller/commands
    controller_manager: controller_manager
    tool_frame: link_eef
    force_topic: xarm/uf_ftsensor_ext_states
