"""Optimisers for `loss + g`. Give them the gradient of the loss alone."""

from typing import Any, TypeAlias

import jax.numpy as jnp
import optax

from optjax.core import Array, PyTree, Scalar, tree
from optjax.core import momentum as recurrence
from optjax.core.checks import as_scalar
from optjax.functions import Function, descend
from optjax.optim.adaptive import adaptive_step
from optjax.optim.common import OptimiserState, as_penalty, as_rate, counter, transformation
from optjax.solvers.gradient.fista import as_restart
from optjax.solvers.gradient.heavy_ball import as_momentum
from optjax.solvers.stochastic.optax_adapter import HandlesPenalty
from optjax.solvers.stochastic.sgd import with_momentum

Transformation: TypeAlias = optax.GradientTransformationExtraArgs


class ProxSGDState(OptimiserState, HandlesPenalty):
    count: Array
    velocity: PyTree


def prox_sgd(
    learning_rate: optax.ScalarOrSchedule,
    g: Function | None = None,
    *,
    momentum: Scalar | None = None,
    nesterov: bool = False,
) -> Transformation:
    """`optax.sgd`, followed by the prox of `g`.

        x⁺ = prox_g(x - s∇f, s)

    Args:
        learning_rate: a number, or an optax schedule.
        g: a penalty or a set with a prox; by default none.
        momentum: from 0 to below 1; by default none. It lengthens the prox step by `1/(1 - momentum)`, as it does the
            gradient's.
        nesterov: whether the momentum is Nesterov's, and not the heavy ball's.

    Returns:
        An optax transformation, whose `update` needs `params`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> from optjax import optim, prox
        >>> tx = optim.prox_sgd(0.25, prox.L1(1.0))
        >>> params, grads = jnp.array([2.0, 0.25]), jnp.array([1.0, 1.0])
        >>> updates, state = tx.update(grads, tx.init(params), params)
        >>> print(optax.apply_updates(params, updates).round(2))
        [1.5 0. ]

    References:
        - Robbins and Monro (1951). A stochastic approximation method. The Annals of Mathematical Statistics 22.
        - Bottou, Curtis and Nocedal (2018). Optimization methods for large-scale machine learning. SIAM Review 60.
    """
    rate, penalty = as_rate(learning_rate), as_penalty("prox_sgd", g)
    beta = None if momentum is None else as_momentum(momentum)

    def move(grads: PyTree, state: ProxSGDState, params: PyTree, **_: Any) -> tuple[PyTree, ProxSGDState]:
        direction, size, velocity = with_momentum(beta, nesterov, grads, rate(state.count), state.velocity)
        return descend(penalty, params, direction, size), ProxSGDState(optax.safe_increment(state.count), velocity)

    init = lambda params: ProxSGDState(counter(), None if beta is None else tree.zeros_like(params))
    return transformation(init, move, penalty)


class ProxAdamState(OptimiserState, HandlesPenalty):
    count: Array
    mu: PyTree
    nu: PyTree


def prox_adam(
    learning_rate: optax.ScalarOrSchedule,
    g: Function | None = None,
    *,
    b1: Scalar = 0.9,
    b2: Scalar = 0.999,
    eps: Scalar = 1e-8,
) -> Transformation:
    """`optax.adam`, followed by the prox of `g` with Adam's own step for each entry.

        x⁺ = prox_g(x - sm, s),    s = rate / (√(v + |∇g|²) + eps)

    `m` and `v` are running means of the loss's gradients and of their squares. Its fixed points minimise `loss + g`.
    The penalty moves an entry by at most about the rate in a step, also where the loss has no gradient.

    Args:
        learning_rate: a number, or an optax schedule.
        g: a separable function or a group norm; by default none.
        b1: the weight of the past in `m`.
        b2: the weight of the past in `v`.
        eps: a small number that keeps the steps finite.

    Returns:
        An optax transformation, whose `update` needs `params`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> from optjax import optim, prox
        >>> tx = optim.prox_adam(0.25, prox.L1(1.0))
        >>> params, grads = jnp.array([2.0, 0.25]), jnp.array([1.0, 1.0])
        >>> updates, state = tx.update(grads, tx.init(params), params)
        >>> print(optax.apply_updates(params, updates).round(2))
        [1.65 0.  ]

    References:
        - Kingma and Ba (2015). Adam: a method for stochastic optimization. ICLR.
    """
    rate, penalty = as_rate(learning_rate), as_penalty("prox_adam", g, per_entry=True)
    b1, b2, eps = as_momentum(b1, "b1"), as_momentum(b2, "b2"), as_scalar("eps", eps, "positive")

    def move(grads: PyTree, state: ProxAdamState, params: PyTree, **_: Any) -> tuple[PyTree, ProxAdamState]:
        count = optax.safe_increment(state.count)
        mu = tree.axpy(1 - b1, grads, tree.scale(b1, state.mu))
        nu = tree.axpy(1 - b2, tree.tmap(tree.abs2, grads), tree.scale(b2, state.nu))
        mean, squares = tree.scale(1 / (1 - b1**count), mu), tree.scale(1 / (1 - b2**count), nu)
        return adaptive_step(penalty, params, mean, squares, rate(state.count), eps), ProxAdamState(count, mu, nu)

    init = lambda x: ProxAdamState(counter(), tree.zeros_like(x), tree.zeros_like(tree.tmap(jnp.real, x)))
    return transformation(init, move, penalty)


class ProxAdagradState(OptimiserState, HandlesPenalty):
    count: Array
    sum_of_squares: PyTree


def prox_adagrad(
    learning_rate: optax.ScalarOrSchedule,
    g: Function | None = None,
    *,
    initial_accumulator_value: Scalar = 0.1,
    eps: Scalar = 1e-7,
) -> Transformation:
    """`optax.adagrad`, followed by the prox of `g` with AdaGrad's own step for each entry.

        x⁺ = prox_g(x - s∇f, s),    s = rate / √(Σ |∇f|² + |∇g|² + eps)

    Its fixed points minimise `loss + g`. The penalty moves an entry by at most about the rate in a step.

    Args:
        learning_rate: a number, or an optax schedule.
        g: a separable function or a group norm; by default none.
        initial_accumulator_value: where each entry's sum of squared gradients starts.
        eps: a small number that keeps the steps finite.

    Returns:
        An optax transformation, whose `update` needs `params`.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> from optjax import optim, prox
        >>> tx = optim.prox_adagrad(0.5, prox.L1(1.0), initial_accumulator_value=3.0)
        >>> params, grads = jnp.array([2.0, 0.25]), jnp.array([1.0, 1.0])
        >>> updates, state = tx.update(grads, tx.init(params), params)
        >>> print(optax.apply_updates(params, updates).round(2))
        [1.55 0.  ]

    References:
        - Duchi, Hazan and Singer (2011). Adaptive subgradient methods for online learning and stochastic optimization.
          Journal of Machine Learning Research 12.
    """
    rate, penalty = as_rate(learning_rate), as_penalty("prox_adagrad", g, per_entry=True)
    initial, eps = as_scalar("initial_accumulator_value", initial_accumulator_value), as_scalar("eps", eps, "positive")

    def move(grads: PyTree, state: ProxAdagradState, params: PyTree, **_: Any) -> tuple[PyTree, ProxAdagradState]:
        squares = tree.add(state.sum_of_squares, tree.tmap(tree.abs2, grads))
        padded = tree.tmap(lambda square: square + eps, squares)
        moved = adaptive_step(penalty, params, grads, padded, rate(state.count), 0)
        return moved, ProxAdagradState(optax.safe_increment(state.count), squares)

    fill = lambda leaf: jnp.full(leaf.shape, initial, tree.real_dtype(leaf))
    return transformation(lambda params: ProxAdagradState(counter(), tree.tmap(fill, params)), move, penalty)


class FistaState(OptimiserState, HandlesPenalty):
    count: Array
    x: PyTree  # the last prox point
    t: Array


def fista(
    learning_rate: optax.ScalarOrSchedule, g: Function | None = None, *, restart: Any = "adaptive"
) -> Transformation:
    """FISTA for loops over the whole data.

        x⁺ = prox_g(y - s∇f(y), s),    y⁺ = x⁺ + β(x⁺ - x)

    The parameters are the extrapolated point `y`, at which the gradient is taken. They converge too, but the iterate
    that is always feasible, and that the guarantee is about, is `state.x`.

    Args:
        learning_rate: a number, or an optax schedule.
        g: a penalty or a set with a prox; by default none.
        restart: when to drop the momentum: when it points uphill (`"adaptive"`), every so many steps (a number), or
            never (`None`).

    Returns:
        An optax transformation, whose `update` needs `params`.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import optim, sets
        >>> tx = optim.fista(0.5, sets.NonNegative())
        >>> params, grads = jnp.array([2.0, 0.25]), jnp.array([1.0, 1.0])
        >>> updates, state = tx.update(grads, tx.init(params), params)
        >>> print(state.x)
        [1.5 0. ]

    References:
        - Beck and Teboulle (2009). A fast iterative shrinkage-thresholding algorithm for linear inverse problems. SIAM
          Journal on Imaging Sciences 2.
        - O'Donoghue and Candès (2015). Adaptive restart for accelerated gradient schemes. Foundations of Computational
          Mathematics 15.
    """
    rate, penalty, (adaptive, period) = as_rate(learning_rate), as_penalty("fista", g), as_restart(restart)

    def move(grads: PyTree, state: FistaState, params: PyTree, **_: Any) -> tuple[PyTree, FistaState]:
        x, count = descend(penalty, params, grads, rate(state.count)), optax.safe_increment(state.count)
        periodic = period is not None and count % period == 0
        due = recurrence.points_uphill(params, x, state.x, 1.0) if adaptive else periodic
        t, weight = recurrence.momentum(jnp.where(due, 0, state.t))
        return recurrence.extrapolate(weight, x, state.x), FistaState(count, x, t)

    init = lambda params: FistaState(counter(), tree.copy(params), jnp.ones((), tree.real_dtype(params)))
    return transformation(init, move)
