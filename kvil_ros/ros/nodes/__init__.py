"""The nodes, each with its private helpers."""
