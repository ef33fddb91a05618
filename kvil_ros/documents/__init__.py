"""What is stored or handed from one part to another: tracks, plans, instances and records."""
