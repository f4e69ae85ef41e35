"""Derivatives that are 0, in odd units, and under rules that change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import losses, models, prox, sets
from optjax.linalg.krylov import noise_share
from tests.support.tools import assert_close, mostly_thorough, no_compilation, regression

G, H = np.array([[1.0, 2], [3, 1], [-1, 0], [0, -1]]), np.array([2.0, 3, 0, 0])
E = np.array([[1.0, 2, 3, 0.7], [1, 2, 3, 1.9]])  # the difference of the rows pins the last entry


def distance_to(target):
    return losses.LeastSquares(np.eye(len(target)), target)


def both_jacobians(fn, at):
    return jax.jit(lambda at: (jax.jacfwd(fn)(at), jax.jacrev(fn)(at)))(jnp.asarray(at))


@pytest.mark.thorough
def test_a_vertex_does_not_move(float32):
    fit = lambda t: optjax.solve(optjax.Constrained(distance_to(t), ineq=(G, H))).x
    for jacobian in both_jacobians(fit, [3.0, 3.0]):
        assert_close(jacobian, np.zeros((2, 2)), 1e-4)


@pytest.mark.thorough
def test_nor_does_that_of_a_set_whose_projection_is_a_solve(float32):
    polygon = sets.Polyhedron(G, H)
    size = lambda t: optjax.minimize(distance_to(t), None, polygon).x.sum()
    assert_close(jax.jit(jax.grad(size))(jnp.array([3.0, 3.0])), np.zeros(2), 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "problem",
    [
        lambda t: optjax.Composite(distance_to(t), sets.Affine(E, [1.0, 2])),
        lambda t: optjax.Constrained(distance_to(t), eq=(E, [1.0, 2])),
    ],
    ids=["set", "constraints"],
)
def test_an_entry_that_equations_pin(problem, dtype):
    for jacobian in both_jacobians(lambda t: optjax.solve(problem(t)).x, np.arange(4.0)):
        assert_close(jacobian, np.eye(4) - np.linalg.pinv(E) @ E, 1e-4 if dtype == "float32" else 1e-9)


def test_noise_is_seen_when_rounding_leaves_the_pinned_entry_at_exactly_zero():
    source, noise = jnp.array([0.0, 0, 1]), jnp.array([1e-16, -1e-17, 0])
    assert_close(noise_share(noise, source, lambda v: v), 1e16, 1e-9)


def test_a_derivative_that_depends_on_the_choice_of_solution_is_the_shortest():
    fit = lambda t: optjax.minimize(lambda x: (x.sum() - t) ** 2, np.zeros(2)).x[0]
    assert_close(jax.grad(fit)(1.0), 0.5, 1e-9)


def test_a_hypergradient_in_extreme_units(float32):
    A, y = regression()
    slope = jax.jit(jax.grad(lambda t, unit: unit * optjax.solve(models.lasso(A * unit, y, t * unit)).x[0][0]))
    for unit in (1e-14, 1e14):
        assert_close(slope(0.1, unit), slope(0.1, 1.0), 1e-3)


def by_vjp(factor):
    passed = jax.custom_vjp(lambda t: t)
    passed.defvjp(lambda t: (t, None), lambda _, g: (factor * g,))
    return passed


def by_jvp(factor):
    passed = jax.custom_jvp(lambda t: t)
    passed.defjvps(lambda dot, _, t: factor * dot)
    return passed


def as_callable(passed, t):
    return lambda x: jnp.sum((x - passed(t)) ** 2)


class Distance(optjax.Function):
    t: float

    def __call__(self, x):
        return jnp.sum((x - Distance.passed(self.t)) ** 2)


def as_class(passed, t):
    Distance.passed = passed
    return Distance(t)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("rule", "form"),
    mostly_thorough([(by_vjp, as_callable), (by_jvp, as_callable), (by_vjp, as_class)], (by_vjp, as_callable)),
)
def test_a_changed_rule_for_a_captured_value(rule, form):
    slope = lambda factor: jax.grad(lambda t: optjax.minimize(form(rule(factor), t), np.zeros(1)).x[0])(2.0)
    assert_close([slope(1.0), slope(-1.0)], [1, -1], 1e-6)
    with no_compilation():
        assert_close(slope(-1.0), -1, 1e-6)


@pytest.mark.thorough
def test_a_changed_rule_of_second_order():
    def slope(factor):
        square = jax.custom_jvp(lambda x: x**2 / 2)
        square.defjvps(lambda dot, _, x: by_jvp(factor)(x) * dot)  # the gradient is x, and the Hessian `factor`
        return jax.grad(lambda t: optjax.minimize(lambda x: square(x) - t * x, 0.0).x)(2.0)

    assert_close([slope(1.0), slope(2.0)], [1, 0.5], 1e-6)


@pytest.mark.thorough
def test_soft_entries_on_a_simplex_are_told_from_free_ones(float32):
    """One step serves all entries, and the stiffest sets it."""
    A, columns = np.eye(4), np.array([1e-3, 1e-3, 1e-3, 1e2])
    fit = lambda y: optjax.minimize(losses.LeastSquares(A * columns, y), [0.6, 0.4, 0, 0], sets.Simplex()).x
    y = jnp.array([1.6e-3, 1.4e-3, 5e-4, -1.0])
    assert_close(fit(y), [0.6, 0.4, 0, 0], 1e-4)
    assert_close(jax.grad(lambda y: fit(y)[0])(y), [500, -500, 0, 0], 1e-3)


def test_a_rule_that_refuses_an_argument_still_solves():
    @jax.custom_jvp
    def shifted(x, t):
        return x - t

    def rule(primals, tangents):
        if not isinstance(tangents[1], jax.custom_derivatives.SymbolicZero):
            raise NotImplementedError("not in t")
        return shifted(*primals), tangents[0]

    shifted.defjvp(rule, symbolic_zeros=True)
    assert_close(optjax.minimize(lambda x: shifted(x, 2.0) ** 2, 0.0, prox.L1(1.0)).x, 1.5, 1e-6)


@pytest.mark.thorough
def test_multipliers_that_dwarf_x(float32):
    """The limits move the vertex as the inverse of the active rows says, whatever the objective's units."""
    program = lambda h, unit: optjax.Constrained(prox.Linear(-unit * jnp.ones(2)), ineq=(G * 1e-5, h * 1e-5))
    jacobian = jax.jit(jax.jacrev(lambda h, unit: optjax.solve(program(h, unit)).x))
    for unit in (1.0, 1e10, 1e13):
        assert_close(jacobian(jnp.asarray(H), unit)[:, :2], np.linalg.inv(G[:2]), 1e-3)
