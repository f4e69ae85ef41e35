"""Paths of solutions over a penalty's weight."""

from optjax.tuning.homotopy import LarsPath, lars

__all__ = ["LarsPath", "lars"]
