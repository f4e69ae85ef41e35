"""The stopping test and the derivative of a splitting."""
