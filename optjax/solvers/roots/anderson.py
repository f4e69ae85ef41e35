"""Anderson acceleration. With the last moves as the rows of S and the changes of the residual r as those of Y,

    w = argmin ‖r - Yᵀw‖,    x⁺ = x - Sᵀw + β(r - Yᵀw)

A trial whose residual rises too far is only learnt from. After several in a row the memory is dropped for a plain step.
A large map is only iterated for as long as its residuals show that extrapolation has nothing to gain.
"""

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, Scalar, rounding, static, tree, when
from optjax.core.checks import as_scalar, as_size
from optjax.linalg.square import is_best_iterated
from optjax.linops.base import dot
from optjax.optimality import Restart
from optjax.optimality.roots.certificate import MOST_DENSE
from optjax.problems import Root
from optjax.solvers.roots.base import ROOT, MapSolver, RootState, is_fixed_point, plain_step_size
from optjax.solvers.traits import Traits

_MOST_REJECTIONS = 3


class AndersonState(RootState):
    moves: Array  # S, in a ring, each scaled so that its row of Y has length 1
    changes: Array  # Y
    earlier: Array  # the residual before the last step
    pairs: Array  # that the ring has been given since it was last dropped
    size: Array  # β over `mixing`
    rejections: Array  # in a row


class Anderson(MapSolver, resumes=AndersonState):
    """Extrapolation from the last steps of a fixed-point iteration: the default for a `FixedPoint`.

        w = argmin ‖r - Yᵀw‖,    x⁺ = x - Sᵀw + β(r - Yᵀw)

    The rows of `S` are the last moves, and those of `Y` the changes of the residual `r`. It takes one evaluation a step
    and no derivative, and on a linear map it is as fast as GMRES. It also takes a `Root`.

    Args:
        mixing: `β`, the weight of the map's result in a plain step.
        memory: how many steps to extrapolate from.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> solution = optjax.solve(optjax.FixedPoint(jnp.cos), 1.0)
        >>> print(solution.method, f"{solution.x:.3f}")
        Anderson 0.739

    References:
        - Anderson (1965). Iterative procedures for nonlinear integral equations. Journal of the ACM 12.
        - Walker and Ni (2011). Anderson acceleration for fixed-point iterations. SIAM Journal on Numerical Analysis 49.
    """

    mixing: Scalar
    memory: int = static()
    traits = Traits((ROOT,), suits=is_fixed_point, longest_wait=64)

    def __init__(self, mixing: Scalar = 1.0, *, memory: int = 8) -> None:
        self.mixing, self.memory = as_scalar("mixing", mixing, "positive"), as_size("memory", memory)
        self._tol = 1.0

    def init(self, problem: Root, x0: PyTree = None, *, key: Array | None = None) -> AndersonState:
        entries = tree.ravel_real(x0)[0]
        blank = lambda: jnp.zeros((min(self.memory, len(entries)), len(entries)), entries.dtype)
        pace = jnp.int32(0), plain_step_size(problem, x0), jnp.int32(0)
        start = AndersonState.at(problem, x0, blank(), blank(), None, *pace)
        return start._replace(earlier=jnp.copy(start.residual))

    def restarted(self, problem: Root, state: AndersonState, restart: Restart, key: Array | None) -> AndersonState:
        """Newton's step also finds a fixed point that repels in more directions than the memory can hold."""
        return state.restarted(restart)

    def update(self, problem: Root, state: AndersonState) -> AndersonState:
        r, is_plain, mixing = state.residual, state.pairs == 0, self.mixing * state.size
        step = when(~is_plain, lambda _: _extrapolated(state, mixing), (mixing * r).astype(r.dtype))
        trial = state.after(problem, step)

        is_finite = jnp.isfinite(trial.value)
        # A plain step is the map's own, which may rise on its way. That of a Root is only a guess.
        accepted = state.allows(trial.value) | is_plain & is_finite & is_fixed_point(problem)
        rejections = jnp.where(accepted, 0, state.rejections + 1)
        remembers = is_finite & (rejections % (_MOST_REJECTIONS + 1) < _MOST_REJECTIONS)
        if is_fixed_point(problem) and len(r) > MOST_DENSE:
            remembers &= ~(is_plain & is_best_iterated(state.earlier, trial.residual)[0])

        def with_pair(rings: tuple[Array, Array]) -> tuple[Array, Array]:
            unit, slot = tree.ratio(1, tree.rough_norm(change := trial.residual - r)), state.pairs % len(rings[0])
            return rings[0].at[slot].set(unit * step), rings[1].at[slot].set(unit * change)

        S, Y = when(remembers, with_pair, (state.moves, state.changes))
        after = tree.select(accepted, trial, state._replace(steps=trial.steps))
        size, pairs = jnp.where(is_plain & ~accepted, state.size / 2, state.size), remembers * (state.pairs + 1)
        return after._replace(moves=S, changes=Y, earlier=r, pairs=pairs, size=size, rejections=rejections)


def _extrapolated(state: AndersonState, mixing: Array) -> Array:
    r, is_filled = state.residual, jnp.arange(len(state.moves))[:, None] < state.pairs
    S, Y = (jnp.where(is_filled, rows, 0) for rows in (state.moves, state.changes))
    ridge = rounding.SUM * tree.epsilon(r) * jnp.eye(len(Y), dtype=r.dtype)
    weights = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(dot(Y, Y.T) + ridge), True), dot(Y, r))
    return (mixing * (r - dot(weights, Y)) - dot(weights, S)).astype(r.dtype)
