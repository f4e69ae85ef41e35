"""Problems whose solution is the zero of a residual."""
