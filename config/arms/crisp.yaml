# crisp_controllers' CartesianController on any arm, driven by the wrench alone. For a Franka, use arm:=fr3.
# In its own parameters, set task.k_* to 0, and use_gravity_compensation unless the robot carries gravity itself.
/**/kvil_controller:
  ros__parameters:
    state_source: joints
    joint_topic: /joint_states
    description_topic: /robot_description
    wrench_topic: kvil/wrench
    wrench_frame: auto  # by its use_local_jacobian; what false means depends on its version
    add_gravity: false

# It ignores target_wrench while that has two publishers, so the watchdog forwards every wrench.
/**/kvil_watchdog:
  ros__parameters:
    relay_from: kvil/wrench
    wrench_topic: /target_wrench
