"""Temporal segmentation: which object is moved when, what rides on it, and what a second hand holds."""
