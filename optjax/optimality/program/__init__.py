"""Quadratic and linear programs: their explicit form, its scaling, certificate and derivatives."""
