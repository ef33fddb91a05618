"""What the dry run knows of the cell: the arm's links, the gripper, its load, and what the camera shows."""
