"""A whole task with a gripper: the ways from the grasp to the release, and who runs them."""
