"""Sampling evenly, with no random numbers."""

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and fall in step with no period of what they sample
