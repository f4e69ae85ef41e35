"""Pieces as a user would write them, with public names only."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import optjax
from optjax import linops, losses, sets
from optjax.solvers import steps


class Kinked(optjax.Function):
    """An ℓ1 norm with no conjugate. `lam` may be a weight for each entry."""

    lam: Any
    smooth, separable = False, True

    def weights(self, x):
        return self.lam

    def __call__(self, x):
        return jnp.sum(self.weights(x) * jnp.abs(x))

    def prox(self, x, step=1.0):
        return x - jnp.clip(x, -step * self.weights(x), step * self.weights(x))


class OwnL1(Kinked):
    def conjugate(self):
        return sets.Box(-self.lam, self.lam)


class ByPosition(Kinked):
    """Its weights are in no field, and depend on the size of x."""

    def weights(self, x):
        return self.lam * jnp.linspace(0.5, 1.5, x.size).at[0].set(0)


class Groups(optjax.Function):
    """Groups of four, of which it says nothing."""

    lam: Any
    smooth = False

    def __call__(self, x):
        return self.lam * jnp.sum(jnp.linalg.norm(x.reshape(-1, 4), axis=1))

    def prox(self, x, step=1.0):
        squares = jnp.repeat(jnp.sum(x.reshape(-1, 4) ** 2, axis=1), 4)
        return x * (1 - step * self.lam / jnp.sqrt(jnp.maximum(squares, (step * self.lam) ** 2)))

    def conjugate(self):
        return GroupBalls(self.lam)


class GroupBalls(sets.Set):
    radius: Any

    def project(self, x):
        return x - Groups(self.radius).prox(x)


class LabelledGroups(Groups):
    def block_labels(self, x):
        return np.arange(x.size) // 4


class Centred(optjax.Function):
    """`lam·‖x - mean‖₂`, whose prox fills in zeros."""

    lam: Any
    smooth = False

    def __call__(self, x):
        return self.lam * jnp.linalg.norm(x - x.mean())

    def prox(self, x, step=1.0):
        return x - CentredBall(step * self.lam).project(x)

    def conjugate(self):
        return CentredBall(self.lam)


class CentredBall(sets.Set):
    radius: Any

    def project(self, x):
        return sets.L2Ball(self.radius).project(x - x.mean())


class Residual(optjax.LinearComposite):
    A: linops.LinearOperator
    y: jax.Array

    def linear_operator(self):
        return self.A

    def outer_function(self):
        return optjax.prox.Translated(optjax.prox.SquaredL2(1 / len(self.y)), self.y)


class Columns(linops.LinearOperator):
    transposed: jax.Array

    @property
    def shape(self):
        return self.transposed.shape[::-1]

    def apply(self, x):
        return self.transposed.T @ x

    def column_at(self, index):
        return self.transposed[index]


class HalfSquare(losses.SampleLoss):
    scale: Any
    quadratic = True

    def value(self, z, y):
        return self.scale * (z - y) ** 2 / 2

    def conjugate(self, dual, y):
        return dual * y + dual**2 / (2 * self.scale)


class Halving(steps.StepRule):
    """Rejects a step that takes the objective above its first value, and halves the next."""

    first: float

    def init(self, problem, point):
        return steps.StepState(self.first)

    def update(self, problem, state, start, trial):
        accepted = problem.value_inside(trial.x) <= problem.value_inside(jax.tree.map(jnp.zeros_like, trial.x))
        return accepted, state._replace(size=jnp.where(accepted, state.size, state.size / 2))
