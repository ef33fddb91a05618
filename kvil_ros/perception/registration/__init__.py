"""Fitting a shape model to depth: one global search, one ICP, and how far to believe a fit."""
