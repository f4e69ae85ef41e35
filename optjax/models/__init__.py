"""Ready problems for `optjax.solve`."""

from optjax.models.linear import lasso, logistic_regression

__all__ = ["lasso", "logistic_regression"]
