# A Franka FR3 with its hand, under the cartesian_impedance_controller of crisp_controllers_demos as it comes.
# That has a spring of its own, which is given the virtual pose. The robot carries gravity. See docs/first-day.md.
/**:
  ros__parameters:
    base_frame: base

/**/kvil_controller:
  ros__parameters:
    tool_frame: fr3_hand_tcp
    state_source: joints
    joint_topic: franka/joint_states  # joint_states is a relay
    wrench_topic: kvil/wrench
    wrench_frame: auto
    target_topic: target_pose
    posture_topic: target_joint
    force_topic: ""  # it feels by its joints' torques
    # Soft first gains.
    keypoint_stiffness: 36.0
    stiffness: 1000.0
    damping: 100.0
    angular_stiffness: 30.0
    angular_damping: 1.0
    max_force: 25.0
    max_torque: 5.0
    max_speed: 0.15
    max_angular_speed: 0.4
    max_lead: 0.02
    max_angular_lead: 0.15
    # The tool is between the fingertips.
    hand_wrist: [0.0, 0.0, -0.185]
    hand_index_root: [0.028, 0.0, -0.092]
    hand_little_root: [-0.035, 0.0, -0.104]
    hand_thumb_tip: [0.0, 0.0, 0.0]
    hand_index_tip: [0.0, 0.0, 0.0]
    hand_middle_tip: [0.0, 0.0, 0.0]

/**/kvil_watchdog:
  ros__parameters:
    relay_from: kvil/wrench
    wrench_topic: target_wrench
