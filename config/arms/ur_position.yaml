# A UR e-series under its stock driver, with nothing built. It adds to position.yaml. See docs/first-day.md.
/**/kvil_controller:
  ros__parameters:
    position_topic: forward_position_controller/commands
    controller_manager: controller_manager
    zero_service: io_and_status_controller/zero_ftsensor
    ur_status: io_and_status_controller
    speed_scaling_topic: speed_scaling_state_broadcaster/speed_scaling
