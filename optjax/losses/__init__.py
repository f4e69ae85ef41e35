"""Losses. Those of data are means over the samples, and any callable is a loss too."""

from optjax.losses.classification import Logistic
from optjax.losses.quadratic import Quadratic
from optjax.losses.regression import LeastSquares

__all__ = ["LeastSquares", "Logistic", "Quadratic"]
