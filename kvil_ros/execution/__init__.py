"""Running a task in a closed loop: the executor, its monitors, verification and recovery."""
