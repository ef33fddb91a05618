"""From a skill and a scene to the segments of a task, checked for collisions."""
