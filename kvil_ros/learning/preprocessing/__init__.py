"""Step 1: from noisy tracks to each object's shape and poses."""
