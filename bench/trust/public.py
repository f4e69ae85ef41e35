"""Public test problems: NIST's nonlinear regressions, the Maros-Meszaros QPs, and samples of CUTEst."""

import importlib
import importlib.util
import pathlib
import re
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse

import optjax
from bench.trust import drawing
from bench.trust.landscapes import LocalJudge
from bench.trust.programs import violation
from bench.trust.tally import PROMISE, Truth
from optjax import models, sets


class Instance(NamedTuple):
    name: str
    solve: Callable[[], optjax.Solution]
    judge: Callable[..., Truth]


def _rational(b: Any, t: Any) -> Any:
    above = len(b) // 2 + 1
    return sum(b[k] * t**k for k in range(above)) / (1 + sum(c * t ** (k + 1) for k, c in enumerate(b[above:])))


def _bell(b: Any, t: Any) -> Any:
    return b[0] * jnp.exp(-((t - b[1]) ** 2) / b[2] ** 2)


NIST = {
    "Bennett5": lambda b, t: b[0] * (b[1] + t) ** (-1 / b[2]),
    "BoxBOD": lambda b, t: b[0] * (1 - jnp.exp(-b[1] * t)),
    "Chwirut1": lambda b, t: jnp.exp(-b[0] * t) / (b[1] + b[2] * t),
    "Eckerle4": lambda b, t: b[0] / b[1] * jnp.exp(-0.5 * ((t - b[2]) / b[1]) ** 2),
    "Gauss3": lambda b, t: b[0] * jnp.exp(-b[1] * t) + _bell(b[2:5], t) + _bell(b[5:], t),
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos3": lambda b, t: sum(b[k] * jnp.exp(-b[k + 1] * t) for k in (0, 2, 4)),
    "MGH09": lambda b, t: b[0] * (t**2 + t * b[1]) / (t**2 + t * b[2] + b[3]),
    "MGH10": lambda b, t: b[0] * jnp.exp(b[1] / (t + b[2])),
    "MGH17": lambda b, t: b[0] + b[1] * jnp.exp(-t * b[3]) + b[2] * jnp.exp(-t * b[4]),
    "Misra1a": lambda b, t: b[0] * (1 - jnp.exp(-b[1] * t)),
    "Rat43": lambda b, t: b[0] / (1 + jnp.exp(b[1] - b[2] * t)) ** (1 / b[3]),
    "Thurber": _rational,
}


def local(name: str, f: Callable[[Any], Any], x0: np.ndarray, bounds: Any = None, best: float = np.inf) -> Instance:
    """With a certified optimum as `best`, another local minimum counts as wrong."""
    box, locally = bounds and sets.Box(*bounds), LocalJudge(f)

    def judge(x: np.ndarray) -> Truth:
        truth = locally(x, x0, bounds=bounds)
        # The certified value is for the data before they were rounded.
        return truth._replace(best=best) if truth.best > 1.1 * best else truth

    return Instance(name, lambda: optjax.minimize(f, x0, box), judge)


class Regression(NamedTuple):
    name: str
    residuals: Callable[[Any], Any]
    start: np.ndarray
    certified: np.ndarray  # the parameters
    least_sum: float  # of the squared residuals


def regressions(folder: pathlib.Path, dtype: str) -> Iterator[Regression]:
    for name, model in NIST.items():
        text = (folder / "nist" / f"{name}.dat").read_text("utf-8")
        *starts, certified = np.array(re.findall(r"^\s*b\d+ =\s+(\S+)\s+(\S+)\s+(\S+)", text, re.MULTILINE), float).T
        least_sum = float(text.split("Residual Sum of Squares:")[1].split()[0])
        y, t = np.loadtxt(text.splitlines()[60:], dtype).T
        # Powers of t are taken in the precision of b, so that the judge sees the same function.
        residuals = lambda b, model=model, y=y, t=t: model(b, jnp.asarray(t, b.dtype)) - y
        for k, x0 in enumerate(starts):
            yield Regression(f"{name}, start {k + 1}", residuals, x0.astype(dtype), certified, least_sum)


def nist(folder: pathlib.Path, dtype: str) -> Iterator[Instance]:
    for fit in regressions(folder, dtype):
        yield local(fit.name, lambda b, fit=fit: jnp.sum(fit.residuals(b) ** 2), fit.start, best=fit.least_sum)


LARGE_PROGRAMS = "AUG3DCQP", "CONT-050", "LISWET2"


def maros_meszaros(folder: pathlib.Path, dtype: str) -> Iterator[Instance]:
    """The small ones. The constant of the objective is left out, since the solver never sees it."""
    for path in sorted((folder / "maros-meszaros").glob("*.mat")):
        if path.stem not in LARGE_PROGRAMS:
            yield program(path.stem, scipy.io.loadmat(path), dtype)


def program_data(qp: dict[str, Any], dtype: str) -> tuple[Any, ...]:
    """P, q, and the rows with their lower and upper limits, rounded to `dtype`. The last rows are the bounds."""
    P, rows = (qp[key].astype(dtype).astype(float).tocsr() for key in "PA")
    q, lower, upper = (qp[key].astype(dtype).astype(float).ravel() for key in "qlu")
    return P, q, rows, np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)


def _kinds(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
    """Which rows are equations, and which others have an upper and a lower limit."""
    return lower == upper, np.isfinite(upper) & (lower != upper), np.isfinite(lower) & (lower != upper)


def posed(P: Any, q: np.ndarray, rows: Any, lower: np.ndarray, upper: np.ndarray) -> optjax.Problem:
    general = np.arange(len(lower)) < len(lower) - len(q)
    equal, above, below = (general & kind for kind in _kinds(lower, upper))
    ineq = scipy.sparse.vstack([rows[above], -rows[below]]), np.r_[upper[above], -lower[below]]
    blocks = {kind: block for kind, block in [("eq", (rows[equal], upper[equal])), ("ineq", ineq)] if len(block[1])}
    return models.quadratic_program(P, q, lower=lower[~general], upper=upper[~general], **blocks)


def program(name: str, qp: dict[str, Any], dtype: str) -> Instance:
    P, q, rows, lower, upper = data = program_data(qp, dtype)
    equal, above, below = _kinds(lower, upper)

    def minimiser() -> np.ndarray | None:
        u = cp.Variable(len(q))
        limits = [rows[equal] @ u == upper[equal], rows[above] @ u <= upper[above], rows[below] @ u >= lower[below]]
        return drawing.argmin(u, cp.quad_form(u, cp.psd_wrap(P)) / 2 + q @ u, [row for row in limits if row.size])

    def judge(x: np.ndarray, tol: float = PROMISE[dtype]) -> Truth:
        x, value, best = x.astype(float), lambda x: float(x @ (P @ x / 2 + q)), minimiser()
        if best is None and dtype != "float64":  # rounding the data has made redundant equations contradict each other
            return program(name, qp, "float64").judge(x, PROMISE[dtype])
        # The set's rows have units near 1, which serves where all terms of one vanish.
        return Truth(value(x), value(best), feasible=violation(rows, lower, upper, x, 1.0) <= tol)

    return Instance(name, lambda: optjax.solve(posed(*data)), judge)


def listed(folder: pathlib.Path, kind: str) -> list[str]:
    """The CUTEst problems that the folder's README lists after `- Unconstrained:` or `- Bounded:`."""
    return (folder / "README.md").read_text("utf-8").split(f"- {kind}:")[1].split("\n-")[0].split()


def cutest_problem(name: str, dtype: str) -> tuple[Callable[[Any], Any], np.ndarray, Any]:
    """The objective, the start, and the bounds or None."""
    problem = _sif2jax_class(name.replace("10FOLD", "TENFOLD"))()
    bounds = getattr(problem, "bounds", None)
    bounds = bounds and tuple(np.asarray(b, dtype).astype(float) for b in bounds)
    return lambda x: problem.objective(x, problem.args), np.asarray(problem.y0, dtype), bounds


def cutest(folder: pathlib.Path, dtype: str, kind: str) -> Iterator[Instance]:
    for name in listed(folder, kind):
        # As sif2jax writes it, this one falls without end along a valley too narrow for the judge to follow.
        yield local(name, *cutest_problem(name, dtype), -np.inf if name == "10FOLDTRLS" else np.inf)


def _sif2jax_class(name: str) -> Any:
    """Importing the whole package takes a minute, so bare stand-ins take the place of its folders."""
    spec = sys.modules["sif2jax"].__spec__ if "sif2jax" in sys.modules else importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise ImportError(name="sif2jax")
    root = pathlib.Path(spec.origin).parent
    sources = sorted(root.rglob("*.py"), key=lambda path: path.name.startswith("_"))
    path = next(path for path in sources if f"\nclass {name}(" in path.read_text("utf-8"))
    parts = path.relative_to(root.parent).with_suffix("").parts
    for depth in range(1, len(parts)):
        package = types.ModuleType(".".join(parts[:depth]))
        package.__path__, package.__spec__ = [str(root.parent.joinpath(*parts[:depth]))], spec
        sys.modules.setdefault(package.__name__, package)
    return getattr(importlib.import_module(".".join(parts)), name)


SETS: dict[str, Callable[[pathlib.Path, str], Iterator[Instance]]] = {
    "NIST": nist,
    "CUTEst, unconstrained": lambda folder, dtype: cutest(folder, dtype, "Unconstrained"),
    "CUTEst, bounded": lambda folder, dtype: cutest(folder, dtype, "Bounded"),
    "Maros-Meszaros": maros_meszaros,
}
