"""Quadratic programs as bare matrices: their scaling, and the central path."""
