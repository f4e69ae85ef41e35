"""Losses. Those of data are means over the samples, and any callable is a loss too."""

from optjax.losses.classification import Hinge, Logistic, SquaredHinge
from optjax.losses.custom import FiniteSum, LinearModel
from optjax.losses.matrices import LogDet, ObservedEntries
from optjax.losses.own_gradient import WithGradient
from optjax.losses.quadratic import Quadratic
from optjax.losses.regression import Absolute, Huber, LeastSquares, Poisson, Quantile
from optjax.losses.residuals import Residuals
from optjax.losses.sample_loss import SampleLoss
from optjax.losses.softmax import Softmax

__all__ = [
    "Absolute",
    "FiniteSum",
    "Hinge",
    "Huber",
    "LeastSquares",
    "LinearModel",
    "LogDet",
    "Logistic",
    "ObservedEntries",
    "Poisson",
    "Quadratic",
    "Quantile",
    "Residuals",
    "SampleLoss",
    "Softmax",
    "SquaredHinge",
    "WithGradient",
]
