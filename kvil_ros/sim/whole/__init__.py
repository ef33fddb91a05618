"""Whole tasks: loose objects, a gripper that holds by friction, and physics as the judge."""
