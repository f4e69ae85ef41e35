"""`optjax.testing` passes what is right, and names what is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import linops, sets, solvers, testing
from tests.support import own_pieces as own
from tests.support.function_list import FUNCTIONS
from tests.support.solver_list import LASSO
from tests.support.tools import over

pytestmark = pytest.mark.usefixtures("float32")


def broken(base, **changes):
    return type("Broken", (base,), changes)


@pytest.mark.parametrize("f", [own.OwnL1(0.5), own.LabelledGroups(0.5)], ids=repr)
def test_a_right_function_passes(f):
    testing.check_function(f, jnp.ones(8))


@pytest.mark.thorough
@over(FUNCTIONS, lambda entry: entry.name in ("Nuclear", "Tikhonov", "LogDet", "Huber", "Affine", "SCAD"))
def test_the_default_tolerance_suits_float32(entry):
    testing.check_function(entry.make(1.0), np.ones(entry.shape))


FAULTS = {
    "minimises": broken(own.Kinked, prox=lambda self, x, step: own.Kinked(self.lam).prox(x, 1.0))(0.5),
    "by itself": broken(own.Groups, separable=True)(0.5),
    "Moreau": broken(own.OwnL1, conjugate=lambda self: sets.Box(-2 * self.lam, 2 * self.lam))(0.5),
    "prox_residual": broken(own.Kinked, prox_residual=lambda self, x, step: x)(0.5),
    "convex = False": broken(optjax.prox.L0, convex=True)(0.5),
    "finite differences": broken(optjax.Function, __call__=lambda self, x: jnp.sum(x * jax.lax.stop_gradient(x)))(),
    "constant Hessian": broken(optjax.Function, __call__=lambda self, x: jnp.sum(x**4), is_quadratic=True)(),
    "adjoint": broken(own.Residual, linear_adjoint=lambda self, y, x: y)(linops.Diagonal(np.arange(8)), np.ones(8)),
    "lmo": broken(own.GroupBalls, lmo=lambda self, direction: 0 * direction, has_conjugate=False)(0.5),
    "scalar": broken(optjax.Function, __call__=lambda self, x: x)(),
}


@pytest.mark.parametrize("promise", FAULTS)
def test_a_wrong_function_is_told_what_it_breaks(promise):
    with pytest.raises(AssertionError, match=promise):
        testing.check_function(FAULTS[promise], jnp.ones(8))


class Counted(optjax.Module):
    x: jax.Array
    count: jax.Array


@pytest.mark.parametrize(
    ("promise", "first", "then"),
    [("a state like its own", np.int32(0), np.float32(0)), ("traced", 0.0, np.float32(0)), ("converge", True, True)],
)
def test_a_wrong_solver_is_told_what_it_breaks(promise, first, then):
    init = lambda self, problem, x0, key=None: Counted(x0, jnp.asarray(first))
    solver = broken(solvers.Solver, init=init, update=lambda self, problem, state: Counted(state.x, jnp.asarray(then)))
    with pytest.raises(AssertionError, match=promise):
        testing.check_solver(solver(), LASSO.vector(0.1), max_steps=5)
