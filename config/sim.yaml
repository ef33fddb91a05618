# Until the first wrench puts the simulator in lockstep, a busy computer can leave gaps in the arm's state.
/**/kvil_controller:
  ros__parameters:
    state_timeout: 0.5
    # With a gripper:
    force_topic: force_torque_sensor_broadcaster/wrench

/**/kvil_watchdog:
  ros__parameters:
    timeout: 0.04
