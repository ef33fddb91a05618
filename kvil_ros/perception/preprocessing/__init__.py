"""Measuring a recording from its own images, and correcting it before objects are sought in it."""
