"""Rigid transforms, robust fits and the camera model."""
