"""Step 5: where an object is held, what it touches, and whether it is let go."""
