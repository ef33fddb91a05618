# crisp_controllers' CartesianController, driven by the wrench. Checked against its source at 8093548; not tried
# on a robot. Set in its own parameters:
#   its task stiffnesses and dampings to 0    or its own spring fights this controller's
#   use_local_jacobian: false                 the default: moments are about the origin of the URDF's root link,
#                                             which base_frame must be. With true, use wrench_frame: tool
#   use_gravity_compensation: true            unless the robot adds gravity itself, as Franka's do
# It publishes no twist, so the state comes from the joints.
/**/kvil_controller:
  ros__parameters:
    state_source: joints
    joint_topic: /joint_states
    description_topic: /robot_description
    wrench_topic: kvil/wrench
    wrench_frame: base_origin
    add_gravity: false

# It ignores target_wrench while that has two publishers, so the watchdog forwards every wrench.
/**/kvil_watchdog:
  ros__parameters:
    relay_from: kvil/wrench
    wrench_topic: /target_wrench
