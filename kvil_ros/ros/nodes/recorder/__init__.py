"""Keeping a record of every execution."""
