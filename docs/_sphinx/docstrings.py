"""What a docstring needs before Sphinx reads it."""

import inspect
import re
from typing import Any

from formulas import as_latex
from sphinx.application import Sphinx

from optjax import Function, Problem, linops, models, sets, solvers

BASES = sets.Set, Function, Problem, linops.LinearOperator, solvers.Solver, solvers.steps.StepRule
RETURNED = models.base.Regression, models.base.Classification, models.kernel.KernelSVM, models.matrices.Completion


def is_result(item: Any) -> bool:
    return inspect.isclass(item) and (item.__doc__ or "").startswith(("The result of", "The course of"))


def with_formulas(lines: list[str]) -> list[str]:
    """An indented paragraph is a formula. Its parts, two or more spaces apart, may go on separate lines."""
    result, is_formula = [], False
    for before, line in zip(["", *lines], lines, strict=False):
        is_formula = line.startswith("    ") and (is_formula or not before)
        parts = " ".join(f":math:`{as_latex(part)}`" for part in re.split("  +", line.strip())) if is_formula else ""
        result += [".. rst-class:: formula", "", parts, ""] if is_formula else [line]
    return result


def prepare(app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    lines[:] = ["Attributes:" if line == "Args:" and is_result(item) else line for line in with_formulas(lines)]
    if base := inspect.isclass(item) and next((b for b in BASES if issubclass(item, b) and item is not b), None):
        symbols = " Its symbols are those of `optjax.solvers`." if base is solvers.Solver else ""
        lines += ["", f"It has the methods of `{base.__name__}`.{symbols}", ""]


def signature(app: Sphinx, what: str, name: str, item: Any, *_: Any) -> tuple[str, None] | None:
    return ("", None) if is_result(item) else None


def skip(app: Sphinx, what: str, name: str, item: Any, is_skipped: bool, options: Any) -> bool | None:
    return True if str(item.__doc__).startswith("Alias for field") else None


def setup(app: Sphinx) -> None:
    app.config.autosummary_context["returned"] = [f"{cls.__module__.split('.')[-1]}.{cls.__name__}" for cls in RETURNED]
    app.connect("autodoc-process-docstring", prepare, priority=400)  # before the sections are turned into fields
    app.connect("autodoc-process-signature", signature)
    app.connect("autodoc-skip-member", skip)
