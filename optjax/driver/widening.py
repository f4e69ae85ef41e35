"""Finishing in float64 a float32 solve that ran out of digits or of range. Only an eager call can afford that."""

import contextlib
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import check_jaxpr

from optjax.backends import platform
from optjax.core import Array, PyTree, tree
from optjax.core.tracing.fingerprint import equations_in
from optjax.core.tracing.reverse import REFUSALS
from optjax.driver.failures import has_answer
from optjax.driver.solution import Code, Solution, Status
from optjax.functions import caveats_in
from optjax.optimality.accuracy import NOISE_FLOOR
from optjax.problems import Problem, Root
from optjax.problems.base import captured

_MOST_NUMBERS = 2**24  # beyond so many numbers, a copy at twice the size is for the user to decide on
_ORDINARY = 1e-9, 1e9  # squares and quotients of numbers outside this range can leave that of float32
_SHARE_OF_TOL = 1 / 4  # the float64 solve leaves the rest of tol to the rounding of its answer

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}


def finish(solve: Any, problem: Problem, solver: Any, x0: PyTree, tol: float, first: Solution) -> Solution:
    """The result of `solve(problem, solver, x0, tol)` in float64, in the dtypes of `first`; or `first` itself."""
    if tree.is_double(x0) or tol < NOISE_FLOOR * tree.epsilon(x0) or not platform.has_float64():
        return first
    code = int(first.status)
    (traced, _, _), _ = captured(problem, None, x0)  # which lays its callables' data open
    if not (_is_affordable(traced, x0) and _may_lack_digits(traced, x0, code)):
        return first
    start = first.x if problem.iterates_are_feasible else first.state.x
    start = start if has_answer(code) else x0
    # A derivative rule may insist on float32 where the value does not.
    with jax.enable_x64(True), contextlib.suppress(*REFUSALS):
        problem, solver, start = _widened((problem, solver, start))
        if _is_same_in_float64(problem, start):
            wide = solve(problem, solver, start, _SHARE_OF_TOL * tol)
            return _rounded(problem, wide, first, tol) if wide.converged else first
    return first


def _is_affordable(problem: Problem, x0: PyTree) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves((problem, x0)) if hasattr(leaf, "shape")]
    is_at_hand = all(getattr(array, "is_fully_addressable", True) for array in arrays)
    return tree.size(arrays) <= _MOST_NUMBERS and is_at_hand and not caveats_in(problem).lacks_value


def _may_lack_digits(problem: Problem, x0: PyTree, code: int) -> bool:
    if code == Code.NON_FINITE and caveats_in(problem).may_refuse:
        return True
    if code in (Code.DIVERGED, Code.NON_FINITE, Code.INFEASIBLE):
        return _has_extremes((problem, x0))
    return code in (Code.MAX_STEPS, Code.STALLED)


def _has_extremes(numbers: PyTree) -> bool:
    leaves = [leaf for leaf in jax.tree.leaves(numbers) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]

    def is_extreme(sizes: np.ndarray) -> bool:
        is_tiny = (sizes > 0) & (sizes < _ORDINARY[0])
        is_huge = (sizes > _ORDINARY[1]) & (sizes < np.inf)
        return bool(np.any(is_tiny | is_huge))

    return any(is_extreme(np.abs(np.asarray(leaf))) for leaf in leaves)


def _widened(numbers: PyTree) -> PyTree:
    widen = lambda leaf: leaf.astype(_WIDER[leaf.dtype]) if getattr(leaf, "dtype", None) in _WIDER else leaf
    return tree.tmap(widen, numbers)


def _is_same_in_float64(problem: Problem, x: PyTree) -> bool:
    """Whether a widened problem is the same function with more digits."""
    try:
        traced = jax.make_jaxpr(problem.value_inside)(x)
        # While a jitted function holds the float32 copy of a NumPy array, JAX hands it out in place of the original.
        check_jaxpr(traced.jaxpr)
    except REFUSALS:  # a callable may insist on float32, as one with a typed loop carry or buffer does
        return False
    is_random = any(map(_uses_randomness, equations_in(traced.jaxpr)))
    return not is_random and traced.out_avals[0].dtype == np.float64


def _uses_randomness(equation: Any) -> bool:
    """Draws differ between the precisions, whichever sampler makes them."""
    has_key = any(jnp.issubdtype(getattr(atom.aval, "dtype", int), jax.dtypes.prng_key) for atom in equation.invars)
    return has_key or equation.primitive.name.startswith(("random_", "rng_", "threefry"))


def _rounded(problem: Problem, wide: Solution, first: Solution, tol: float) -> Solution:
    """`wide` as it is once x has been rounded, which may cost more than `tol`."""
    narrow = tree.tmap(lambda new, old: jnp.asarray(new, old.dtype), wide, first)
    # Traced, since an operation that runs at once fails on a NumPy array whose float32 copy JAX holds.
    (problem, _, x), version = captured(problem, None, _widened(narrow.state.x))
    value, is_zero = _value_of_rounded(problem, x, tree.epsilon(first.x), tol, version)
    rise = jnp.maximum(value - wide.value, 0)
    is_zero |= isinstance(problem, Root)  # its error is that of x, which rounding hardly changes
    residual = wide.residual + jnp.where(is_zero, 0, tree.ratio(rise, jnp.abs(wide.value), jnp.inf))
    limits = jnp.finfo(first.value.dtype)
    is_no_better = ~(residual <= tol) & (value >= first.value)
    if is_no_better or not jnp.abs(value) <= limits.max:
        return first
    gap = (wide.gap + rise) * (1 + 2 * limits.eps) + limits.eps * jnp.abs(value) + limits.tiny
    code = jnp.where(residual <= tol, Code.CONVERGED, Code.STALLED).astype(jnp.int32)
    numbers = {"value": value, "residual": residual, "gap": gap, "steps": first.steps + wide.steps}
    numbers = {name: number.astype(getattr(first, name).dtype) for name, number in numbers.items()}
    return narrow._replace(converged=code == Code.CONVERGED, status=Status(code), **numbers)


@functools.partial(jax.jit, static_argnames="version")
def _value_of_rounded(problem: Any, x: PyTree, eps: float, tol: float, version: Hashable) -> tuple[Array, Array]:
    """The objective, and whether it is zero in the sense of `accuracy`, for the rounding `eps`."""
    value, form = problem.value_inside(x), problem.analysis.splitting
    blurred = problem.value_inside(tree.axpy(NOISE_FLOOR * eps, tree.scale(tree.probe(x), x), x))
    spread = form and (form.smooth + form.coupled).null_loss(x)
    if spread is None:
        spread = jnp.nan_to_num(jnp.abs(problem.value_inside(tree.zeros_like(x))), nan=jnp.inf)
    spread = jnp.where(spread > 0, spread, jnp.inf)
    return value, jnp.abs(value) <= jnp.minimum(jnp.abs(blurred - value), tol * spread)
