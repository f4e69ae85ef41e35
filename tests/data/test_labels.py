"""The labels of pandas objects, and those of classes, groups and folds."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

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
    "columns to predict": lambda: models.lasso(FRAME, Y, 0.1).predict(X, FRAME[list(NAMES[::-1])]),
    "other columns to predict": lambda: models.lasso(FRAME, Y, 0.1).predict(X, FRAME.rename(columns={"c": "z"})),
    "coefficients": lambda: models.lasso(FRAME, Y, 0.1, intercept=False).predict(BY_NAME, FRAME),
    "a start": lambda: jax.eval_shape(lambda: optjax.minimize(losses.LeastSquares(FRAME, Y), BY_NAME)),
    "columns of a kernel": lambda: models.kernel_svm(FRAME, Y > 0).predict(Y**2, FRAME.iloc[:, ::-1]),
}


@pytest.mark.parametrize("name", MIX_UPS)
def test_a_mix_up_warns_once_at_the_users_line(name):
    with pytest.warns(optjax.DataWarning, match="by position") as caught:
        MIX_UPS[name]()
    assert [warning.filename for warning in caught] == [__file__]


def test_labels_that_agree_or_have_nothing_in_common_are_no_mix_up():
    order = np.random.default_rng(0).permutation(30)
    model = models.lasso(FRAME.iloc[order], SERIES.iloc[order], BY_NAME.sort_index(), sample_weight=np.ones(30))
    np.testing.assert_array_equal(model.predict(X, FRAME), model.predict(X, A))
    losses.LeastSquares(FRAME.iloc[:-1], SERIES.iloc[1:])
    losses.LeastSquares(pd.DataFrame(A[:8]).iloc[::-1], Y[:8])
    optjax.Consensus([losses.LeastSquares(FRAME, SERIES), losses.LeastSquares(FRAME[::-1], BACKWARDS)])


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
    with pytest.warns(optjax.DataWarning, match="index of folds"):
        result = tuning.cross_validate(make, lams, folds=BACKWARDS > 0)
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


def test_a_missing_label_that_has_become_text_is_named():
    with pytest.warns(optjax.DataWarning, match="'nan', which may stand for a missing one"):
        losses.Softmax(A, np.array([np.nan, *WORDS[1:]]))


def test_masked_rows_are_unobserved_entries():
    rows = np.ma.masked_greater(A, 1)
    np.testing.assert_array_equal(losses.ObservedEntries(list(rows)).y, np.float32(rows.compressed()))


def test_dates_are_no_numbers():
    with pytest.raises(ValueError, match="must be a rectangular array of numbers.*Timestamp"):
        models.lasso(FRAME.assign(a=pd.date_range("2020-01-01", periods=30)), Y, 0.1)
