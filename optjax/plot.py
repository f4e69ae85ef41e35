"""Pictures of solves. They need matplotlib, from the extra `optjax[plot]`.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, PyTree, tree
from optjax.core.checks import as_choice, as_size
from optjax.core.extras import require
from optjax.core.modes import lenient
from optjax.driver.solution import Solution
from optjax.problems import Problem
from optjax.solvers.base import Solver, require_problem
from optjax.tuning import CrossValidation, LarsPath

__all__ = ["convergence", "cross_validation", "iterates", "path"]


def _axes(ax: Any) -> Any:
    return require("matplotlib.pyplot", "plot").subplots(figsize=(6, 4), layout="constrained")[1] if ax is None else ax


def _legend(ax: Any) -> None:
    crowded = len(ax.get_legend_handles_labels()[0]) > 6
    ax.legend(fontsize="small", **{"loc": "upper left", "bbox_to_anchor": (1, 1)} if crowded else {})


def _named(items: Any, name_of: Callable[[Any], str]) -> list[tuple[str, Any]]:
    if isinstance(items, Mapping):
        return list(items.items())
    return [(name_of(item), item) for item in (items if isinstance(items, list | tuple) else [items])]


@lenient
def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution],
    *,
    optimum: float | None = None,
    measure: Literal["gap", "residual", "value"] | None = None,
    by: Literal["steps", "passes"] = "steps",
    bounds: Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the error after each step of solves that were made with `history=True`.

    Args:
        solutions: one, a list, or a dict by label.
        optimum: if given, the error is `value - optimum`, which is what the bounds in `optjax.theory` are for.
        measure: otherwise, the field of the history to draw: by default the gap if all have one, else the residual.
        by: count `"steps"`, or `"passes"` over the data.
        bounds: dashed lines, by default none: a function of that count, such as `lambda k: theory.fista(k, L=L, R=R)`,
            or a dict of them by label. One labelled as a solution is takes its colour.
        ax: the matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, plot, prox
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> plot.convergence(optjax.minimize(f, None, g, history=True, max_steps=20)).get_ylabel()
        'duality gap'
    """
    runs = [(name, _steps_of(name, s)) for name, s in _named(solutions, lambda s: getattr(s, "method", "solutions"))]
    as_choice("by", by, ("steps", "passes"))
    if as_choice("measure", measure, (None, "gap", "residual", "value")) is None:
        has_gaps = all(np.isfinite(run["gap"]).any() for _, run in runs)
        measure = "value" if optimum is not None else "gap" if has_gaps else "residual"
    excess = measure == "value" and optimum is not None
    for name, run in runs:
        if np.isnan(run[by]).any():
            raise ValueError(f"{name} does not count its passes over the data: use by='steps'")
        if not np.isfinite(run[measure]).any():
            raise ValueError(f"{name} has no finite {measure}: choose another measure")

    ax, colours = _axes(ax), {}
    for name, run in runs:
        errors = run[measure] - (float(optimum or 0) if excess else 0)
        marker = "o" if len(errors) <= 20 else None
        colours[name] = ax.plot(run[by], errors, label=name, marker=marker, markersize=4)[0].get_color()
    counts = np.unique(np.concatenate([run[by] for _, run in runs]))
    for name, bound in _named(bounds or {}, lambda _: "bound"):
        label = f"{name}, bound" if name in colours else name
        ax.plot(counts, np.asarray(bound(counts)), "--", color=colours.get(name, "black"), linewidth=1, label=label)
    if excess or measure != "value":
        ax.set_yscale("log", nonpositive="mask")
    names = {"gap": "duality gap", "residual": "residual", "value": "objective - optimum" if excess else "objective"}
    ax.set(xlabel="steps" if by == "steps" else "passes over the data", ylabel=names[str(measure)])
    _legend(ax)
    return ax


def _steps_of(name: str, solution: Solution) -> dict[Any, np.ndarray]:
    """A history without its padding."""
    if not isinstance(solution, Solution):
        raise TypeError(f"{name} must be what optjax.solve returns, got {type(solution).__name__}")
    if solution.history is None:
        raise ValueError(f"{name} has no history: solve with history=True")
    if np.ndim(solution.steps):
        raise ValueError(f"{name} is a batch of solves: pick one with jax.tree.map(lambda leaf: leaf[i], solution)")
    count = max(int(solution.steps), 1)
    fields = {field: np.asarray(getattr(solution.history, field))[:count] for field in solution.history._leaf_names}
    return fields | {"steps": np.arange(1, len(fields["value"]) + 1)}


def _over_values(ax: Any, values: Any) -> np.ndarray:
    """Set up the horizontal axis for penalty weights."""
    values = np.asarray(values)
    if values.ndim != 1 or values.dtype.kind not in "fiu":
        raise ValueError("values must be one number for each solve")
    ax.set(xscale="log" if (values > 0).all() else "linear", xlabel="penalty weight")
    return values


@lenient
def path(values: Any, solutions: Any = None, *, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Draw each coefficient against the penalty weight.

    Args:
        values: the weights; or else the result of `tuning.cross_validate` or `tuning.lars`, alone.
        solutions: the result of `tuning.path` or of a vmapped solve for those weights, or its coefficients.
        names: those of the features, of which the eight largest get a legend; by default the columns of a data frame.
        ax: the matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import plot, tuning
        >>> ax = plot.path(tuning.lars(jnp.eye(2), [4.0, 2.0]), names=["age", "weight"])
        >>> [line.get_label() for line in ax.lines]
        ['age', 'weight']
    """
    known = getattr(values, "feature_names", None)
    if isinstance(values, CrossValidation):
        values, solutions = values.values, values.path
    elif isinstance(values, LarsPath):
        values, solutions = values.lams[: values.count], values.coefs[: values.count]
    if solutions is None:
        raise TypeError("path needs the values and their solutions: plot.path(lams, tuning.path(make_problem, lams))")
    x = solutions.x if isinstance(solutions, Solution) else solutions
    coefs = np.asarray(x[0] if isinstance(x, tuple) else x)
    if coefs.shape[:1] != np.shape(values):
        raise ValueError(f"values has shape {np.shape(values)}, but the coefficients have shape {coefs.shape}")
    coefs, known = coefs.reshape(len(coefs), -1), known or getattr(solutions, "feature_names", None)
    if names is None and known is not None:
        outputs = coefs.shape[1] // len(known)
        names = [f"{name}[{k}]" if outputs > 1 else str(name) for name in known for k in range(outputs)]
    names = None if names is None else list(names)
    if names is not None and len(names) != coefs.shape[1]:
        raise ValueError(f"there are {len(names)} names for {coefs.shape[1]} coefficients")

    ax, sizes = _axes(ax), np.abs(coefs).max(axis=0)
    values = _over_values(ax, values)
    for rank, column in enumerate(np.argsort(-sizes)[: max(np.count_nonzero(sizes), 1)]):
        style = {"label": names[column] if names is not None else None} if rank < 8 else {"color": "0.85", "zorder": 1}
        ax.plot(values, coefs[:, column], linewidth=1.2, **style)
    ax.set(ylabel="coefficient")
    if names is not None:
        _legend(ax)
    return ax


@lenient
def cross_validation(result: CrossValidation, *, ax: Any = None) -> Any:
    """Draw the held-out score of each fold, their mean with its standard error, and the best value.

    Args:
        result: what `tuning.cross_validate` returned.
        ax: the matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import models, plot, tuning
        >>> make_problem = lambda lam: models.lasso(jnp.ones((4, 1)), jnp.full(4, 2.0), lam, intercept=False)
        >>> result = tuning.cross_validate(make_problem, [1.0, 0.5, 0.1], folds=2)
        >>> plot.cross_validation(result).get_ylabel()
        'held-out score'
    """
    if not isinstance(result, CrossValidation):
        raise TypeError(f"result must be what tuning.cross_validate returns, got {type(result).__name__}")
    ax = _axes(ax)
    values, mean, error = _over_values(ax, result.values), np.asarray(result.mean), np.asarray(result.standard_error)
    ax.plot(values, np.asarray(result.scores), color="0.8", linewidth=0.8, zorder=1)[0].set_label("each fold")
    colour = ax.plot(values, mean, label="mean ± standard error")[0].get_color()
    ax.fill_between(values, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
    ax.axvline(float(result.best_value), color="black", linestyle=":", label=f"best: {float(result.best_value):.3g}")
    ax.set(ylabel="held-out score")
    _legend(ax)
    return ax


@lenient
def iterates(
    problem: Problem,
    x0: PyTree,
    solvers: Solver | Sequence[Solver] | Mapping[str, Solver],
    *,
    steps: int = 30,
    key: Array | None = None,
    ax: Any = None,
) -> Any:
    """Run solvers on a problem in two unknowns, and draw their steps on the objective's contours.

    Points outside the objective's domain are grey.

    Args:
        problem: what to solve.
        x0: the start, with two real entries.
        solvers: one, a list, or a dict by label.
        steps: how many each takes.
        key: a JAX random key, which only a randomised solver needs.
        ax: the matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, plot, solvers
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> ax = plot.iterates(optjax.Composite(f), jnp.zeros(2), solvers.ProximalGradient(0.1))
        >>> [line.get_label() for line in ax.lines]
        ['ProximalGradient']
    """
    require_problem(problem)
    x0, steps = problem.initial_point(x0), as_size("steps", steps)
    start, unravel = tree.ravel(x0)
    if start.shape != (2,) or jnp.iscomplexobj(start):
        raise ValueError(
            f"iterates draws problems in two real unknowns, but x0 has {start.size} of dtype {start.dtype}"
        )

    def trail(solver: Solver) -> np.ndarray:
        if not isinstance(solver, Solver):
            raise TypeError(f"solvers must be instances such as solvers.FISTA(), got {solver!r}")
        step = lambda state, _: (solver.update(problem, state), tree.ravel(state.x)[0])
        points = np.asarray(jax.lax.scan(step, solver.init(problem, x0, key=key), length=steps + 1)[1])
        return points[np.isfinite(points).all(axis=1)]

    trails = [(name, trail(solver)) for name, solver in _named(solvers, lambda solver: type(solver).__name__)]
    seen = np.concatenate([points for _, points in trails])
    margin = 0.2 * np.ptp(seen, axis=0).max() or 1.0
    grid = np.meshgrid(*np.linspace(seen.min(axis=0) - margin, seen.max(axis=0) + margin, 200).T)
    places = jnp.asarray(np.stack(grid, axis=-1).reshape(-1, 2), start.dtype)
    heights = np.asarray(jax.jit(jax.vmap(lambda point: problem.value(unravel(point))))(places)).reshape(200, 200)

    ax, inside = _axes(ax), np.isfinite(heights)
    if not inside.all():
        ax.contourf(*grid, ~inside, levels=[0.5, 1.5], colors="0.9")
    if inside.any():
        levels = np.unique(np.quantile(heights[inside], np.linspace(0.04, 0.98, 14) ** 2))
        ax.contour(
            *grid, np.ma.masked_invalid(heights), levels=levels, colors="0.6", linewidths=0.6, linestyles="solid"
        )
    for name, points in trails:
        ax.plot(*points.T, "o-", markersize=3, linewidth=1, label=name)
    ax.set(xlabel="x[0]", ylabel="x[1]")
    _legend(ax)
    return ax
