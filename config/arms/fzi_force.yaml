# FZI's cartesian_force_controller, with solver.publish_state_feedback: true. It moves the arm until the sensed and the
# target wrench cancel, and subtracts no payload: zero the force sensor with the object in the gripper. Whatever the
# sensor is off by moves an arm that is limp or idle, so prefer the compliance controller.
/**/kvil_controller:
  ros__parameters:
    pose_topic: /cartesian_force_controller/current_pose
    twist_topic: ""  # its current_twist is in its solver's time
    wrench_topic: /cartesian_force_controller/target_wrench
    wrench_frame: tool
    add_gravity: false
    # It turns force into speed, so it is a damper itself.
    keypoint_stiffness: 36.0
    stiffness: 500.0
    damping: 10.0
    angular_stiffness: 20.0
    angular_damping: 0.2
    max_force: 25.0
    max_torque: 5.0
    max_speed: 0.15
    max_angular_speed: 0.6
    max_lead: 0.04
    max_angular_lead: 0.2

/**/kvil_watchdog:
  ros__parameters:
    zero_from_start: true
