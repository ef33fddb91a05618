"""From scans to object models, and from frames to tracks."""
