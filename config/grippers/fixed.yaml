# A gripper or holder that is not driven. The dry run knows the cell, and touches are made by force.
# Give its sizes as gripper_reach, gripper_finger and gripper_body.
/**/kvil_controller:
  ros__parameters:
    state_source: joints
    gripper: fixed
