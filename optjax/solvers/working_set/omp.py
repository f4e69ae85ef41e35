"""Orthogonal matching pursuit: take the column most correlated with the residual, refit, repeat."""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, rounding, static, tree
from optjax.linalg.spectral import matrix_product
from optjax.optimality import Restart, smooth
from optjax.optimality.penalised import coefficient_penalty
from optjax.solvers.base import Solver, State
from optjax.solvers.traits import PROXIMAL, Need, Traits


class OMPState(State):
    chosen: Array  # indices into x as one vector, in order; slots not yet used point past its end
    basis: Array  # the chosen columns, orthonormalised, as rows
    triangle: Array  # R of their QR factorisation
    used: Array
    done: Array


def _budget(problem: Any) -> tuple[Any, int]:
    """The sparsity constraint or None, and how many intercepts it leaves free."""
    of_coef = coefficient_penalty(problem.g, problem.f.x_template()) if problem.f.intercept else None
    constraint = problem.g if of_coef is None else of_coef
    return constraint if hasattr(constraint, "limits_nonzeros") else None, int(of_coef is not None)


def _is_best_subset(problem: Any) -> bool:
    f = problem.f
    is_squared = f.is_quadratic and hasattr(f, "per_sample_loss") and f.per_sample_loss().of_residual
    return is_squared and not f.output_shape and _budget(problem)[0] is not None


_SUBSET = Need("a LeastSquares loss with one output, and g = sets.Sparse(k)", _is_best_subset, "Use ProximalGradient")


class OMP(Solver, resumes=OMPState):
    """Orthogonal matching pursuit for least squares with `sets.Sparse(k)`: one column a step, always from 0.

        j = argmax_j |A_jᵀ(y - Ax)|

    It refits on the columns chosen so far. `converged` says that the fit is a local minimum, not that it is best.

    Args:
        normalize: whether correlations are divided by the columns' lengths. Without, as in scikit-learn, the columns
            should have equal lengths.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, sets, solvers
        >>> f = losses.LeastSquares(jnp.eye(3), [1.0, 3.0, 2.0])
        >>> print(optjax.minimize(f, None, sets.Sparse(2), solver=solvers.OMP()).x.round(2))
        [0. 3. 2.]

    References:
        - Pati, Rezaiifar and Krishnaprasad (1993). Orthogonal matching pursuit: recursive function approximation with
          applications to wavelet decomposition. Asilomar Conference on Signals, Systems and Computers.
    """

    normalize: bool = static(default=False, kw_only=True)
    traits = Traits((*PROXIMAL, _SUBSET), costly_steps=True, solves_inside=True, leaner="Use FISTA")

    def init(self, problem: Any, x0: PyTree = None, *, key: Array | None = None) -> OMPState:
        sparse, free = _budget(problem)
        x = tree.zeros_like(x0)
        samples = problem.f.A.shape[0]
        entries = tree.size(x0)
        most = entries if sparse.most is None else sparse.most + free
        slots = max(min(samples, entries, most), 1)
        dtype = jax.eval_shape(problem.f.linear_map, x).dtype
        state = OMPState(
            x=x,
            value=problem.f(x),
            steps=jnp.int32(0),
            chosen=jnp.full(slots, entries, jnp.int32),
            basis=jnp.zeros((slots, samples), dtype),
            triangle=jnp.eye(slots, dtype=dtype),
            used=jnp.int32(0),
            done=jnp.asarray(sparse.k + free == 0),
        )
        return self._take(problem, state, jnp.int32(entries - 1)) if free else state

    def update(self, problem: Any, state: OMPState) -> OMPState:
        f = problem.f
        scores = tree.abs2(tree.ravel(smooth.point_at(f, state.x).gradient)[0])
        if self.normalize:
            scores = tree.ratio(scores, tree.ravel(f.hessian_diagonal(state.x))[0])
        index = jnp.argmax(scores.at[state.chosen].set(-1, mode="drop")).astype(jnp.int32)
        return tree.select(state.done, state, self._take(problem, state, index))._replace(steps=state.steps + 1)

    def _take(self, problem: Any, state: OMPState, index: Array) -> OMPState:
        f, dot = problem.f, matrix_product
        sparse, free = _budget(problem)
        entries, unravel = tree.ravel(state.x)
        roots = tree.safe_sqrt(f.sample_shares)
        eps = tree.epsilon(entries)

        column = rest = (roots * f.linear_column(index, state.x)).astype(state.basis.dtype)
        for _ in range(2):  # once is not orthogonal enough
            rest = rest - dot(dot(state.basis.conj(), rest), state.basis)
        basis = state.basis.at[state.used].set(tree.ratio(rest, tree.norm(rest)))
        triangle = state.triangle.at[:, state.used].set(dot(basis.conj(), column))
        chosen = state.chosen.at[state.used].set(index)

        target = (roots * f.y).astype(basis.dtype)
        along = dot(basis.conj(), target)
        # A dependent column, or one that explains only rounding error, ends the selection.
        is_independent = tree.norm(rest) > rounding.RANK * eps * tree.norm(column)
        explains = jnp.abs(along[state.used]) > rounding.PRODUCT * eps * tree.norm(target)
        is_useful = (is_independent & explains) | (state.used < free)

        fit = jax.scipy.linalg.solve_triangular(jnp.where(is_useful, triangle, state.triangle), along)
        x = unravel(jnp.zeros(entries.size, fit.dtype).at[chosen].set(fit, mode="drop"))
        is_full = state.used + 1 >= jnp.minimum(sparse.k + free, len(chosen))
        taken = OMPState(x, f(x), state.steps, chosen, basis, triangle, used=state.used + 1, done=is_full)
        return tree.select(is_useful, taken, state._replace(done=jnp.asarray(True)))

    def may_be_done(self, problem: Any, state: OMPState) -> Array:
        return state.done

    def restarted(self, problem: Any, state: OMPState, restart: Restart, key: Array | None) -> OMPState:
        """It has no use for a start."""
        return state
