"""Stopping tests, duality gaps and implicit derivatives."""
