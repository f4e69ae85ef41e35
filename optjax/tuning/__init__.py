"""Choosing penalty weights: paths, cross-validation and hypergradients."""

from optjax.tuning.homotopy import LarsPath, lars
from optjax.tuning.hypergradient import Tuned, tune
from optjax.tuning.sweep import path
from optjax.tuning.thresholds import lambda_max
from optjax.tuning.validation import CrossValidation, cross_validate

__all__ = ["CrossValidation", "LarsPath", "Tuned", "cross_validate", "lambda_max", "lars", "path", "tune"]
