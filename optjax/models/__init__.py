"""Ready problems for `optjax.solve`."""

from optjax.models.classification import logistic_regression, svm
from optjax.models.kernel import kernel_svm
from optjax.models.matrices import matrix_completion, matrix_sensing
from optjax.models.programs import graph_consensus, linear_program, network_utility, quadratic_program
from optjax.models.regression import (
    best_subset,
    constrained_lasso,
    elastic_net,
    group_lasso,
    lasso,
    poisson_regression,
    ridge,
    robust_regression,
)
from optjax.models.signals import tikhonov_smoothing, tv_denoising

__all__ = [
    "best_subset",
    "constrained_lasso",
    "elastic_net",
    "graph_consensus",
    "group_lasso",
    "kernel_svm",
    "lasso",
    "linear_program",
    "logistic_regression",
    "matrix_completion",
    "matrix_sensing",
    "network_utility",
    "poisson_regression",
    "quadratic_program",
    "ridge",
    "robust_regression",
    "svm",
    "tikhonov_smoothing",
    "tv_denoising",
]
