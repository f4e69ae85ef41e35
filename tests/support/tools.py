"""Independent references and measuring tools that tests share."""

import contextlib
import functools
import os
import subprocess
import sys
import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from sklearn import datasets

import optjax

PROMISE = {"float32": 1e-4, "float64": 1e-6}


def mostly_thorough(cases, *by_default):
    """Parameters of which only those named run by default."""
    assert all(case in cases for case in by_default)
    marks = lambda case: [pytest.mark.thorough] * (case not in by_default)
    return [pytest.param(*(case if isinstance(case, tuple) else [case]), marks=marks(case)) for case in cases]


def over_solvers(solvers, *by_default):
    """Parametrise `solver`, by class name. If some are named, the others run only with `-m thorough`."""
    names = [type(solver).__name__ for solver in solvers]
    assert set(by_default) <= set(names)
    marks = lambda name: [pytest.mark.thorough] * (name not in (by_default or names))
    cases = [pytest.param(solver, id=name, marks=marks(name)) for solver, name in zip(solvers, names, strict=True)]
    return pytest.mark.parametrize("solver", cases)


def over(entries, where=lambda entry: True, *, by_default=lambda entry: True):
    """Parametrise `entry` by named entries, of which some run only with `-m thorough`."""
    marks = lambda entry: [] if by_default(entry) else [pytest.mark.thorough]
    return pytest.mark.parametrize("entry", [pytest.param(e, id=e.name, marks=marks(e)) for e in entries if where(e)])


def promise(dtype):
    return PROMISE[np.dtype(dtype).name]


def flat(tree):
    return np.asarray(ravel_pytree(tree)[0])


def assert_close(actual, expected, tol):
    """Equal to within `tol` times the largest expected entry, or `tol` itself if that is below 1e-9."""
    actual, expected = flat(actual), flat(expected)
    assert np.all(np.isfinite(actual))
    size = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * (size if size > 1e-9 else 1))


def random_like(tree, rng):
    def draw(leaf):
        noise = rng.standard_normal(np.shape(leaf))
        return noise + 1j * rng.standard_normal(np.shape(leaf)) if np.iscomplexobj(leaf) else noise

    return jax.tree.map(draw, tree)


def central_difference(fn, at, direction, h=1e-6):
    ahead, behind = (fn(jax.tree.map(lambda a, d, s=s: a + s * d, at, direction)) for s in (h, -h))
    return jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) / (2 * h), ahead, behind)


def assert_derivatives(fn, at, direction=None, *, tol=1e-5, h=1e-6, modes=("forward", "reverse")):
    """Forward and reverse mode against central differences, along one direction."""
    rng = np.random.default_rng(1)
    at = jax.tree.map(lambda leaf: jax.numpy.asarray(leaf) * 1.0, at)
    direction = random_like(at, rng) if direction is None else direction
    weights = random_like(jax.eval_shape(fn, at), rng)

    @jax.jit
    def everything(at):
        value, forward = jax.jvp(fn, (at,), (direction,)) if "forward" in modes else (fn(at), None)
        return value, forward, jax.vjp(fn, at)[1](weights)[0] if "reverse" in modes else None

    expected = central_difference(lambda at: everything(at)[0], at, direction, h)
    _, forward, backward = everything(at)
    if forward is not None:
        assert_close(forward, expected, tol)
    if backward is not None:
        size = max(np.abs(flat(weights) * flat(expected)).sum(), 1e-3)
        assert abs(np.real(flat(backward) @ flat(direction) - flat(weights) @ flat(expected))) <= tol * size


def cvx_minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the last digits asked for are not always there
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


def assert_solved(solution, optimum, dtype="float64"):
    """The solve converged, its value keeps the promise, and its gap is a true bound."""
    assert solution.converged, solution
    excess = float(solution.value) - optimum
    assert abs(excess) <= promise(dtype) * abs(optimum)
    assert excess <= solution.gap + max(4 * np.finfo(dtype).eps, 1e-9) * abs(optimum)


@functools.cache
def regression(samples=30, features=8, seed=0):
    """The problem that most tests share, so that they share compiled code too."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((samples, features))
    truth = np.where(np.arange(features) < 4, rng.uniform(1, 2, features) * (-1) ** np.arange(features), 0)
    return A, A @ truth + 0.5 * rng.standard_normal(samples)


def lasso_reference(A, y, lam):
    x = cp.Variable(A.shape[1])
    optimum = cvx_minimum(cp.sum_squares(A @ x - y) / (2 * len(y)) + lam * cp.norm1(x))
    return x.value, optimum


@functools.cache
def dataset(name, standardise=False):
    A, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    return ((A - A.mean(0)) / np.where(A.std(0) > 0, A.std(0), 1) if standardise else A), y


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: _compilations.append(event) if "backend_compile" in event else None
)


@contextlib.contextmanager
def no_compilation():
    before = len(_compilations)
    yield
    assert len(_compilations) == before, "something was compiled"


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optjax.ConvergenceWarning)
        yield


def flax_nnx():
    """NNX reads JAX's internals, so it may not import with a JAX that is newer than itself."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def logistic_peer(weight, l1=False, **options):
    """scikit-learn's model, with this `weight` on the penalty beside the summed loss. 1.10 renamed its arguments."""
    from sklearn.linear_model import LogisticRegression

    if "alpha" in LogisticRegression().get_params():
        return LogisticRegression(alpha=weight, **{"l1_ratio": 1, "solver": "newton-cd"} if l1 else {}, **options)
    # liblinear penalises its intercept, which centred data and a large scaling make negligible.
    sparse = {"l1_ratio": 1, "solver": "liblinear", "intercept_scaling": 1e4, "random_state": 0}
    return LogisticRegression(C=1 / weight, **sparse if l1 else {}, **options)


@contextlib.contextmanager
def strictly(leaks=True):
    """The search for leaks makes tracing several times as slow."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.check_tracer_leaks(leaks):
        yield


def run_python(*arguments, cwd=None, env=None):
    """Run a fresh interpreter in JAX's default precision, and return what it printed."""
    clean = dict(os.environ)
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=clean | (env or {}), capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def sum_of_abilities(f, x, step):
    """One number that needs the value, the prox and the LMO, of those that `f` has."""
    parts = f(x), f.has_prox and f.prox(x, step), getattr(f, "has_lmo", False) and f.lmo(x)
    return sum(part.sum() for part in parts if part is not False)
