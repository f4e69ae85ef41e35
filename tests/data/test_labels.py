"""The labels of frames and series, and those of classes, groups and folds."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import optjax
from optjax import linops, losses, models, plot, prox, sets, tuning
from tests.support.tools import no_compilation, regression

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.filterwarnings("error::optjax.DataWarning")]

A, Y = regression()
NAMES = tuple("abcdefgh")
FRAME, SERIES = pd.DataFrame(A, columns=list(NAMES)), pd.Series(Y)
BACKWARDS, BY_NAME = SERIES[::-1], pd.Series(np.arange(1.0, 9), NAMES[::-1])
X = np.ones(8, "f"), np.float32(0)


class Weighted(optjax.Function):
    weights: jax.Array

    def __init__(self, weights):
        self.weights = np.asarray(weights)


MIX_UPS = {
    "weights": lambda: models.lasso(FRAME, SERIES, 0.1, sample_weight=BACKWARDS**2),
    "targets and weights": lambda: losses.LeastSquares(A, SERIES, sample_weight=BACKWARDS**2),
    "classes": lambda: models.svm(FRAME, BACKWARDS > 0, 0.1),
    "kernel": lambda: models.kernel_svm(FRAME, BACKWARDS > 0),
    "an operator": lambda: losses.LeastSquares(linops.Dense(FRAME), BACKWARDS),
    "a sparse frame": lambda: losses.LeastSquares(FRAME.astype(pd.SparseDtype(float, 0)), BACKWARDS),
    "lam": lambda: models.lasso(FRAME, Y, BY_NAME),
    "groups": lambda: models.group_lasso(FRAME, Y, 0.1, BY_NAME // 2),
    "bounds": lambda: optjax.Composite(2 * losses.LeastSquares(FRAME, Y), prox.L1() + sets.Box(0, BY_NAME)),
    "two bounds": lambda: sets.Box(0 * BY_NAME.sort_index(), BY_NAME),
    "one's own penalty": lambda: optjax.Composite(losses.LeastSquares(FRAME, Y), Weighted(BY_NAME)),
    "a covariance": lambda: losses.Quadratic(FRAME.cov().iloc[::-1]),
    "a mask": lambda: models.matrix_completion(FRAME, 0.1, mask=FRAME[::-1] > 0),
    "rows that were dropped": lambda: losses.LeastSquares(FRAME.iloc[:-1], SERIES.iloc[1:]),
    "an index that was reset": lambda: losses.Softmax(FRAME.set_axis(range(100, 130)), SERIES > 0),
    "other features in lam": lambda: models.lasso(FRAME, Y, BY_NAME.sort_index().rename({"c": "z"})),
    "other bounds": lambda: sets.Box(pd.Series([0, 0]), pd.Series([1, 2], [1, 2])),
    "a splitting": lambda: optjax.Split(None, prox.L1(), A=FRAME.iloc[:-1], c=SERIES.iloc[1:]),
    "folds": lambda: tuning.cross_validate(lambda lam: models.lasso(FRAME, Y, lam), [0.1], folds=BACKWARDS > 0),
    "coefficients": lambda: models.lasso(FRAME, Y, 0.1, intercept=False).predict(BY_NAME, FRAME),
    "a start": lambda: jax.eval_shape(lambda: optjax.minimize(losses.LeastSquares(FRAME, Y), BY_NAME)),
}


@pytest.mark.parametrize("name", MIX_UPS)
def test_a_mix_up_is_refused(name):
    with pytest.raises(ValueError, match="labels.*Align them.*to_numpy"):
        MIX_UPS[name]()


def test_labels_that_agree_or_are_never_paired_are_no_mix_up():
    order = np.random.default_rng(0).permutation(30)
    model = models.lasso(FRAME.iloc[order], SERIES.iloc[order], BY_NAME.sort_index(), sample_weight=np.ones(30))
    np.testing.assert_array_equal(model.predict(X, FRAME), model.predict(X, A))
    models.lasso(pl.from_pandas(FRAME), BACKWARDS, pd.Series(np.ones(8)))
    losses.LeastSquares(pd.DataFrame(A[:8]).iloc[::-1], Y[:8])
    losses.LeastSquares(linops.Stack(FRAME[:15], FRAME[15:]), Y)
    optjax.Consensus([losses.LeastSquares(FRAME, SERIES), losses.LeastSquares(FRAME[::-1], BACKWARDS)])
    optjax.Constrained(None, prox.L1(), eq=(FRAME[:2], SERIES[:2]), ineq=(FRAME[2:4], SERIES[2:4]))


MODELS = {
    "lasso": lambda A: (models.lasso(A, Y, 0.1), (np.arange(8.0), 1.0)),
    "centred": lambda A: (models.lasso(A, Y + 1e10, 0.1), (np.arange(8.0), 1.0)),
    "kernel_svm": lambda A: (models.kernel_svm(A, Y > 0), np.minimum(Y**2, 1)),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch])
def test_new_columns_are_matched_by_name(table, name):
    columns = dict(zip(NAMES, A.T, strict=True))
    model, x = MODELS[name](table(columns))
    assert model.feature_names == NAMES
    shuffled = {"remark": ["text"] * 30} | dict(reversed(columns.items()))
    for given in table(shuffled), pd.DataFrame(shuffled):
        np.testing.assert_array_equal(model.decision_function(x, given), model.decision_function(x, A))
    with pytest.raises(ValueError, match="lacks the column 'c'"):
        model.predict(x, table({"z" if name == "c" else name: column for name, column in columns.items()}))


def test_repeated_names_are_read_by_position_or_refused():
    twice = pd.concat([pd.DataFrame(A[:, :4]), pd.DataFrame(A[:, 4:])], axis=1)
    model, x = MODELS["lasso"](twice)
    np.testing.assert_array_equal(model.predict(x, twice), model.predict(x, A))
    with pytest.raises(ValueError, match="a name is repeated"):
        model.predict(x, twice.iloc[:, ::-1])


def test_names_reach_the_coefficients_and_compile_nothing():
    plain, model = optjax.solve(models.lasso(A, Y, 0.1)), pickle.loads(pickle.dumps(models.lasso(FRAME, SERIES, 0.1)))
    with no_compilation():
        solution = optjax.solve(model)
    assert model.feature_names == solution.feature_names == NAMES and plain.feature_names is None
    assert jax.tree.structure(solution) == jax.tree.structure(plain)
    pd.testing.assert_series_equal(model.coefficients(solution), pd.Series(np.asarray(plain.x[0]), list(NAMES)))
    table = models.svm(FRAME, list("xyz") * 10, 0.1).coefficients((np.ones((8, 3)), np.ones(3)))
    assert (tuple(table.index), tuple(table.columns)) == (NAMES, tuple("xyz"))


@pytest.mark.thorough
def test_paths_show_the_names():
    legend = lambda *args: {text.get_text() for text in plot.path(*args).get_legend().get_texts()}
    lams, make = [0.5, 1e-3], lambda lam: models.lasso(FRAME, SERIES, lam)
    result = tuning.cross_validate(make, lams, folds=SERIES > 0)
    assert legend(lams, tuning.path(make, lams)) == legend(result) == legend(tuning.lars(FRAME, Y)) == set(NAMES)
    assert result.solution.feature_names == NAMES


WORDS = ["yes", "no"] * 15
WITH_A_GAP = [
    [np.nan, *WORDS[1:]],
    [None, *WORDS[1:]],
    [pd.NA, *WORDS[1:]],
    [[np.nan], *([word] for word in WORDS[1:])],
    pd.array([None, *WORDS[1:]], dtype="string").to_numpy(),
    pd.Series([None, *WORDS[1:]]),
    pd.Categorical([None, *WORDS[1:]]),
    pl.Series([None, *WORDS[1:]], dtype=pl.Categorical),
    pa.chunked_array([pa.array([None, *WORDS[1:]]).dictionary_encode()]),
    pa.chunked_array([pa.array([None, *range(29)]).dictionary_encode()]),
    pa.array([None, *WORDS[1:]]).dictionary_encode(null_encoding="encode"),
    pa.table({"y": pa.array([None, *WORDS[1:]]).dictionary_encode()}),
    pd.array([None, *[True, False] * 14, True], dtype="boolean"),
    np.array([None, *WORDS[1:]], np.dtypes.StringDType(na_object=None)),
    np.ma.masked_equal(np.arange(30) % 3, 2),
    list(np.ma.masked_equal(np.arange(30) % 3, 2)),
    np.array(["NaT", *["2020-01-01", "2021-01-01"] * 14, "2020-01-01"], "M8[D]"),
]
TAKE_LABELS = {
    "Logistic": lambda y: losses.Logistic(A, y),
    "Softmax": lambda y: losses.Softmax(A, y),
    "svm": lambda y: models.svm(A, y, 0.1),
    "kernel_svm": lambda y: models.kernel_svm(A, y),
    "groups": lambda y: prox.GroupL1(0.1, y),
    "folds": lambda y: tuning.cross_validate(lambda lam: models.lasso(A, Y, lam), [0.1], folds=y),
}


@pytest.mark.parametrize("name", TAKE_LABELS)
def test_a_missing_label_is_refused(name):
    for labels in WITH_A_GAP:
        with pytest.raises(ValueError, match="missing labels"):
            TAKE_LABELS[name](labels)


def test_so_is_one_that_has_become_text():
    with pytest.raises(ValueError, match="'nan', which is how missing labels are written"):
        losses.Softmax(A, np.array([np.nan, *WORDS[1:]]))


def test_categories_are_labels():
    codes = np.arange(30) % 3
    for y in pd.Series(codes, dtype="category"), pd.Categorical(codes), pa.array(codes).dictionary_encode():
        np.testing.assert_array_equal(losses.Softmax(A, y, classes=3).y, np.eye(3)[codes])
        assert models.logistic_regression(A, y).classes == (0, 1, 2)
        with pytest.raises(ValueError, match="y holds categories"):
            losses.LeastSquares(A, y)


CLASSIFIERS = {
    "linear": (models.logistic_regression, (np.ones(8), 0.0)),
    "kernel": (models.kernel_svm, np.full(30, 0.5)),
}


@pytest.mark.parametrize("name", CLASSIFIERS)
@pytest.mark.parametrize("labels", [(1, 2), (-1, 1), (0.5, 7.0), (False, True)], ids=str)
def test_a_classifier_built_under_jit_predicts_its_own_labels(name, labels):
    (make, x), y = CLASSIFIERS[name], np.where(Y > 0, labels[1], labels[0])
    expected = make(A, y).predict(x, A)
    assert set(expected) == set(labels)
    np.testing.assert_array_equal(jax.jit(lambda y: make(A, y).predict(x, A))(y), expected)
    np.testing.assert_array_equal(jax.jit(make)(A, y).predict(x, A), expected)


def test_a_solve_with_no_answer_predicts_no_class():
    x = np.full(8, np.nan), 0.0
    predict = lambda y: models.logistic_regression(A, y).predict(x, A)
    with pytest.raises(ValueError, match="no answer"):
        predict(Y > 0)
    assert np.isnan(jax.jit(predict)(1.0 * (Y > 0))).all() and (jax.jit(predict)(1 * (Y > 0)) == -(2**31)).all()


def test_a_boolean_sparse_matrix_is_read_as_scipy_reads_it():
    matrix = scipy.sparse.coo_array(([True, True, True], ([0, 0, 1], [0, 0, 1])), (2, 2))
    np.testing.assert_array_equal(linops.as_operator(matrix) @ np.eye(2), matrix.toarray())
    assert matrix.nnz == 3


def test_masked_rows_are_unobserved_entries():
    rows = np.ma.masked_greater(A, 1)
    np.testing.assert_array_equal(losses.ObservedEntries(list(rows)).y, np.float32(rows.compressed()))


def test_dates_are_no_numbers():
    with pytest.raises(ValueError, match="the column 'a' of A holds dates"):
        models.lasso(FRAME.assign(a=pd.date_range("2020-01-01", periods=30)), Y, 0.1)
