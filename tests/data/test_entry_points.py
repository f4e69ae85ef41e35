"""Every way in for a matrix and a vector, with every form of data: the clean result, or a message with the cause."""

import copy
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import optjax
from optjax import linops, losses, models, prox, sets, tuning

pytestmark = pytest.mark.usefixtures("float32")

_rng = np.random.default_rng(0)
A, V = np.abs(_rng.integers(1, 9, (8, 8))) * 100.0, 100.0 * np.arange(1, 9)  # exact in every dtype, with large squares
SIGNS, NAMES = np.arange(8) % 2, list("abcdefgh")

TAKE_BOTH = {
    **{name: getattr(losses, name) for name in ("LeastSquares", "Huber", "Absolute", "Quantile", "Poisson")},
    "LinearModel": losses.LinearModel,
    "FiniteSum": lambda A, v: losses.FiniteSum(jnp.vdot, {"A": A, "v": v}),
    "Quadratic": losses.Quadratic,
    "Affine": sets.Affine,
    "Polyhedron": sets.Polyhedron,
    "eq": lambda A, v: optjax.Constrained(prox.L1(), eq=(A, v)),
    "linear_program": lambda A, v: models.linear_program(v, eq=(A, V)),
    "quadratic_program": models.quadratic_program,
    "network_utility": models.network_utility,
    **{name: lambda A, v, n=name: getattr(models, n)(A, v, 1, intercept=False) for name in ("lasso", "best_subset")},
    "robust_regression": lambda A, v: models.robust_regression(A, v, intercept=False),
    "lars": tuning.lars,
}
TAKE_MATRIX = {
    **{name: lambda A, n=name: getattr(losses, n)(A, SIGNS) for name in ("Logistic", "Hinge", "Softmax")},
    "LogDet": losses.LogDet,
    "Dense": linops.Dense,
    "Composed": lambda A: prox.Composed(prox.L1(), A),
    "svm": lambda A: models.svm(A, np.arange(8) % 3, 1.0, intercept=False),
    "kernel_svm": lambda A: models.kernel_svm(A, SIGNS, kernel=lambda a, b: a @ b.T),
    "tv_denoising": lambda A: models.tv_denoising(A, 1.0),
}
TAKE_DATA = {
    "Diagonal": linops.Diagonal,
    "tikhonov_smoothing": lambda v: models.tikhonov_smoothing(v, 1.0),
    "from_triplets": lambda v: losses.ObservedEntries.from_triplets(SIGNS, SIGNS, v, (2, 2)),
}
TAKE_PARAMETER = {
    **{name: getattr(prox, name) for name in ("L1", "SquaredL2", "Linear", "LogBarrier")},
    "Translated": lambda v: prox.Translated(prox.L1(), v),
    "Hyperplane": lambda v: sets.Hyperplane(v, 1.0),
    "Transport": lambda v: sets.Transport(v, v),
    "GroupL1": lambda v: prox.GroupL1(1.0, range(8), v),
    "sample_weight": lambda v: losses.LeastSquares(A, V, sample_weight=v),
    "ineq": lambda v: optjax.Constrained(prox.L1(), ineq=(A, v)),
}
# Each has the clean array, and what is made of it.
DATA = {
    **{f"{name}-matrix": (A, lambda A, make=make: make(A, V)) for name, make in TAKE_BOTH.items()},
    **{f"{name}-vector": (V, lambda v, make=make: make(A, v)) for name, make in TAKE_BOTH.items()},
    **{name: (A, make) for name, make in TAKE_MATRIX.items()},
    **{name: (V, make) for name, make in TAKE_DATA.items()},
}
INPUTS = DATA | {name: (V, make) for name, make in TAKE_PARAMETER.items()}


def as_pandas(array, **options):
    return pd.DataFrame(array, NAMES, NAMES, **options) if array.ndim == 2 else pd.Series(array, NAMES, **options)


def as_polars(array):
    return pl.DataFrame(dict(zip(NAMES, array.T, strict=True))) if array.ndim == 2 else pl.Series(array)


def as_arrow(array):
    return pa.table(dict(zip(NAMES, array.T, strict=True))) if array.ndim == 2 else pa.array(array)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = [
    lambda a: a.astype(np.float16),
    lambda a: jnp.asarray(a, jnp.float16),
    lambda a: a.astype(np.int64),
    lambda a: a.astype(np.uint16),
    lambda a: a.astype(np.longdouble),
    lambda a: a.astype(">f8"),
    lambda a: a.astype(object),
    np.asfortranarray,
    np.ndarray.tolist,
    np.ma.array,
    read_only,
    as_pandas,
    lambda a: as_pandas(a).astype("Int64"),
    lambda a: as_pandas(a).astype("Float32"),
    lambda a: as_pandas(a).astype("double[pyarrow]"),
    as_polars,
    as_arrow,
]


def spoiled(array, value):
    array = array.copy()
    array.flat[3] = value
    return array


@pytest.mark.parametrize("name", INPUTS)
def test_every_form_gives_the_clean_numbers_and_is_left_as_it_was(name):
    array, make = INPUTS[name]
    clean = jax.tree.leaves(make(array.astype(np.float32)))
    for index, form in enumerate(FORMS):
        given = form(array)
        before = copy.deepcopy(given)
        with warnings.catch_warnings(action="error"):
            made = jax.tree.leaves(make(given))
        np.testing.assert_array_equal(given, before, strict=True)
        for leaf, expected in zip(made, clean, strict=True):
            np.testing.assert_array_equal(leaf, expected, err_msg=f"form {index}")
            assert jnp.result_type(leaf) != np.float16


@pytest.mark.parametrize("name", INPUTS)
def test_missing_entries_are_refused(name):
    array, make = INPUTS[name]
    masked = np.ma.masked_invalid(spoiled(array, np.nan))
    in_a_list = list(masked) if name.split("-")[0] != "FiniteSum" and array.ndim == 2 else masked
    for given in masked, in_a_list:
        with pytest.raises(ValueError, match="masked"):
            make(given)
    with pytest.raises(ValueError, match="NaN|finite"):
        make(as_pandas(spoiled(array, np.nan)).astype("Float64"))
    with pytest.raises(ValueError, match="NaN|finite"):
        make(as_polars(spoiled(array, np.nan)).fill_nan(None))


@pytest.mark.parametrize("name", INPUTS)
def test_categories_and_dates_are_no_numbers(name):
    array, make = INPUTS[name]
    codes = array.astype(int)
    for given in as_pandas(codes).astype("category"), as_polars(codes).cast(pl.String).cast(pl.Categorical):
        with pytest.raises(ValueError, match="holds categories"):
            make(given)
    with pytest.raises(ValueError, match="holds dates"):
        make(as_polars(codes).cast(pl.Date))


# The answer is held to a share of the size of these, so their differences do not count.
LIMITS_AND_COSTS = "Quadratic", "Affine", "Polyhedron", "eq", "linear_program", "quadratic_program", "network_utility"


@pytest.mark.parametrize("name", DATA)
def test_numbers_that_float32_cannot_hold_are_refused(name):
    array, make = DATA[name]
    is_harmless = name.removesuffix("-vector") in LIMITS_AND_COSTS
    for given in array / 1000 + 1e9, (array + 1e12).astype(np.int64):
        with (
            pytest.warns(optjax.DataWarning, match="round") if is_harmless else pytest.raises(ValueError, match="round")
        ):
            make(given)
    with pytest.raises(ValueError, match="too small"):
        make(1e-50 * array)


@pytest.mark.parametrize("name", TAKE_BOTH)
def test_labels_in_another_order_are_refused(name):
    with pytest.raises(ValueError, match="index of .* in different orders.*to_numpy"):
        TAKE_BOTH[name](as_pandas(A), pd.Series(V, NAMES[::-1]))


@pytest.mark.parametrize("name", sorted(TAKE_BOTH.keys() - {"linear_program"}))
def test_so_are_rows_with_other_labels(name):
    for index in range(1, 9), range(8, 16), NAMES:
        with pytest.raises(ValueError, match="index of .* have different labels.*align.*to_numpy"):
            TAKE_BOTH[name](pd.DataFrame(A), pd.Series(V, index))
