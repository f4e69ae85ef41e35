"""Krylov methods, eigenvalues, singular values and Gram matrices."""
