# A UR e-series under its stock driver, with FZI's cartesian_compliance_controller, whose spring pulls the arm to the
# virtual pose. The robot's servos carry gravity. See docs/safety.md.
# It cannot use a gripper. Prefer arm:=ur_position, which can, and needs nothing built.
/**/kvil_controller:
  ros__parameters:
    state_source: joints
    target_topic: cartesian_compliance_controller/target_frame
    wrench_topic: kvil/wrench  # which no driver reads
    # Soft first gains. The stiffnesses are the driver's.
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
