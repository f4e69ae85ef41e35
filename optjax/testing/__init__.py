"""The contract checks that every built-in function and solver passes, for pieces of your own."""

from optjax.testing.functions import check_function
from optjax.testing.solvers import check_solver

__all__ = ["check_function", "check_solver"]
