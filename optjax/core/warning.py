"""Warnings that point to the user's own line."""

import inspect
import itertools
import os
import pathlib
import traceback
import warnings

PACKAGE_FOLDER = str(pathlib.Path(__file__).parents[1]) + os.sep


class DataWarning(UserWarning):
    """The precision rounds away the differences between the entries of some limits or costs.

    Example:
        >>> import optjax
        >>> from optjax import sets
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     g = sets.Polyhedron([[1.0], [2.0], [3.0]], [1.7e9, 1.7e9 + 1, 1.7e9 + 2])
        >>> caught[0].category is optjax.DataWarning
        True
    """

    __module__ = "optjax"


def warn_caller(message: str, category: type[Warning] = DataWarning) -> None:
    frames = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = sum(1 for _ in itertools.takewhile(lambda name: name.startswith(PACKAGE_FOLDER), frames))
    warnings.warn(message, category, stacklevel=inside + 1)
