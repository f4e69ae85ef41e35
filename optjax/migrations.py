"""The modules and names by which the pickles of earlier releases know their classes."""

import functools
import sys
import types
from typing import Any

# Each old module with the modules that now hold its classes.
_MOVED = {
    "core.capture": "core.tracing.capture",
    "core.function": "functions.base functions.penalty",
    "linops.gram": "linalg.gram",
    "linops.krylov": "linalg.krylov",
    "optimality.splitting": "optimality.scaling",
    "problems.splitting": "optimality.splitting optimality.scaling",
    "problems.smooth": "solvers.gradient.proximal_gradient",
    "solvers.steps": "solvers.steps",
    "solvers.stochastic": "solvers.stochastic.base",
    "solvers.working_set": "solvers.working_set.solver",
} | {
    f"{old}.{name}": f"{new}.{name}"
    for old, new, names in [
        ("core", "functions", "algebra closure per_leaf sums"),
        ("solvers", "solvers.gradient", "chebyshev coordinate_descent fista frank_wolfe heavy_ball linear_coupling"),
        ("solvers", "solvers.gradient", "low_rank mirror_descent proximal_gradient proximal_point sparsa subgradient"),
        ("solvers", "solvers.second_order", "conjugate_gradient lbfgs newton"),
        ("solvers", "solvers.splitting", "admm augmented_lagrangian consensus_admm dual_ascent halpern kkt"),
        ("solvers", "solvers.splitting", "primal_dual projections three_operator"),
        ("solvers", "solvers.stochastic", "dynamic_sampling optax_adapter saga sdca sgd svrg"),
        ("solvers", "solvers.working_set", "omp subproblem"),
    ]
    for name in names.split()
}
_RENAMED = {"Allowance": "InnerBudget", "Pace": "AdaptiveStep", "_Pace": "StepState", "Point": "StoredPoint"}


def _find(modules: str, name: str) -> Any:
    for module in modules.split():
        found = vars(sys.modules[f"optjax.{module}"]).get(_RENAMED.get(name, name))
        if isinstance(found, type):
            return found
    raise AttributeError(name)


def register_old_paths() -> None:
    """Call this last: some old paths are those of today's packages."""
    for old, new in _MOVED.items():
        module = sys.modules.setdefault(f"optjax.{old}", types.ModuleType(f"optjax.{old}"))
        vars(module)["__getattr__"] = functools.partial(_find, new)
