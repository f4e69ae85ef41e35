"""Importing what only an extra installs."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module.partition('.')[0]} is missing. It comes with the extra optjax[{extra}]: "
            f'in a checkout, run pip install ".[{extra}]"'
        ) from error
