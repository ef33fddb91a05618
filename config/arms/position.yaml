# Any arm behind ros2_control's forward_position_controller, which you activate. kvil_ros runs the admittance itself.
# If nothing publishes force_topic, the arm moves in free space only, and feels nothing. See docs/safety.md.
# The other presets that command positions start from this file.
/**/kvil_controller:
  ros__parameters:
    state_source: joints
    position_topic: forward_position_controller/commands
    force_topic: force_torque_sensor_broadcaster/wrench
    # The admittance. At this damping, the arm meets a surface with 10 N at touch_speed.
    stiffness: 5000.0
    damping: 1000.0
    keypoint_stiffness: 100.0
    max_force: 40.0
    max_speed: 0.15
    max_angular_speed: 0.6
    # The lead includes the servos' lag: 30 ms at max_speed are 4.5 mm.
    max_lead: 0.015
    max_angular_lead: 0.1
