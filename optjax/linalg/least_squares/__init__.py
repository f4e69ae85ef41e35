"""Direct least squares: the factor of a design, and active sets for bounds."""
