"""The linear systems of a quadratic program: explicit matrices, their factorisations, and refinement."""
