"""From tracks to a skill (docs/method.md)."""
