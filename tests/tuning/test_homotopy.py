import jax
import numpy as np
import pytest
from sklearn.linear_model import Lasso, lars_path

from optjax import tuning
from tests.support.tools import assert_close, dataset, regression

X, Y = dataset("diabetes")
Y = Y - Y.mean()


def test_the_diabetes_path_with_its_leaving_variable(dtype):
    lams, _, coefs = lars_path(X, Y, method="lasso")
    assert ((coefs[:, :-1] != 0) & (coefs[:, 1:] == 0)).any()
    path = tuning.lars(X, Y)
    assert path.complete and path.count == len(lams)
    assert_close(path.lams[: len(lams)], lams, 300 * np.finfo(dtype).eps)
    assert_close(path.coefs[: len(lams)], coefs.T, 3000 * np.finfo(dtype).eps)


def test_duplicate_columns_change_nothing(dtype):
    path, plain = tuning.lars(np.c_[X, X[:, [2, 6]], -X[:, 8]], Y), tuning.lars(X, Y)
    assert path.count == plain.count
    assert_close(path.coefs[: path.count, :10], plain.coefs[: plain.count], 3000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("intercept", [False, True])
def test_wide_data_under_jit_and_vmap(intercept):
    A, y = regression(12, 30)
    targets = np.array([y, y[::-1] + 3])
    paths = jax.jit(jax.vmap(lambda y: tuning.lars(A, y, intercept=intercept)))(targets)
    assert paths.complete.all()
    for lane, target in enumerate(targets):
        path = jax.tree.map(lambda leaf, lane=lane: leaf[lane], paths)
        for lam in (10.0, 0.3, 0.01):
            assert_close(
                path.at(lam), Lasso(lam, fit_intercept=intercept, tol=1e-14, max_iter=10**6).fit(A, target).coef_, 1e-8
            )
        assert_close(A @ path.coefs[-1] + path.intercepts[-1], target, 1e-10)


def test_a_path_cut_short_says_so():
    path = tuning.lars(X, Y, max_steps=3)
    assert not path.complete and path.count == 4 and np.isnan(path.at(0.0)).all()


@pytest.mark.parametrize("spoiled", [np.nan, np.inf])
def test_traced_data_that_are_not_finite_give_no_path_in_their_own_lane(spoiled):
    A, y = regression(12, 3)
    matrices, targets = np.array([A, A, A]), np.array([y, y, y])
    matrices[1, 2, 1] = targets[2, 4] = spoiled
    paths = jax.jit(jax.vmap(tuning.lars))(matrices, targets)
    assert paths.complete.tolist() == [True, False, False]
    assert np.isnan(paths.coefs[1:]).all() and np.isnan(paths.lams[1:]).all()
    assert_close(paths.coefs[0, -1], np.linalg.lstsq(A, y)[0], 1e-10)
