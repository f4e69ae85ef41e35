"""Every solver, with a problem of its kind. The contract suite tests whatever is listed here."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from optjax import Composite, losses, prox, solvers
from optjax.solvers import steps
from tests.support.tools import regression

A, Y = regression()


@dataclasses.dataclass(frozen=True)
class Kind:
    """A family of problems with one parameter: on a vector, on a nested pytree, and with complex entries."""

    vector: Callable
    nested: Callable | None = None
    complex: Callable | None = None


NESTED_START = {"a": np.zeros(3), "b": [np.zeros((2, 2)), np.zeros(())]}
COMPLEX_A, COMPLEX_Y = A + 0.5j * A[::-1], Y + 1j * Y[::-1]


def joined(x):
    return jnp.concatenate([x["a"], x["b"][0].ravel(), x["b"][1][None]])


def composite(penalty):
    def nested_loss(x):
        return jnp.mean((A @ joined(x) - Y) ** 2) / 2

    return Kind(
        lambda t: Composite(losses.LeastSquares(A, Y), penalty(t)),
        lambda t: Composite(nested_loss, penalty(t)),
        lambda t: Composite(losses.LeastSquares(COMPLEX_A, COMPLEX_Y), penalty(t)),
    )


def as_one_loss(kind):
    merge = lambda make: lambda t: Composite(make(t).f + make(t).g)
    return Kind(*(merge(make) for make in dataclasses.astuple(kind)))


LASSO = composite(prox.L1)
RIDGE = as_one_loss(composite(prox.SquaredL2))


@dataclasses.dataclass(frozen=True)
class Entry:
    """`make(**hyper)` builds the solver. Each hyperparameter lists two values to sweep."""

    name: str
    make: Callable
    kind: Kind
    hyper: dict = dataclasses.field(default_factory=dict)
    random: bool = False
    tol: float | None = None  # for a method that is too slow for the default
    variant: bool = False  # another form of a listed solver: the costly end-to-end checks are not repeated

    def solver(self, **changes):
        return self.make(**{name: values[0] for name, values in self.hyper.items()} | changes)


SOLVERS = [
    Entry("ProximalGradient", solvers.ProximalGradient, LASSO),
    Entry("ProximalGradient-fixed", solvers.ProximalGradient, LASSO, {"step": (0.2, 0.3)}, variant=True),
    Entry(
        "ProximalGradient-armijo",
        lambda **hyper: solvers.ProximalGradient(steps.Armijo(**hyper)),
        LASSO,
        {"initial": (0.5, 4.0), "decrease": (0.1, 0.4)},
        variant=True,
    ),
    Entry("ProximalGradient-exact", lambda: solvers.ProximalGradient(steps.ExactLineSearch()), RIDGE, variant=True),
    Entry("FISTA", solvers.FISTA, LASSO),
    Entry(
        "FISTA-textbook",
        solvers.FISTA,
        LASSO,
        {"step": (0.2, 0.3), "restart": (3, 7), "strong_convexity": (0.1, 0.2)},
        variant=True,
    ),
    Entry("FISTA-schedule", lambda: solvers.FISTA(lambda k: 0.2 + 0.1 / (1 + k), restart=None), LASSO, variant=True),
]
