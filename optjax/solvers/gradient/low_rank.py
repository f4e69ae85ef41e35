"""FISTA for a nuclear penalty, with a partial SVD in its prox.

The matrix W that is thresholded changes little from step to step. So one round of subspace iteration from
the last right singular vectors V finds the part of it that survives:

    Q = orth(W V),   QᵀW = U S V⁺ᵀ,   x⁺ = Q U max(S - s·lam, 0) V⁺ᵀ
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, lane_max, rounding, tree
from optjax.functions import as_one
from optjax.linalg.spectral import as_matrix, matrix_product
from optjax.linalg.subspace import partial_svd
from optjax.optimality import smooth
from optjax.optimality.duality import duality_gap, has_dual
from optjax.optimality.evidence import DualBound, Evidence
from optjax.problems import Composite
from optjax.prox import Nuclear
from optjax.solvers.base import Solver, State
from optjax.solvers.gradient.fista import FISTA, FISTAState
from optjax.solvers.gradient.proximal_gradient import judge
from optjax.solvers.traits import PROXIMAL, Need, Traits

_NUCLEAR = Need("a prox.Nuclear penalty", lambda problem: _weight(problem) is not None, "Use FISTA")
_LEAST_SIDE = 100  # below it a full SVD is as quick
_PARTS, _LEAST_BASIS = (12, 5, 2), 12  # a basis is one of these parts of the side: each size is compiled
_FIRST_PART = 8  # of the side: the rank to expect of the first step
_SPARE_PART, _SPARE = 4, 8  # spare vectors speed up the iteration, and show when the rank has grown


def _weight(problem: Composite) -> Any:
    return getattr(as_one(problem.g), "as_nuclear_norm", None)


def _is_large(problem: Composite, x0: PyTree) -> bool:
    return min(as_matrix(problem.g, x0)[0].shape) >= _LEAST_SIDE


class LowRankFISTAState(State):
    fista: FISTAState  # without a second copy of x
    basis: Array  # right singular vectors as rows, the leading ones first
    rank: Array  # of the last prox

    @property
    def cached_products(self) -> tuple[PyTree, ...]:
        return self.fista.cached_products


class LowRankFISTA(Solver, resumes=LowRankFISTAState):
    """FISTA for `prox.Nuclear`, which computes only the leading singular vectors: the default for large matrices.

        x⁺ = U max(Σ - s·lam, 0) Vᵀ,    UΣVᵀ ≈ y - s∇f(y)

    Their number follows the rank of the iterate, up to a full SVD. The duality gap does not rely on them, so it proves
    as much as for `FISTA`. For `diff="unroll"`, use `FISTA`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox, solvers
        >>> f = losses.ObservedEntries(jnp.ones((2, 2)))
        >>> print(optjax.minimize(f, None, prox.Nuclear(0.25), solver=solvers.LowRankFISTA()).x.round(2))
        [[0.5 0.5]
         [0.5 0.5]]

    References:
        - Toh and Yun (2010). An accelerated proximal gradient algorithm for nuclear norm regularized linear least
          squares problems. Pacific Journal of Optimization 6.
    """

    traits = Traits((*PROXIMAL, _NUCLEAR), unrolls=False, suits=_is_large)

    def may_be_done(self, problem: Composite, state: LowRankFISTAState) -> Array:
        return (state.steps > 0) | (tree.square(state.x) > 0)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> LowRankFISTAState:
        start = FISTA().init(problem, x0)
        matrix = as_matrix(problem.g, start.x)[0]
        side = min(matrix.shape)
        # From zero any subspace gives descent. Elsewhere a full SVD comes first, and fills the basis.
        rank = jnp.where(tree.square(start.x) > 0, side, side // _FIRST_PART).astype(jnp.int32)
        basis = tree.probe(jax.ShapeDtypeStruct(((side + 1) // 2, matrix.shape[1]), matrix.dtype))
        return LowRankFISTAState(start.x, start.value, start.steps, _stripped(start), basis, rank)

    def evidence(self, problem: Any, state: LowRankFISTAState) -> Evidence:
        if not has_dual(problem.f, problem.g):
            return Evidence()
        point = smooth.point_at(problem.f, state.x, *state.cached_products)
        penalty = _AtIterate._unflatten((), (_weight(problem), state.value - point.loss))
        gap = duality_gap(problem.f, penalty, point, tree.zeros_like(tree.tmap(jnp.real, state.x))).gap
        noise = rounding.FORMULA * tree.epsilon(state.x) * jnp.abs(state.value)
        moved = tree.ratio(tree.norm(tree.sub(state.x, state.fista.previous[0])), tree.norm(state.x))
        return Evidence(bound=DualBound(gap, noise, stationarity=jnp.where(state.steps == 0, 1, moved)))

    def update(self, problem: Any, state: LowRankFISTAState) -> LowRankFISTAState:
        fista, now = FISTA(), state.fista._replace(x=state.x, value=state.value, steps=state.steps)
        size, t, y = fista.extrapolated(problem, now)
        y, step = smooth.with_gradient(problem.f, y), size * now.pace.shape
        matrix, restore = as_matrix(problem.g, tree.axpy(-step, y.gradient, y.x))
        lowered, values, basis = _threshold(matrix, step * _weight(problem), state.basis, state.rank)
        penalty = (_weight(problem) * jnp.sum(values)).astype(tree.real_dtype(matrix))
        trial = judge(problem, fista.step, now.pace._replace(size=size), y, restore(lowered), penalty)
        new = fista.concluded(problem, now, size, t, y, trial)
        rank = jnp.sum(values > 0, dtype=jnp.int32)
        return LowRankFISTAState(new.x, new.value, new.steps, _stripped(new), basis, rank)


class _AtIterate(Nuclear):
    """The penalty, with what a state knows of it, so that the gap takes singular values of one matrix only."""

    value: Array

    def value_inside(self, x: PyTree) -> Array:
        return self.value

    def conjugate_project(self, v: PyTree) -> PyTree:
        return v  # the gap then rests on the gauge alone


def _stripped(state: FISTAState) -> FISTAState:
    return state._replace(x=None, value=None, steps=None)


def _threshold(matrix: Array, threshold: Array, basis: Array, rank: Array) -> tuple[Array, Array, Array]:
    """`matrix` with its singular values lowered, those values, and the next basis."""
    side = min(matrix.shape)
    sizes = [side // part for part in _PARTS if side // part >= _LEAST_BASIS]

    def within(size: int | None) -> tuple[Array, Array, Array]:
        left, values, right = jnp.linalg.svd(matrix, False) if size is None else partial_svd(matrix, basis[:size])
        values = jnp.maximum(values - threshold, 0).astype(values.dtype)
        leading = basis.at[: len(right)].set(right[: len(basis)])
        return matrix_product(left * values, right), jnp.pad(values, (0, side - len(values))), leading

    level = jnp.sum(lane_max(rank + rank // _SPARE_PART + _SPARE) > jnp.array(sizes))
    return jax.lax.switch(level, [lambda size=size: within(size) for size in (*sizes, None)])
