"""Optimisers that keep the parameters in a set, and online learners that track their regret."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optjax.core import Array, PyTree, Scalar, tree
from optjax.core.autodiff import graft
from optjax.core.meshes.explicit import partitioned
from optjax.functions import Function, descend, has_lmo
from optjax.optim.common import OptimiserState, as_penalty, as_rate, counter, transformation
from optjax.optim.proximal import Transformation
from optjax.sets import Box, Set, Simplex
from optjax.solvers.gradient.frank_wolfe import towards
from optjax.solvers.gradient.heavy_ball import as_momentum
from optjax.solvers.gradient.mirror_descent import Mirror
from optjax.solvers.traits import Traits

_POSITIVE = Box(2.0**-100)  # a weight of 0 could never grow, and the last digit of a smaller one is subnormal


def project(g: Function) -> Transformation:
    """Chain this after any optimiser to keep the parameters in a set.

        x⁺ = project(x + update)

    Args:
        g: a set, or a `PerLeaf` of sets.

    Returns:
        An optax transformation, whose `update` needs `params`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> from optjax import optim, sets
        >>> tx = optax.chain(optax.sgd(0.5), optim.project(sets.NonNegative()))
        >>> params, grads = jnp.array([2.0, 0.25]), jnp.array([1.0, 1.0])
        >>> updates, state = tx.update(grads, tx.init(params), params)
        >>> print(optax.apply_updates(params, updates).round(2))
        [1.5 0. ]
    """
    constraint = as_penalty("project", g)
    if not all(term.is_indicator for term in constraint.summands()):
        raise TypeError(f"project needs a set, but got {g!r}; for a penalty use prox_sgd or prox_adam")
    move = lambda updates, state, params, **_: (constraint.prox(tree.add(params, updates)), state)
    return transformation(lambda _: optax.EmptyState(), move, constraint)


def _as_bounded(owner: str, g: Any) -> Set:
    if not has_lmo(as_penalty(owner, g)):
        raise TypeError(f"{owner} needs a bounded set with an lmo, but got {g!r}. Use prox_sgd, which takes a prox")
    return g


class FrankWolfeState(OptimiserState):
    count: Array
    gradient: PyTree  # its running mean, with momentum


def frank_wolfe(learning_rate: optax.ScalarOrSchedule | None, g: Set, *, momentum: Scalar = 0.0) -> Transformation:
    """Move part of the way to the vertex of a set that the gradient favours.

        x⁺ = x + γ(lmo(∇f) - x)

    Args:
        learning_rate: `γ`, as a number or a schedule. `None` is `2/(k + 2)`, whose first step enters the set; any other
            rate needs a start inside.
        g: a bounded set with an `lmo`.
        momentum: the weight of the past in a running mean of the gradients, which noisy ones need.

    Returns:
        An optax transformation, whose `update` needs `params`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> from optjax import optim, sets
        >>> tx = optim.frank_wolfe(0.5, sets.Simplex())
        >>> params, grads = jnp.array([0.5, 0.5]), jnp.log(jnp.array([1.0, 3.0]))
        >>> updates, state = tx.update(grads, tx.init(params), params)
        >>> print(optax.apply_updates(params, updates).round(2))
        [0.75 0.25]

    References:
        - Frank and Wolfe (1956). An algorithm for quadratic programming. Naval Research Logistics Quarterly 3.
        - Jaggi (2013). Revisiting Frank-Wolfe: projection-free sparse convex optimization. ICML.
    """
    rate = as_rate((lambda count: 2 / (count + 2)) if learning_rate is None else learning_rate)
    region, beta = _as_bounded("frank_wolfe", g), as_momentum(momentum)

    def move(grads: PyTree, state: FrankWolfeState, params: PyTree, **_: Any) -> tuple[PyTree, FrankWolfeState]:
        gradient = tree.axpy(1 - beta, grads, tree.scale(beta, state.gradient))
        new = towards(params, region.lmo(gradient), jnp.minimum(rate(state.count), 1))
        return new, FrankWolfeState(optax.safe_increment(state.count), gradient)

    return transformation(lambda params: FrankWolfeState(counter(), tree.zeros_like(params)), move, region)


def mirror_descent(
    learning_rate: optax.ScalarOrSchedule, g: Function | None = None, *, mirror: Any = None
) -> Transformation:
    """Steps in the geometry of a mirror map. The entropic one needs a positive start.

        ∇φ(x⁺) = ∇φ(x) - s∇f

    Args:
        learning_rate: a number, or an optax schedule.
        g: the set to stay in; by default none.
        mirror: `"euclidean"`; `"entropic"`, the default on a `Simplex` and on `Transport`; or a pair of callables
            `(to_dual, to_primal)`, of which the second must land in the set.

    Returns:
        An optax transformation, whose `update` needs `params`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> from optjax import optim, sets
        >>> tx = optim.mirror_descent(1.0, sets.Simplex())
        >>> params, grads = jnp.array([0.5, 0.5]), jnp.log(jnp.array([1.0, 3.0]))
        >>> updates, state = tx.update(grads, tx.init(params), params)
        >>> print(optax.apply_updates(params, updates).round(2))
        [0.75 0.25]

    References:
        - Beck and Teboulle (2003). Mirror descent and nonlinear projected subgradient methods for convex optimization.
          Operations Research Letters 31.
    """
    rate, region, geometry = as_rate(learning_rate), as_penalty("mirror_descent", g), Mirror(mirror)
    if need := Traits(geometry.needs).unmet(SimpleNamespace(g=region)):
        raise TypeError(f"mirror_descent needs {need.what}, but got {g!r}. {need.instead}")

    def move(grads: PyTree, state: Any, params: PyTree, **_: Any) -> tuple[PyTree, Any]:
        new = geometry.move(region, params, grads, rate(state.count))
        return _POSITIVE.project(new) if is_entropic else new, state._replace(count=optax.safe_increment(state.count))

    is_entropic = geometry.is_entropic(region)
    return transformation(lambda _: optax.ScaleByScheduleState(counter()), move, _POSITIVE if is_entropic else region)


class RegretState(OptimiserState):
    count: Array
    total_losses: PyTree  # of each expert, or the sum of the gradients
    total_loss: Array  # of the parameters that were played
    regret: Array  # that, less the total of the best fixed choice in hindsight


def _online(
    learning_rate: optax.ScalarOrSchedule, region: Set, step: Callable[..., PyTree], within: Set
) -> Transformation:
    rate = as_rate(learning_rate)

    def move(losses: PyTree, state: RegretState, params: PyTree, *, resolution: float, **_: Any) -> Any:
        totals, played = tree.add(state.total_losses, losses), state.total_loss + tree.vdot(losses, params)
        regret = played - tree.vdot(totals, region.lmo(totals))
        new = step(params, losses, rate(state.count), state.total_losses, resolution)
        return new, RegretState(optax.safe_increment(state.count), totals, played, regret)

    zero = lambda params: jnp.zeros((), tree.real_dtype(params))
    return transformation(lambda x: RegretState(counter(), tree.zeros_like(x), zero(x), zero(x)), move, within)


def _last_digit(value: Array) -> Array:
    """The place value of the lowest bit that is set; infinite for 0."""
    (fraction, exponent), digits = jnp.frexp(value), jnp.finfo(value.dtype).nmant + 1
    bits = (fraction * 2.0**digits).astype(f"int{8 * value.dtype.itemsize}")
    return jnp.where(value == 0, jnp.inf, jnp.ldexp((bits & -bits).astype(value.dtype), exponent - digits))


@partitioned
def _reweighted(weights: PyTree, losses: PyTree, rate: Scalar, totals: PyTree, resolution: float) -> PyTree:
    """An update that shrinks a weight by much leaves it few digits. The total losses have them all.

    They give the weight for an expert that started level with the leader. Where that agrees with the digits that are
    left, it takes their place.
    """
    (weights, unravel), losses, totals = tree.ravel(weights), tree.ravel(losses)[0], tree.ravel(totals)[0]
    logs = jnp.log(jnp.maximum(weights, _POSITIVE.lower))
    lead = jnp.min(jnp.where(weights == weights.max(), totals, jnp.inf))
    implied = logs.max() - rate * (totals - lead)
    slack = 2 * jnp.minimum(_last_digit(jax.lax.stop_gradient(weights)), resolution)
    logs = jnp.where(jnp.abs(jnp.exp(implied) - weights) <= slack, graft(implied, logs), logs)
    return _POSITIVE.project(unravel(jax.nn.softmax(logs - rate * losses)))


def multiplicative_weights(learning_rate: optax.ScalarOrSchedule) -> Transformation:
    """Online learning from experts: the parameters are probabilities, and the "gradient" is each expert's loss.

        x_i⁺ ∝ x_i exp(-s·loss_i)

    With losses in [-1, 1], `m` experts, a uniform start and the rate `√(2 ln m / T)`, `state.regret` after `T` rounds
    is at most `√(2T ln m)`. No weight reaches 0. From a uniform start and at a constant rate, one that rounding has all
    but wiped out comes back exactly as it should.

    Args:
        learning_rate: a number, or an optax schedule.

    Returns:
        An optax transformation, whose `update` needs `params`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> from optjax import optim
        >>> tx = optim.multiplicative_weights(1.0)
        >>> params, grads = jnp.array([0.5, 0.5]), jnp.log(jnp.array([1.0, 3.0]))
        >>> updates, state = tx.update(grads, tx.init(params), params)
        >>> print(optax.apply_updates(params, updates).round(2))
        [0.75 0.25]

    References:
        - Arora, Hazan and Kale (2012). The multiplicative weights update method: a meta-algorithm and applications.
          Theory of Computing 8.
    """
    return _online(learning_rate, Simplex(), _reweighted, _POSITIVE)


def online_gradient(learning_rate: optax.ScalarOrSchedule, g: Set) -> Transformation:
    """Online projected gradient. `state.regret` is that of the linearised losses, which bounds the true one.

        x⁺ = project(x - s∇f_t(x))

    Args:
        learning_rate: a number, or an optax schedule.
        g: a bounded set with an `lmo`.

    Returns:
        An optax transformation, whose `update` needs `params`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> from optjax import optim, sets
        >>> tx = optim.online_gradient(0.5, sets.Box(0, 2))
        >>> params, grads = jnp.array([2.0, 0.25]), jnp.array([1.0, 1.0])
        >>> updates, state = tx.update(grads, tx.init(params), params)
        >>> print(optax.apply_updates(params, updates).round(2))
        [1.5 0. ]

    References:
        - Zinkevich (2003). Online convex programming and generalized infinitesimal gradient ascent. ICML.
    """
    region = _as_bounded("online_gradient", g)
    return _online(
        learning_rate, region, lambda params, losses, rate, *_: descend(region, params, losses, rate), region
    )
