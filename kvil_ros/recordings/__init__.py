"""Bags, folders and live topics as registered RGB-D frames."""
