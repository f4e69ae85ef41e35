"""Methods that step along a gradient or a subgradient."""
