# FZI's cartesian_compliance_controller, with solver.publish_state_feedback: true. Its own spring pulls the arm to the
# virtual pose, so the wrench goes to a topic that it does not read.
/**/kvil_controller:
  ros__parameters:
    pose_topic: /cartesian_compliance_controller/current_pose
    twist_topic: ""  # its current_twist is in its solver's time
    target_topic: /cartesian_compliance_controller/target_frame
    wrench_topic: kvil/wrench
    # The stiffnesses are those of its example. A lead of 4 cm then carries 20 N.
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
