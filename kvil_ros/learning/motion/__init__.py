"""Step 4: the motion from one set of constraints to the next."""
