# FZI's cartesian_force_controller. Checked against its source at f53f798; not tried on a robot.
# Set in its own parameters:
#   solver.publish_state_feedback: true   or it publishes no pose and no twist
#   hand_frame_control: true              the default: it takes the wrench in the end effector's axes
# base_frame and tool_frame must be its robot_base_link and end_effector_link.
# It moves the arm until the sensed and the target wrench cancel, so the robot's own servos carry gravity.
# It does not subtract a payload from the force sensor: tare the sensor, and expect drift as the tool tilts.
/**/kvil_controller:
  ros__parameters:
    pose_topic: /cartesian_force_controller/current_pose
    twist_topic: /cartesian_force_controller/current_twist
    wrench_topic: /cartesian_force_controller/target_wrench
    wrench_frame: tool
    add_gravity: false
