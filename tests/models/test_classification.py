import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics.pairwise import laplacian_kernel
from sklearn.multiclass import OneVsRestClassifier
from sklearn.svm import SVC

import optjax
from optjax import losses, models, prox, solvers
from tests.support.tools import assert_close, assert_solved, dataset, logistic_peer, mostly_thorough

REAL = {"diabetes": (False, 1e-3), "breast_cancer": (True, 0.01), "digits": (False, 0.01)}


@pytest.mark.parametrize("name", mostly_thorough(REAL, "breast_cancer"))
def test_l1_logistic_regression_agrees_with_scikit_learn(name, dtype):
    standardise, lam = REAL[name]
    A, y = dataset(name, standardise)
    y = y > np.mean(y)
    peer = logistic_peer(len(y) * lam, l1=True, tol=1e-9, max_iter=10_000).fit(A - A.mean(0), y)
    margins = (2 * y - 1) * peer.decision_function(A - A.mean(0))
    problem = models.logistic_regression(A, y, prox.L1(lam))
    solution = optjax.solve(problem)
    assert_solved(solution, np.logaddexp(0, -margins).mean() + lam * np.abs(peer.coef_).sum(), dtype)
    assert_close(solution.x[0], peer.coef_[0], 2e-2 if dtype == "float32" else 1e-3)
    assert np.mean(problem.predict(solution.x, A) == peer.predict(A - A.mean(0))) > 0.995


def test_raw_breast_cancer_features(dtype):
    solution = optjax.solve(models.logistic_regression(*dataset("breast_cancer"), prox.L1(0.01)))
    assert_solved(solution, 0.11314993234, dtype)


def test_several_classes_with_any_labels():
    A, y = dataset("wine", True)
    labels = np.array(["barolo", "grignolino", "barbera"])[y]
    peer = logistic_peer(len(y) / 100, tol=1e-12, max_iter=10_000).fit(A, labels)
    problem = models.logistic_regression(A, labels, prox.SquaredL2(0.01))
    x = optjax.solve(problem).x
    assert_close(x[0], peer.coef_.T, 1e-3)
    np.testing.assert_array_equal(problem.predict(x, A), peer.predict(A))


CANCER, DIAGNOSES = dataset("breast_cancer", True)[0], np.array(["malignant", "benign"])[dataset("breast_cancer")[1]]
TRAIN, TEST, LABELS = CANCER[::2], CANCER[1::2], DIAGNOSES[::2]


def test_svm_agrees_with_svc(dtype):
    peer = SVC(kernel="linear", C=1 / (0.01 * len(TRAIN)), tol=1e-10).fit(TRAIN, LABELS)
    margins = np.where(LABELS == "malignant", 1, -1) * peer.decision_function(TRAIN)
    problem = models.svm(TRAIN, pd.Series(LABELS, dtype="category"), 0.01)
    solution = optjax.solve(problem)
    assert_solved(solution, np.maximum(1 - margins, 0).mean() + 0.005 * np.sum(peer.coef_**2), dtype)
    assert_close(problem.decision_function(solution.x, TEST), peer.decision_function(TEST), 1e-2)
    np.testing.assert_array_equal(problem.predict(solution, TEST), peer.predict(TEST))


def test_sgd_on_the_svm_is_a_perceptron(float32):
    problem = models.svm(TRAIN, LABELS, 0.01)
    x = optjax.solve(problem, solver=solvers.SGD(), key=jax.random.key(0), tol=0, max_steps=30).x
    assert np.mean(problem.predict(x, TEST) == DIAGNOSES[1::2]) > 0.94


KERNELS = {
    "gaussian": ({}, {}),
    "narrow": ({"gamma": 0.2, "C": 10}, {"gamma": 0.2, "C": 10}),
    "all at the bound": ({"C": 1e-3}, {"C": 1e-3}),
    "linear": ({"kernel": "linear"}, {"kernel": "linear"}),
    "of two samples": (
        {"kernel": lambda a, b: (jnp.dot(a, b) / 30 + 1) ** 2},
        dict(kernel="poly", degree=2, gamma=1 / 30, coef0=1),
    ),
    "of two matrices": ({"kernel": laplacian_kernel}, {"kernel": laplacian_kernel}),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    mostly_thorough(
        [(name, "float32") for name in KERNELS] + [(name, "float64") for name in list(KERNELS)[:3]],
        ("gaussian", "float32"),
        ("all at the bound", "float32"),
    ),
    indirect=["dtype"],
)
def test_kernel_svm_gives_the_decision_values_and_support_vectors_of_svc(name, dtype):
    ours, theirs = KERNELS[name]
    problem, peer = models.kernel_svm(TRAIN, LABELS, **ours), SVC(**theirs, tol=1e-9).fit(TRAIN, LABELS)
    solution = optjax.solve(problem)
    assert solution.converged
    tol = 2e-2 if dtype == "float32" else 2e-4
    assert_close(problem.decision_function(solution.x, TEST), peer.decision_function(TEST), tol)
    alpha = np.zeros(len(TRAIN))
    alpha[peer.support_] = np.abs(peer.dual_coef_[0])
    disputed = np.setxor1d(problem.support(solution.x), peer.support_)
    assert np.maximum(alpha, solution.x)[disputed].max(initial=0) <= (dtype == "float32") * 1e-2 * alpha.max()
    assert np.mean(problem.predict(solution.x, TEST) == peer.predict(TEST)) > 0.99


AGAINST_THE_REST = {
    "svm": (lambda A, y: models.svm(A, y, 1 / len(y)), "linear"),
    "gaussian": (models.kernel_svm, "rbf"),
    "linear": (lambda A, y: models.kernel_svm(A, y, kernel="linear"), "linear"),
}


@pytest.mark.parametrize("name", mostly_thorough(AGAINST_THE_REST, "svm"))
def test_each_of_several_classes_is_fitted_against_the_rest(name, dtype):
    (make, kernel), (A, y) = AGAINST_THE_REST[name], dataset("wine", True)
    labels = np.array(["barolo", "grignolino", "barbera"])[y]
    problem = make(A[::2], labels[::2])
    peer = OneVsRestClassifier(SVC(kernel=kernel, tol=1e-10)).fit(A[::2], labels[::2])
    solution = optjax.solve(problem)
    assert solution.converged
    assert_close(
        problem.decision_function(solution, A), peer.decision_function(A), 2e-2 if dtype == "float32" else 2e-3
    )
    np.testing.assert_array_equal(problem.predict(solution, A), peer.predict(A))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: losses.Hinge(*dataset("wine")), "3 classes"),
        (lambda: models.logistic_regression(TRAIN, TRAIN[:, 0]), "looks continuous"),
        (lambda: models.kernel_svm(TRAIN, LABELS).support(np.ones(3)), "each of 285 samples"),
        (lambda: models.kernel_svm(TRAIN, LABELS[1:]), "285 samples but y has 284"),
        (lambda: models.kernel_svm(TRAIN, LABELS, kernel="poly"), "kernel must be one of"),
        (lambda: models.kernel_svm(TRAIN, LABELS, kernel="linear", gamma=1), "gamma belongs"),
        (lambda: models.svm(TRAIN, LABELS, 1).predict((np.ones(30), 0.0), TEST[:, 1:]), "29 features.*with 30"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
