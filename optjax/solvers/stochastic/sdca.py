"""Stochastic dual coordinate ascent for a linear model with the penalty `λ‖x‖²/2 + r(x)`.

Each sample has a dual variable α_i, which at the optimum is the derivative of its loss. They determine

    x = prox_r(-Σ w_i·α_i·a_i / λ, 1/λ)

and a step maximises the dual over those of one batch.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, static, tree
from optjax.core.checks import as_size, ensure
from optjax.functions import Function, is_convex, total
from optjax.problems import Composite
from optjax.solvers.base import Solver, State, require_key, step_key
from optjax.solvers.stochastic.base import stratified
from optjax.solvers.stochastic.samples import Samples, by_row, data_term
from optjax.solvers.traits import COMPOSITE, PROX_OF_G, Need, Traits

_KEPT, _NEW, _MARGIN = 0.8, 0.2, 1.2  # the overlap is a running mean, raised so that few steps are cut short


class SDCAState(State):
    key: Array
    duals: Array  # α
    overlap: Array  # how far the steps of one batch's samples have lately added up
    multipliers: PyTree  # w·α, for a loss with kinks


def _ridge_and_rest(problem: Composite) -> tuple[list[Any], Function]:
    found = data_term(problem.f)
    terms: list[Any] = [*(found[2] if found else ()), *problem.g.summands()]
    is_ridge = lambda term: getattr(term, "as_ridge", None) is not None
    return [term.as_ridge for term in terms if is_ridge(term)], total([t for t in terms if not is_ridge(t)])


def _has_dual(problem: Composite) -> bool:
    found = data_term(problem.f)
    return found is not None and found[0].linear_operator() is not None and found[0].outer_function().has_prox


def _has_ridge(problem: Composite) -> bool:
    ridges, rest = _ridge_and_rest(problem)
    if ridges:
        ensure(sum(ridges), lambda lam: lam > 0, "SDCA needs the weight of SquaredL2 to be positive")
    return bool(ridges) and rest.has_prox and is_convex(rest)


_DUAL = Need("a linear model whose loss has a known dual", _has_dual, "Use SAGA")
_RIDGE = Need("a SquaredL2 penalty with one weight on all of x, an intercept too", _has_ridge, "Use SAGA", True)


class SDCA(Solver, resumes=SDCAState):
    """Dual coordinate ascent for a linear model with a `SquaredL2` penalty on all of `x`. It has no step.

        x = prox_r(-Σ_i w_i α_i a_i / λ, 1 / λ)

    A step maximises the dual over the `α_i` of one batch, for the hinge, squared hinge, squared, logistic or Poisson
    loss. A further penalty or set `r` with a prox may be added. The dual never falls. With single samples, `‖a_i‖ ≤ 1`
    and a `1/γ`-smooth loss, its error shrinks by `1 - λγ/(1 + λnγ)` a sample.

    Args:
        batch_size: the samples in a batch; by default from their number, up to 1024.

    Example:
        >>> import jax
        >>> import optjax
        >>> from optjax import losses, prox, solvers
        >>> f, key = losses.LeastSquares([[1.0], [1.0]], [1.0, 3.0]), jax.random.key(0)
        >>> print(optjax.minimize(f, None, prox.SquaredL2(1.0), solver=solvers.SDCA(), key=key).x.round(2))
        [1.]

    References:
        - Shalev-Shwartz and Zhang (2013). Stochastic dual coordinate ascent methods for regularized loss minimization.
          Journal of Machine Learning Research 14.
    """

    batch_size: int | None = static()
    traits = Traits((COMPOSITE, PROX_OF_G, _DUAL, _RIDGE), max_steps=5000, costly_steps=True)

    def __init__(self, *, batch_size: int | None = None) -> None:
        self.batch_size = None if batch_size is None else as_size("batch_size", batch_size)

    def _primal(self, problem: Composite, pull: PyTree) -> PyTree:
        ridges, rest = _ridge_and_rest(problem)
        return rest.prox(tree.divide(pull, -sum(ridges)), 1 / sum(ridges))

    def _at(self, problem: Composite, state: SDCAState, duals: Array) -> SDCAState:
        samples = Samples(problem.f, state.x)
        x = self._primal(problem, samples.everyone.combine(duals, samples.weights, state.x))
        multipliers = None if problem.f.smooth else (by_row(samples.weights, duals),)
        return state._replace(x=x, value=problem.value_inside(x), duals=duals, multipliers=multipliers)

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> SDCAState:
        warm_duals = Samples(problem.f, x0).everyone.entries(x0)
        blank = SDCAState(x0, None, jnp.int32(0), require_key(self, key), None, jnp.ones((), tree.real_dtype(x0)), None)
        # The derivatives at x0 are a good dual start only if x0 is near the solution.
        warm, cold = self._at(problem, blank, warm_duals), self._at(problem, blank, jnp.zeros_like(warm_duals))
        return tree.select(warm.value < cold.value, warm, cold)

    def update(self, problem: Composite, state: SDCAState) -> SDCAState:
        samples, lam = Samples(problem.f, state.x), sum(_ridge_and_rest(problem)[0])
        size = min(self.batch_size or samples.default_batch_size(), samples.count)
        batches, loss = -(-samples.count // size), samples.loss.per_sample_loss()
        draw = stratified(samples, size, batches, step_key(state))

        def step(carry: Any, inputs: Any) -> Any:
            (pull, duals, old, overlap), (indices, weights, upcoming) = carry, inputs
            batch, x = samples.take(indices), self._primal(problem, pull)
            z, y = batch.loss.linear_map(x), batch.loss.y
            reach = overlap * weights * batch.lengths(1.0, x) / lam
            reach = jnp.broadcast_to(jnp.where(reach > 0, reach, 1), z.T.shape).T.astype(overlap.dtype)
            change = (loss.shrinkage(z + reach * old, reach, y) / reach - old).astype(old.dtype)
            push = batch.combine(change, weights, x)
            # If the samples' moves add up to more than was allowed for, a part of the step still ascends.
            met = tree.ratio(tree.square(push), jnp.sum(weights**2 * batch.squares(change, 1.0, x)), 1)
            part = jnp.minimum(tree.ratio(overlap, met, 1), 1) if size > 1 else 1
            duals = duals.at[indices].set(tree.axpy(part, change, old), mode="drop", unique_indices=True)
            if size > 1:
                overlap = (_KEPT * overlap + _NEW * jnp.maximum(_MARGIN * met, 1)).astype(overlap.dtype)
            return (tree.axpy(part, push, pull), duals, duals.at[upcoming].get(mode="clip"), overlap), None

        pull = samples.everyone.combine(state.duals, samples.weights, state.x)
        start = pull, state.duals, state.duals.at[draw.indices[0]].get(mode="clip"), state.overlap
        inputs = draw.indices, draw.shares / batches, jnp.roll(draw.indices, -1, 0)
        _, duals, _, overlap = jax.lax.scan(step, start, inputs)[0]
        return self._at(problem, state._replace(steps=state.steps + 1, overlap=overlap), duals)
