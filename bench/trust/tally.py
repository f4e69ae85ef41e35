"""Running drawn problems, and counting what went wrong."""

import collections
import functools
import warnings
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

import optjax

PROMISE = {"float32": 1e-4, "float64": 1e-6}
FAULTS = ("false claim", "understated gap", "false alarm", "bad derivative")
COLUMNS = ("problems", "converged", *FAULTS, "unsolved", "derivatives checked")

Draw = dict[str, Any]


def blur(dtype: str) -> float:
    """The relative change of `x` that the promise allows where the optimum is zero."""
    return max(PROMISE[dtype] ** 1.5, 64 * float(np.finfo(dtype).eps))


class Truth(NamedTuple):
    """An answer beside the best point that the judge knows. A lower point only ever makes the judge stricter."""

    value: float  # at the answer, in extended precision
    best: float
    zero: float = 0.0  # objectives below this count as zero
    feasible: bool = True
    uncertainty: float = 0.0  # how far `best` may be below the optimum
    constant: float = 0.0  # in the objective

    def is_right(self, tol: float, constant: float = 0.0) -> bool:
        size = min(abs(self.best), abs(self.best - constant))
        near = np.isfinite(self.best) and abs(self.value - self.best) <= tol * size + self.uncertainty
        is_zero = max(abs(self.value - constant), abs(self.best - constant)) <= self.zero
        return self.feasible and bool(near or is_zero)


class Family(Protocol):
    """Problems of one shape, which share their compiled code."""

    name: str

    def draw(self, rng: np.random.Generator, dtype: str) -> Draw:
        """The arrays for `solve` under the key "given", and whatever the judge needs."""

    def solve(self, given: dict[str, Any], t: Any) -> tuple[Any, optjax.Solution]:
        """A number that depends on the solution of the problem as moved by `t`, and that solution."""

    def judge(self, draw: Draw, x: Any) -> Truth: ...

    def slope(self, draw: Draw) -> tuple[float, float] | None:
        """That number's derivative at `t = 0` and the error to allow, where differences can tell."""


def last_point(solution: optjax.Solution) -> Any:
    """The answer, or where there is none the last iterate."""
    has_answer = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution.x))
    return solution.x if has_answer else solution.state.x


def findings(solution: optjax.Solution, truth: Truth, tol: float) -> list[str]:
    # optjax aims to leave a constant out of the objective's size, so failing where only that would pass is no alarm.
    converged = bool(solution.converged)
    right = truth.is_right(tol, truth.constant) or (converged and truth.is_right(tol))
    excess = max(truth.value, float(solution.value)) - truth.best - truth.uncertainty
    found = {
        "problems": True,
        "converged": converged,
        "false claim": converged and not right,
        "understated gap": excess > float(solution.gap),
        "false alarm": right and not converged,
        "unsolved": not right and not converged,
    }
    return [name for name, applies in found.items() if applies]


class Outcome(NamedTuple):
    family: str
    dtype: str
    seed: int
    jitted: list[str]  # what was found
    eager: list[str]
    note: str


def draw_from(family: Family, dtype: str, seed: int) -> Draw:
    return family.draw(np.random.default_rng([zlib.crc32(family.name.encode()), seed]), dtype)


def outcomes(
    family: Family, dtype: str, seeds: Iterable[int], *, derivatives: bool = True, eager: bool = True
) -> Iterator[Outcome]:
    """Each problem is solved under `jit`. One that fails there is also called eagerly, which can do more."""
    run = jax.jit(jax.grad(family.solve, 1, has_aux=True) if derivatives else family.solve)
    for seed in seeds:
        draw = draw_from(family, dtype, seed)
        judge = functools.partial(family.judge, draw)
        with jax.enable_x64(dtype == "float64"):
            slope, solution = jax.device_get(run(draw["given"], np.zeros((), dtype)))
        truth = judge(last_point(solution))
        jitted = called = findings(solution, truth, PROMISE[dtype])
        note = f"{solution!r}, residual {solution.residual:.1e}, {truth}"
        expected = family.slope(draw) if derivatives and solution.converged else None
        if expected is not None:
            jitted += ["derivatives checked"] + ["bad derivative"] * (not abs(slope - expected[0]) <= expected[1])
            note += f", slope {slope:.4g} against {expected[0]:.4g}"
        if eager and not solution.converged:
            with jax.enable_x64(dtype == "float64"), warnings.catch_warnings():
                warnings.simplefilter("ignore", optjax.ConvergenceWarning)
                solution = jax.device_get(family.solve(draw["given"], 0.0)[1])
            called = findings(solution, judge(last_point(solution)), PROMISE[dtype])
        yield Outcome(family.name, dtype, seed, jitted, called, note)


def header(first: str) -> str:
    return "| " + " | ".join((first, *COLUMNS)) + " |\n" + "|---" * (len(COLUMNS) + 1) + "|"


def row(name: str, found: Iterable[list[str]]) -> str:
    counts = collections.Counter(finding for findings in found for finding in findings)
    return "| " + " | ".join([name, *(str(counts[column]) for column in COLUMNS)]) + " |"
