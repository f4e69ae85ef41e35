"""The constants of a problem, the hardest problem, and the rate that a run really had."""

from typing import Any, NamedTuple

import jax
import numpy as np

from optjax.core import Array, PyTree, rounding
from optjax.core.checks import as_scalar, as_size
from optjax.core.meshes import on_any_mesh
from optjax.core.modes import lenient
from optjax.losses import Quadratic
from optjax.optimality import smooth
from optjax.problems import Composite


class Constants(NamedTuple):
    """The result of `theory.estimate_constants`.

    Args:
        L: the smoothness.
        mu: the strong convexity.

    Example:
        >>> from optjax import losses, theory
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> constants = theory.estimate_constants(f)
        >>> print((constants.L / constants.mu).round(2))
        3.0
    """

    L: Array
    mu: Array


@lenient
@on_any_mesh
def estimate_constants(f: Any, x: PyTree = None, *, steps: int = 60) -> Constants:
    """The extreme eigenvalues of a loss's Hessian, by Lanczos's method.

    For a loss that is not quadratic they are local, though at `x = 0` the logistic loss has its largest curvature.

    Args:
        f: a smooth loss.
        x: the point; zeros by default, where the data fix the shape.
        steps: the number of products. The result is exact if `x` has no more entries; otherwise `L` errs low and `mu`
            high.

    Returns:
        The `Constants`.

    Example:
        >>> from optjax import losses, theory
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> L, mu = theory.estimate_constants(f)
        >>> print(L.round(2), mu.round(2))
        3.0 1.0

    References:
        - Lanczos (1950). An iteration method for the solution of the eigenvalue problem of linear differential and
          integral operators. Journal of Research of the National Bureau of Standards 45.
    """
    problem = Composite(f)
    with jax.default_matmul_precision("highest"):
        point = smooth.evaluate(problem.f, problem.initial_point(x))
        values = smooth.ritz_values(problem.f, point, as_size("steps", steps))
    return Constants(values[-1], values[0])


@lenient
def worst_case_quadratic(k: int, *, L: float = 1.0) -> tuple[Quadratic, np.ndarray]:
    """Nesterov's tridiagonal quadratic in `2k + 1` dimensions, which is the hardest for `k` steps from 0.

        L(x·Tx / 2 - x₁) / 4,    T = tridiag(-1, 2, -1)

    Args:
        k: the number of steps.
        L: the smoothness, which is the Lipschitz constant of the gradient.

    Returns:
        The loss, and its minimiser.

    Example:
        >>> from optjax import theory
        >>> f, best = theory.worst_case_quadratic(1)
        >>> print(best)
        [0.75 0.5  0.25]
    """
    size, quarter = 2 * as_size("k", k, 0) + 1, as_scalar("L", L, "positive") / 4
    Q = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    return Quadratic(quarter * Q, -quarter * np.eye(size)[0]), 1 - np.arange(1, size + 1) / (size + 1)


class Rate(NamedTuple):
    """The result of `theory.observed_rate`.

    Args:
        kind: `"sublinear"`, `"linear"` or `"superlinear"`.
        value: in that order, the `p` of `1/k^p`, the factor of a step, or the order.

    Example:
        >>> from optjax import theory
        >>> kind, value = theory.observed_rate([1 / k**2 for k in range(1, 50)])
        >>> kind, round(value, 2)
        ('sublinear', 2.0)
    """

    kind: str
    value: float


@lenient
def observed_rate(errors: Any, *, optimum: float | None = None) -> Rate:
    """The law that best fits a run's errors. A history's padding, and errors at rounding level, are left out.

    Args:
        errors: one for each step, such as `solution.history.gap`.
        optimum: if given, `errors` are values of the objective, and this is taken off them.

    Returns:
        A `Rate`.

    Example:
        >>> from optjax import theory
        >>> theory.observed_rate([0.5**k for k in range(30)]).kind
        'linear'
    """
    values = np.asarray(errors)
    if values.ndim != 1 or values.dtype.kind not in "fiu":
        raise ValueError("errors must be one number for each step, such as solution.history.gap")
    floor = 0 if optimum is None else rounding.SUM * np.finfo(np.result_type(values, np.float32)).eps * abs(optimum)
    least = np.fmin.accumulate(values.astype(float) - (optimum or 0))
    usable = np.flatnonzero(np.isfinite(least) & (least > floor))
    usable = usable[usable <= np.nanargmin(least)]
    if len(usable) < 3:
        raise ValueError("a rate takes at least 3 finite errors that fall and are above rounding level")
    steps, logs = usable + 1.0, np.log(least[usable])
    drops = -np.diff(logs)
    if len(drops) < 30 and (drops[-3:] > 0).all() and (drops[-3:][1:] > 1.25 * drops[-3:][:-1]).all():
        return Rate("superlinear", float(drops[-1] / drops[-2]))
    late = slice(len(steps) // 5, None)  # early steps say little about the law
    lines = [np.polyfit(t[late], logs[late], 1, full=True) for t in (steps, np.log(steps))]
    if np.sum(lines[0][1]) <= np.sum(lines[1][1]):
        return Rate("linear", float(np.exp(lines[0][0][0])))
    return Rate("sublinear", float(-lines[1][0][0]))
