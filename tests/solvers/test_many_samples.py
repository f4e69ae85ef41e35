"""LBFGS on losses of many samples, whose trace it reads, against scikit-learn and NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import losses, prox, solvers, testing
from optjax.backends.slabs import with_quick_adjoints
from tests.support.tools import assert_close, assert_derivatives, logistic_peer, promise

SAMPLES, FEATURES = 33_001, 32


def drawn(kind, rng):
    """Features with a condition number of about 1e4 after scaling, and labels."""
    A = np.cumsum(rng.standard_normal((SAMPLES, FEATURES)), axis=1)
    if kind == "rare":
        A[:, :8] = rng.uniform(size=(SAMPLES, 8)) < np.geomspace(3e-4, 0.1, 8)
        A[:, 8], A[:, 9] = 0, A[:, 10]
    signal = A @ rng.standard_normal(FEATURES)
    signs = np.sign(signal / signal.std() + rng.logistic(size=SAMPLES))
    return A * (np.geomspace(1e-3, 1e3, FEATURES) if kind == "unscaled" else 1), signs


def logistic(x, A, signs, ridge, xp=jnp):
    return xp.mean(xp.logaddexp(0, -signs * (A @ x))) + ridge * x @ x / 2


def least(A, signs, ridge):
    peer = logistic_peer(ridge * SAMPLES, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    return logistic(peer.fit(A, signs).coef_[0], A, signs, ridge, np)


FORMS = {
    "callable": lambda A, signs, ridge: lambda x: logistic(x, A, signs, ridge),
    "built in": lambda A, signs, ridge: losses.Logistic(A, signs) + prox.SquaredL2(ridge),
}


@pytest.mark.parametrize("form", ["callable", pytest.param("built in", marks=pytest.mark.thorough)])
def test_correlations_and_units_cost_few_steps(form, dtype, rng):
    fit = jax.jit(lambda *data: optjax.minimize(FORMS[form](*data), jnp.zeros(FEATURES)))
    for kind, ridge in ("plain", 1e-4), ("unscaled", 1e-4), ("rare", 1e-4), ("plain", 1e3):
        solution = fit(*(data := (*drawn(kind, rng), ridge)))
        assert solution.converged and solution.steps < 45, kind
        assert logistic(np.asarray(solution.x, float), *data, np) <= least(*data) * (1 + promise(dtype)), kind


@pytest.mark.thorough
def test_the_proof_is_not_fooled(float32, rng):
    """One compiled test meets a slight slope that goes far, a constant, and a saddle."""
    A, y = rng.standard_normal((2**13, 4)), rng.standard_normal(2**13)
    A[:, 3] *= 1e-4
    loss = lambda x, ridges, shift, xp=jnp: xp.mean((A @ x - y) ** 2) / 2 + xp.sum(ridges * x**2) / 2 + shift
    run = jax.jit(lambda x0, *data, **options: optjax.minimize(lambda x: loss(x, *data), x0, **options))
    A, y = A.astype("float32"), (y + 1e4 * A[:, 3]).astype("float32")
    for ridge, shift in (1e-12, 0), (1e-9, 0), (1e-3, 1e3):
        ridges = np.full(4, ridge, "float32")
        best = np.linalg.solve(A.T.astype(float) @ A / len(A) + np.diag(ridges), y @ A / len(A))
        solution = run(np.append(best[:3], 0).astype("float32"), ridges, float(shift), max_steps=500)
        excess = loss(np.asarray(solution.x, float), ridges, 0, np) / loss(best, ridges, 0, np) - 1
        assert solution.converged and excess <= 1e-4
    ridges = np.array([1, 1, 1, -1e-3], "float32")
    saddle = np.linalg.solve(A.T.astype(float) @ A / len(A) + np.diag(ridges), y @ A / len(A))
    assert not run(saddle.astype("float32"), ridges, 0.0, max_steps=0).converged


@pytest.mark.thorough
def test_intercepts_several_outputs_and_weights(rng):
    (A, _), weights = drawn("unscaled", rng), rng.uniform(size=SAMPLES) * (np.arange(SAMPLES) % 3 > 0)
    Y, whole = A[:, -3:] / 1e3 + 5 + rng.standard_normal((SAMPLES, 3)), np.c_[A, np.ones(SAMPLES)]
    roots = weights[:, None] ** 0.5
    expected = np.linalg.lstsq(roots * whole, roots * Y)[0]
    loss = lambda x: jnp.sum(weights[:, None] * (A @ x["w"].T + x["b"] - Y) ** 2)
    own = optjax.minimize(loss, {"w": np.zeros((3, FEATURES)), "b": np.zeros(3)})
    built_in = optjax.minimize(losses.LeastSquares(A, Y, intercept=True, sample_weight=weights))
    assert own.converged and built_in.converged and max(own.steps, built_in.steps) < 30
    for coef, offset in (own.x["w"].T, own.x["b"]), built_in.x:
        assert_close(A @ coef + offset, whole @ expected, 1e-4)


@pytest.mark.thorough
def test_whitened_steps_unroll_and_lower_for_accelerators(rng):
    A, signs = drawn("plain", rng)
    f = lambda t: FORMS["callable"](A + t * A[::-1], signs, 1e-2)
    steps = lambda t: optjax.minimize(f(t), np.zeros(FEATURES), tol=0, max_steps=3, diff="unroll").x
    assert_derivatives(steps, 0.1, modes=["reverse"])
    solved = jax.jit(lambda t: optjax.minimize(f(t), np.zeros(FEATURES)).x)
    text = jax.export.export(solved, platforms=["cuda", "tpu"])(0.1).mlir_module()
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.thorough
def test_whitened_steps_keep_the_contract(rng):
    """In float32 the rounding of a gradient, times the condition number, would exceed what the check allows."""
    data = *drawn("plain", rng), 1e-2
    problem = optjax.Composite(FORMS["callable"](*data))
    assert testing.check_solver(solvers.LBFGS(), problem, jnp.zeros(FEATURES), optimum=least(*data)).steps < 20


def test_quick_adjoints_change_no_result(rng):
    A, R = rng.standard_normal((SAMPLES, FEATURES)), rng.standard_normal((2, SAMPLES))
    adjoint = lambda A, r: with_quick_adjoints(lambda r: jax.vjp(A.dot, A[0])[1](r)[0], r, A)
    assert "slice" in str(jax.make_jaxpr(adjoint)(A, R[0]))
    assert_close(jax.jit(adjoint)(A, R[0]), R[0] @ A, 1e-12)
    assert_close(jax.jit(jax.vmap(adjoint, (None, 0)))(A, R), R @ A, 1e-12)


def test_a_pickled_solver_needs_only_its_memory():
    """That is all that release 1 stored of it."""
    solver = pickle.loads(pickle.dumps(solvers.LBFGS(memory=3)))
    assert vars(solver).keys() == {"memory", "_sealed"} and not jax.tree.leaves(solver)


@pytest.mark.thorough
def test_a_state_from_other_data_proves_nothing(float32, rng):
    """At 0 the value is the same for any labels, so the state is kept."""
    A, signs = np.tile(rng.standard_normal((2**12, 5)), (2, 1)), rng.choice([-1.0, 1], 2**13)
    problem = lambda signs, tilt: optjax.Composite(lambda x: logistic(x, A, signs, 1.0) + tilt * x[0])
    state = solvers.LBFGS().init(problem(signs, 0.0), jnp.zeros(5))
    state = state._replace(x=state.x + 1e-30, gradient=0 * state.gradient, slope=0 * state.slope)
    resumed = jax.jit(lambda state: optjax.solve(problem(signs, 1.0), state=state))(state)
    assert not resumed.converged or resumed.x[0] < -0.5
