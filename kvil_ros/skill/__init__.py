"""What is learned from demonstrations, and its file."""
