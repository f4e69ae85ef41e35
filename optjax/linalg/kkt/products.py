"""The conditions in `dense` by conjugate gradients, where no factor would fit. Refinement finishes a rough solve."""

import jax.numpy as jnp

from optjax.core import Array
from optjax.linalg.kkt.dense import Solve
from optjax.linalg.kkt.matrices import Matrix
from optjax.linalg.krylov import krylov_start, krylov_until

_REDUCTION, _MOST_STEPS = 1e-4, 100  # of the squared residual


class ByProducts:
    softness, damping, shows_curvature = 0.1, 0.5, False  # stiffer rows would slow the iteration

    def factorise(self, Q: Matrix, K: Matrix, D: Array, W: Array, shift: Array) -> Solve:
        diagonal = jnp.abs(Q.diagonal()) + D + K.mapped(jnp.square).adjoint(W)
        product, precondition = lambda v: Q.times(v) + D * v + K.adjoint(W * K.times(v)), lambda v: v / diagonal

        def solve(force: Array, pull: Array) -> tuple[Array, Array]:
            b = force + K.adjoint(pull)
            # A rigid bound's entry would dwarf the others in the residual.
            guess = precondition(b) * (diagonal < 2 * D)
            start = krylov_start(guess, b - product(guess), precondition)
            dx = krylov_until(start, product, precondition, _REDUCTION * start.rho, _MOST_STEPS)
            return dx, W * K.times(dx) - pull

        return solve
