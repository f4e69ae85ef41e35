"""Methods that work on a few columns of a linear model."""
