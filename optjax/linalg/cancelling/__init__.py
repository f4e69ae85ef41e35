"""Rows and columns that nearly cancel, which a test of each by itself takes for dependent ones."""
