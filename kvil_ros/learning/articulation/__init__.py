"""Joints: whether a part slides, turns or screws relative to its body, about which axis, and how far."""
