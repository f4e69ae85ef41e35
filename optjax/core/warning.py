"""Warnings that point to the user's own line."""

import inspect
import itertools
import os
import pathlib
import traceback
import warnings

PACKAGE_FOLDER = str(pathlib.Path(__file__).parents[1]) + os.sep


class DataWarning(UserWarning):
    """Data may not be read as they were meant: the precision cannot hold them, or their labels do not line up."""

    __module__ = "optjax"


def warn_caller(message: str, category: type[Warning] = DataWarning) -> None:
    frames = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = sum(1 for _ in itertools.takewhile(lambda name: name.startswith(PACKAGE_FOLDER), frames))
    warnings.warn(message, category, stacklevel=inside + 1)
