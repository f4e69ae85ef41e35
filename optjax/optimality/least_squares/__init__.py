"""Small least-squares problems with a ridge and bounds: their matrix, certificate and derivatives."""
