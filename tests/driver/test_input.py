"""Input as people hold it gives the clean result, and bad input names its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import optjax
from optjax import losses, models, prox, sets, solvers
from tests.support.tools import assert_close, regression

A, Y = (np.round(3 * array) for array in regression())
LABELS = Y > 0


def fit(A=A, y=Y, x0=None, loss=losses.LeastSquares, lam=0.1):
    return optjax.minimize(loss(A, y), x0, prox.L1(lam)).x


FORMS = {
    "fortran": np.asfortranarray,
    "list": np.ndarray.tolist,
    "int": lambda a: a.astype(np.int16),
    "jax int": lambda a: jnp.asarray(a, int),
    "big-endian": lambda a: a.astype(">f8"),
    "object": lambda a: a.astype(object),
    "strided": lambda a: np.repeat(a, 2, axis=0)[::2],
    "unmasked": np.ma.array,
    "column": lambda a: a.reshape(30, -1),
    "pandas": lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a, index=np.arange(100, 130)[::-1]),
    "nullable frame": lambda a: pd.DataFrame(a).astype("Int64"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_data(form, dtype):
    x = fit(FORMS[form](A), FORMS[form](Y))
    assert x.dtype == dtype
    np.testing.assert_array_equal(x, fit())


def test_boolean_and_mixed_columns():
    np.testing.assert_array_equal(fit(A > 0), fit((A > 0) * 1.0))
    frame = pd.DataFrame(A).astype({0: bool, 1: int})
    np.testing.assert_array_equal(fit(frame), fit(np.column_stack([A[:, 0] != 0, A[:, 1:]])))


@pytest.mark.parametrize("x0", [0.0, 0, [0] * 8, np.zeros(8, int), pd.Series(np.zeros(8))], ids=type)
def test_forms_of_the_start(x0):
    np.testing.assert_array_equal(fit(x0=x0), fit())


def test_a_column_start_gives_a_column():
    assert_close(fit(y=Y[:, None], x0=np.zeros((8, 1)))[:, 0], fit(), 1e-9)


@pytest.mark.parametrize(
    "y",
    [LABELS, 1 * LABELS, 1.0 + LABELS, LABELS[:, None], jnp.asarray(LABELS), pd.Series(np.where(LABELS, "b", "a"))],
    ids=["bool", "0/1", "1/2", "column", "jax", "strings"],
)
def test_forms_of_labels(y):
    np.testing.assert_array_equal(fit(y=y, loss=losses.Logistic), fit(y=2.0 * LABELS - 1, loss=losses.Logistic))


def test_traced_labels_and_lone_classes():
    value = jax.jit(lambda y: losses.Logistic(A, y)(np.ones(8)))
    for y in (1 * LABELS, np.zeros(30, int), np.ones(30, int)):
        expected = np.logaddexp(0, -(2 * y - 1) * A.sum(1)).mean()
        assert_close([value(y), losses.Logistic(A, y)(np.ones(8))], [expected] * 2, 1e-12)
    assert np.isnan(value(np.arange(30) % 3))


def test_the_users_arrays_are_neither_changed_nor_shared():
    matrix, x0 = A.copy(), np.ones(8)
    f = losses.LeastSquares(matrix, Y)
    before = optjax.minimize(f, x0, prox.L1(0.1)).x
    assert (matrix == A).all() and (x0 == 1).all()
    matrix[:] = 0
    np.testing.assert_array_equal(optjax.minimize(f, x0, prox.L1(0.1)).x, before)


def spoiled(array, value):
    array = array.copy()
    array.flat[3] = value
    return array


F = losses.LeastSquares(A, Y)
MISTAKES = {
    r"A has shape \(30, 8\) but y has shape \(29,\)": lambda: fit(y=Y[1:]),
    r"coefficients of shape \(8,\)": lambda: fit(x0=np.zeros(7)),
    r"takes x = \(coef, intercept\)": lambda: optjax.solve(models.lasso(A, Y, 0.1), np.zeros(8)),
    "A must have 2 dimensions": lambda: fit(A[:, 0]),
    "A contains NaN": lambda: fit(spoiled(A, np.nan)),
    "A contains N": lambda: fit(pd.DataFrame(spoiled(A, np.nan)).astype("Float64")),
    "y contains inf": lambda: fit(y=jnp.asarray(spoiled(Y, np.inf))),
    "y contains NaN": lambda: fit(y=spoiled(1.0 * LABELS, np.nan), loss=losses.Logistic),
    "x0 contains NaN": lambda: fit(x0=spoiled(np.zeros(8), np.nan)),
    "A has masked entries": lambda: fit(np.ma.masked_equal(A, 0)),
    "A must be a rectangular": lambda: fit([[1, 2], [3]]),
    "A must hold numbers": lambda: fit(A.astype(str)),
    "A is empty": lambda: fit(A[:0], Y[:0]),
    "lam must be non-negative": lambda: fit(lam=-0.1),
    r"lam has shape \(3,\)": lambda: fit(lam=np.ones(3)),
    "sample_weight must be non-negative": lambda: losses.LeastSquares(A, Y, sample_weight=Y),
    "sample_weight must not be all zero": lambda: losses.LeastSquares(A, Y, sample_weight=0 * Y),
    "sample_weight has shape": lambda: losses.LeastSquares(A, Y, sample_weight=np.ones(3)),
    "lower is above upper": lambda: sets.Box([0, 2], 1),
    "3 classes": lambda: losses.Logistic(A, np.arange(30) % 3),
    "must return a scalar": lambda: optjax.minimize(lambda x: x**2, np.zeros(3)),
    "must return a real": lambda: optjax.minimize(lambda x: 1j * x, 0.0),
    "Q must be square": lambda: losses.Quadratic(A),
    "factor of a function must be non-negative": lambda: -1 * F,
    "x0 is needed": lambda: optjax.minimize(lambda x: x),
    "half precision": lambda: fit(x0=jnp.zeros(8, jnp.bfloat16)),
    r"the order is minimize\(f, x0, g\)": lambda: optjax.minimize(F, prox.L1(0.1)),
    "g must be a penalty": lambda: optjax.minimize(F, None, 0.1),
    "problem must be a problem": lambda: optjax.solve(F),
    "solver must be an instance": lambda: optjax.minimize(F, solver=solvers.FISTA),
    "state must be a solver's state": lambda: optjax.minimize(F, state=np.zeros(8)),
    "diff must be one of": lambda: optjax.minimize(F, diff="auto"),
    "tol must be non-negative": lambda: optjax.minimize(F, tol=-1),
    "max_steps must be a whole number": lambda: optjax.minimize(F, max_steps=1.5),
    "step must be positive": lambda: solvers.FISTA(0),
    "restart must be": lambda: solvers.FISTA(restart="often"),
    "FISTA needs a smooth f": lambda: optjax.minimize(prox.L1(), 0.0, solver=solvers.FISTA()),
    "needs the prox of g": lambda: optjax.minimize(F, None, lambda x: x.sum(), solver=solvers.FISTA()),
    "PerLeaf has functions in the structure": lambda: optjax.minimize(F, None, prox.PerLeaf({"w": None})),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_name_their_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_shape_errors_raise_under_jit_too():
    with pytest.raises(ValueError, match="rows must match"):
        jax.jit(fit)(A, Y[1:])


def test_data_too_large_for_float32(float32):
    with pytest.raises(ValueError, match="too large for float32"):
        fit(spoiled(A, 1e300))


@pytest.mark.parametrize(
    ("f", "hint"),
    [
        (lambda x: np.sin(x).sum(), "jax.numpy"),
        (lambda x: 0.0 if x[0] else 1.0, "jnp.where"),
        (lambda x, A: 0.0, "Capture"),
    ],
)
def test_a_callable_that_cannot_be_traced_gets_a_hint(f, hint):
    with pytest.raises(TypeError, match=hint):
        optjax.minimize(f, np.zeros(2))


@pytest.mark.parametrize("given", ["float32", "float64", "int64"])
def test_data_are_copied_out_of_the_users_reach(given, float32):
    memory = np.zeros(64 * 9, given)
    skip = -memory.ctypes.data % 64 // memory.itemsize  # JAX would use memory that is so aligned where it is
    data = memory[skip : skip + 512].reshape(32, 16)
    held = optjax.linops.Dense(data).matrix, optjax.Composite(jnp.sum).initial_point(data)
    data += 1
    assert not any(array.any() or array.committed for array in held)
