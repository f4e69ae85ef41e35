"""Soft directions of a linear model: combinations of its columns that nearly cancel."""
