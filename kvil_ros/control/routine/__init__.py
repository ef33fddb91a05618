"""A whole task with a gripper: taking hold, carrying, touching and letting go, in a cell that the dry run knows."""
