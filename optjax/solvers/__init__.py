"""Methods, each a pytree of hyperparameters with pure `init` and `update` functions."""

from optjax.solvers import steps
from optjax.solvers.base import Solver
from optjax.solvers.fista import FISTA
from optjax.solvers.proximal_gradient import ProximalGradient

__all__ = ["FISTA", "ProximalGradient", "Solver", "steps"]
