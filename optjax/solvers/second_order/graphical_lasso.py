"""Projected Newton steps on the dual of the graphical lasso, whose weights Λ become bounds:

    max log det W,  W = S + U,  |U| ≤ Λ;    x = W⁻¹, with 0 wherever U is inside its bounds

The Hessian is x⊗x and its inverse W⊗W, so conjugate gradients on a face take a few matrix products a step. W starts
with a ridge that makes it definite whatever S is, and each step takes off as much of that as is safe.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, tree
from optjax.core.checks import is_real, require_real
from optjax.linalg.bounded import Room, step_within
from optjax.linalg.krylov import krylov_start, krylov_until
from optjax.linalg.spectral import as_matrix, hermitian_part
from optjax.linops.base import dot
from optjax.optimality.evidence import DualBound, Evidence
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.traits import COMPOSITE, Need, Traits

_FORCING, _MOST_PRODUCTS, _MOST_FACES = 1e-2, 200, 8
_WHOLE_STEP = 1 / 2  # a step this short in the Hessian's metric stays definite and gains, by self-concordance


def _likelihood(problem: Composite) -> tuple[Any, Any]:
    """`f` as a function and a factor."""
    return (
        (problem.f.f, problem.f.factor) if hasattr(problem.f, "factor") and hasattr(problem.f, "f") else (problem.f, 1)
    )


_is_weighted_norm = lambda g: (
    not g.summands() or (g.separable and g.is_homogeneous and g.has_conjugate and not g.smooth)
)
_NEEDS = (
    COMPOSITE,
    Need("f to be losses.LogDet", lambda p: hasattr(_likelihood(p)[0], "sample_covariance"), "Use PANOC"),
    Need("g to be prox.L1, with any weights", lambda p: _is_weighted_norm(p.g), "Use PANOC"),
)


class _Dual(NamedTuple):
    S: Array
    lower: Array  # the bounds on U that each entry's own weight gives
    upper: Array
    factor: Array

    @classmethod
    def of(cls, problem: Composite, x: PyTree) -> "_Dual":
        (f, factor), (matrix, restore) = _likelihood(problem), as_matrix(problem.f, x, square=True)
        require_real(GraphicalLasso(), x)
        end = lambda side: (
            jax.tree.leaves(problem.g.conjugate_project(restore(jnp.full_like(matrix, side))))[0] / factor
        )
        far = jnp.finfo(matrix.dtype).max
        return tree.cast_like(cls(f.sample_covariance(matrix), end(-far), end(far), factor), cls(*[matrix] * 4))

    @property
    def bounds(self) -> tuple[Array, Array]:
        return jnp.maximum(self.lower, self.lower.T), jnp.minimum(self.upper, self.upper.T)

    @property
    def variances(self) -> Array:
        found = jnp.diagonal(self.S + self.upper)
        return jnp.where(found > 0, found, 1)

    def covariance(self, U: Array, ridge: Any) -> Array:
        return self.S + U + jnp.diag(ridge * self.variances)

    def precision(self, inverse: Array, U: Array) -> Array:
        """Only the symmetric part of x counts in f, so of two mirrored entries the one with less weight takes all."""
        lower, upper = self.bounds
        own, mirrored = (
            jnp.where(inverse > 0, self.upper, -self.lower),
            jnp.where(inverse > 0, self.upper.T, -self.lower.T),
        )
        return jnp.where(jnp.where(inverse > 0, upper <= U, lower >= U), inverse * (1 + jnp.sign(mirrored - own)), 0)


def _inverse(W: Array) -> Array:
    return hermitian_part(jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(W), True), jnp.eye(len(W), dtype=W.dtype)))


def _log_det(W: Array) -> Array:
    return jnp.nan_to_num(2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(W)))), nan=-jnp.inf, neginf=-jnp.inf)


def _sandwich(outer: Array, d: Array) -> Array:
    return hermitian_part(dot(dot(outer, d.reshape(outer.shape)), outer)).ravel()


class _Model(NamedTuple):
    W: Array
    inverse: Array

    def change(self, d: Array) -> Array:
        return tree.vdot(d, _sandwich(self.inverse, d) / 2 - self.inverse.ravel())

    def minimiser(self, fixed: Array, d: Array) -> Array:
        bend, precondition = (lambda v, M=M: jnp.where(fixed, 0, _sandwich(M, v)) for M in (self.inverse, self.W))
        start = krylov_start(d, jnp.where(fixed, 0, self.inverse.ravel()) - bend(d), precondition)
        return krylov_until(start, bend, precondition, _FORCING**2 * jnp.minimum(start.rho, 1), _MOST_PRODUCTS)


class GraphicalLassoState(State):
    U: Array
    ridge: Array  # in units of the variances


class GraphicalLasso(Solver, resumes=GraphicalLassoState):
    """Newton's method on the dual of `losses.LogDet` plus `prox.L1`, for which it is the default.

        max log det(S + U)    subject to |U| ≤ lam,    x = (S + U)⁻¹

    The units of the variables do not matter, strong correlations cost little, and `S` may be singular. `x` is the best
    sparse and definite matrix so far, and the gap is exact.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox
        >>> S = jnp.array([[1e4, 0.5], [0.5, 1e-2]])
        >>> print(optjax.minimize(losses.LogDet(S), jnp.eye(2), prox.L1(1 - jnp.eye(2))).x * jnp.diag(S))
        [[1. 0.]
         [0. 1.]]

    References:
        - Banerjee, El Ghaoui and d'Aspremont (2008). Model selection through sparse maximum likelihood estimation for
          multivariate Gaussian or binary data. Journal of Machine Learning Research 9.
    """

    traits = Traits(
        _NEEDS,
        max_steps=500,
        costly_steps=True,
        wanders=True,
        solves_inside=True,
        unrolls=False,
        suits=lambda problem, x0: is_real((problem.f, x0)),
    )

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> GraphicalLassoState:
        dual, matrix = _Dual.of(problem, x0), as_matrix(self, x0)[0]
        cold = jnp.diag(jnp.diagonal(dual.upper))
        root = jnp.sqrt(dual.variances)
        ridge = jnp.max(jnp.sum(jnp.abs(dual.S) / root / root[:, None], axis=1)) + 1  # by Gershgorin's theorem
        ridge = jnp.where(jnp.isfinite(_log_det(dual.covariance(cold, 1 / 2))), 1, ridge)
        # The start's own multipliers serve if they are nearly those of its inverse.
        lower, upper = dual.bounds
        free = jnp.clip(_inverse(matrix := hermitian_part(matrix)) - dual.S, lower, upper)
        warm = jnp.where(matrix > 0, upper, jnp.where(matrix < 0, lower, free))
        U, ridge = tree.select(_distance(dual.S + warm, matrix) < 1, (warm, 0 * ridge), (cold, ridge))
        return GraphicalLassoState(x0, problem.value_inside(x0), jnp.int32(0), U, ridge)

    def update(self, problem: Composite, state: GraphicalLassoState) -> GraphicalLassoState:
        dual = _Dual.of(problem, state.x)
        W, (lower, upper) = dual.covariance(state.U, state.ridge), dual.bounds
        units = jnp.outer(root := jnp.sqrt(jnp.diagonal(W)), root)
        model = _Model(W / units, _inverse(W / units))
        room = Room.around(state.U.ravel(), lower.ravel(), upper.ravel()).scaled(1 / units.ravel())
        d = step_within(model, room, -model.inverse.ravel(), _MOST_FACES)
        length, reached = jnp.sqrt(tree.vdot(d, _sandwich(model.inverse, d))), _log_det(model.W)
        is_too_long = lambda t: (
            (t * length > _WHOLE_STEP) & ~(_log_det(model.W + t * d.reshape(W.shape)) > reached + t * length**2 / 8)
        )
        t = jax.lax.while_loop(is_too_long, lambda t: t / 2, jnp.ones((), W.dtype))
        U = jnp.clip(state.U + jnp.nan_to_num(t * d).reshape(W.shape) * units, lower, upper)

        inverse = _inverse(dual.covariance(U, state.ridge))
        scaled = inverse * jnp.outer(root := jnp.sqrt(dual.variances), root)
        safe = _WHOLE_STEP / jnp.sqrt(tree.norm(dot(scaled, scaled)))  # at most that share of the least eigenvalue
        x = as_matrix(self, state.x)[1](dual.precision(inverse, U))
        value = problem.value_inside(x)
        noise = rounding.FORMULA * tree.epsilon(x) * dual.factor * tree.absolute_dot(inverse, W)
        x, value = tree.select(value < state.value + noise, (x, value), (state.x, state.value))
        return GraphicalLassoState(x, value, state.steps + 1, U, jnp.fmax(state.ridge - safe, 0))

    def evidence(self, problem: Composite, state: GraphicalLassoState) -> Evidence:
        dual, x = _Dual.of(problem, state.x), as_matrix(self, state.x)[0]
        W = dual.S + state.U
        # The gap as two sums of terms that are not negative, which cannot cancel.
        distance = _distance(W, hermitian_part(x))
        of_loss = jnp.where(distance < 1, distance**2 / (2 * (1 - distance)), jnp.inf)
        of_penalty = jnp.sum(x * (jnp.where(x > 0, dual.upper, dual.lower) - state.U))
        noise = tree.epsilon(x) * dual.factor * tree.absolute_dot(x, W)
        return Evidence(bound=DualBound(dual.factor * (of_loss + of_penalty), noise, is_sharp=True))


def _distance(W: Array, x: Array) -> Array:
    """How far the eigenvalues of `Wx` are from 1, in all; NaN unless W is definite."""
    root = jnp.linalg.cholesky(W)
    return tree.norm(dot(dot(root.T, x), root) - jnp.eye(len(x), dtype=x.dtype))
