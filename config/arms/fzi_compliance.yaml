# FZI's cartesian_compliance_controller, which runs its own impedance loop on the virtual pose.
# Checked against its source at f53f798; not tried on a robot. It needs solver.publish_state_feedback: true, and
# ignores a target whose frame is not its robot_base_link. The wrench goes to a topic that it does not read.
/**/kvil_controller:
  ros__parameters:
    pose_topic: /cartesian_compliance_controller/current_pose
    twist_topic: /cartesian_compliance_controller/current_twist
    target_topic: /cartesian_compliance_controller/target_frame
    wrench_topic: kvil/wrench
