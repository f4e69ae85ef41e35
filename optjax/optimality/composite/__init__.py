"""The stopping test of `f + g` for a smooth `f`."""
