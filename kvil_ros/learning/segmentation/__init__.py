"""Step 2: cutting a demonstration in time, into repetitions, stops and laps."""
