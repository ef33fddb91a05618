"""Scenes as a lab has them: nothing stands ready, and the camera has its faults."""
