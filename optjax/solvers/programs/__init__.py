"""Methods for quadratic and linear programs: an interior-point one, and a first-order one for the largest."""
