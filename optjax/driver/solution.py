"""What a solve returns."""

import enum
from typing import Any, ClassVar

import jax
import numpy as np

from optjax.core import Array, Module, PyTree, brief, static
from optjax.core.checks import is_traced
from optjax.core.data.frames import column_names


class ConvergenceWarning(UserWarning):
    """A solve that was called eagerly ended without converging.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox
        >>> import warnings
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     solution = optjax.minimize(f, None, g, max_steps=0)
        >>> caught[0].category is optjax.ConvergenceWarning
        True
    """


class Code(enum.IntEnum):
    RUNNING = -1
    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    DIVERGED = 3
    NON_FINITE = 4
    INFEASIBLE = 5
    NO_ROOT = 6


_WORDS = {
    Code.CONVERGED: ("converged", ""),
    Code.MAX_STEPS: ("out of steps", "Raise max_steps, or pass state=solution.state to go on."),
    Code.STALLED: (
        "stalled at the dtype's precision",
        "No step gains more, yet x could not be shown to be a minimum. If the dtype's precision is the limit, loosen "
        "tol, centre and rescale the data, or use float64. A kink in a callable belongs in g. From a "
        "plateau, start elsewhere.",
    ),
    Code.DIVERGED: ("diverged", "The step is too large, or the objective is unbounded below."),
    Code.NON_FINITE: ("non-finite", "The objective or its gradient is NaN or inf: check x0 and the data."),
    Code.INFEASIBLE: ("infeasible", "No point satisfies all of the constraints."),
    Code.NO_ROOT: (
        "not a root",
        "No step gains more, yet no zero is near: x is at a local minimum of the residual's norm, or at a jump. "
        "There may be no root at all. Start elsewhere, or for one unknown give solvers.Bisection an interval.",
    ),
}


class Status(Module):
    """Why a solve ended. It prints in words, and compares lane by lane with its constants.

    They are `CONVERGED`, `MAX_STEPS`, `STALLED`, `DIVERGED`, `NON_FINITE`, `INFEASIBLE` and `NO_ROOT`.

    Args:
        code: the number of the outcome, or an array of them for the lanes of a `vmap`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> status = optjax.minimize(f, None, g).status
        >>> print(status, status == optjax.Status.CONVERGED)
        converged True
    """

    code: Any

    CONVERGED: ClassVar["Status"]
    MAX_STEPS: ClassVar["Status"]
    STALLED: ClassVar["Status"]
    DIVERGED: ClassVar["Status"]
    NON_FINITE: ClassVar["Status"]
    INFEASIBLE: ClassVar["Status"]
    NO_ROOT: ClassVar["Status"]

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            raise TypeError("compare a status with a constant such as optjax.Status.CONVERGED, not a string")
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: object) -> Any:
        return (self == other) ^ True

    def __hash__(self) -> int:
        return int(self)

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.code, dtype)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __iter__(self) -> Any:
        return map(Status, self.code)

    def __repr__(self) -> str:
        if is_traced(self.code) or not isinstance(self.code, int | jax.Array | np.ndarray | np.integer):
            return f"Status({brief(self.code)})"
        if np.ndim(self.code) == 0:
            return _WORDS[Code(int(self))][0]
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        return "[" + ", ".join(f"{n} {Status(int(c))}" for c, n in zip(codes, counts, strict=True)) + "]"


for _code in _WORDS:
    setattr(Status, _code.name, Status(int(_code)))


def advice(status: Status) -> str:
    return _WORDS[Code(int(status))][1]


class History(Module):
    """The course of a solve with `history=True`. Each field has `max_steps` entries, padded with the last.

    Args:
        value: the objective after each step.
        residual: the relative error after each step. Before the last, it comes from the cheap tests only.
        gap: the duality gap after each step; `inf` where none is known.
        passes: the work so far, where one pass visits every sample once, as a full gradient does. It leaves out the
            stopping test, and is NaN for a solver whose steps hold solves of their own, such as `Newton`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> history = optjax.minimize(f, None, g, history=True, max_steps=20).history
        >>> print(history.value.shape, f"{history.value[-1]:.4f}")
        (20,) 1.2525
    """

    value: Array
    residual: Array
    gap: Array
    passes: Array


class Solution(Module):
    """The result of `solve` or `minimize`.

    Args:
        x: the answer, with the structure and dtypes of `x0`.
        value: the objective at `x`.
        converged: whether `residual ≤ tol`.
        status: why the solve ended, as a `Status`.
        steps: the updates made by this call.
        residual: the relative error that `tol` bounds.
        gap: a proven upper bound on `value` minus the optimum; `inf` where none is known.
        dual: the multipliers, where the problem has constraints.
        z: the second variable of a `Split` problem.
        history: a `History`, if one was asked for.
        state: the solver's state; pass it as `state=` to go on from here.
        method: the name of the solver that ran.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox
        >>> f, g = losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5)
        >>> solution = optjax.minimize(f, None, g)
        >>> print(solution.x.round(2), solution.converged, solution.gap < 1e-4, solution.method)
        [2. 0.] True True FISTA
    """

    x: PyTree
    value: Array
    converged: Array
    status: Status
    steps: Array
    residual: Array
    gap: Array
    dual: PyTree
    z: PyTree
    history: History | None
    state: Any
    method: str = static()

    @property
    def feature_names(self) -> tuple[Any, ...] | None:
        """The names of a linear model's columns, if its data were a frame. A JAX transformation drops them."""
        return column_names(self)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={brief(getattr(self, name))}" for name in ("steps", "value", "residual", "gap", "x"))
        return f"Solution({self.status!r}, method={self.method}, {shown})"
