"""The linearised optimality condition of `f + g`, which serves to judge a point and to differentiate it.

A minimiser satisfies `x = prox(x - S∇f(x))` for steps S. With D the Jacobian of the prox and H the
Hessian of f, the condition's Jacobian is `J = I - D + DSH`, which is not symmetric. But the solution
of `J d = r` is `d = e + Du`, where `e = r - Dr` and

    (S⁻¹(D - D²) + DHD) u = D(S⁻¹(r + e) - He)

is symmetric, and positive semidefinite for a convex problem. Conjugate gradients solve that.
"""

import jax
import jax.numpy as jnp

from optjax.core import tree
from optjax.core.function import Function
from optjax.core.tree import PyTree
from optjax.linops.krylov import solve_to_rounding
from optjax.problems import smooth


class Linearisation:
    """The maps above at one point. `metric` holds a curvature for each entry."""

    def __init__(self, f: Function, g: Function, point: smooth.Point, gradient: PyTree, metric: PyTree) -> None:
        self.metric = metric
        self.steps = g._admissible(tree.tmap(jnp.reciprocal, metric))
        self.pushed = tree.axpy(tree.neg(self.steps), gradient, point.x)
        self.target, self.prox_jacobian = jax.linearize(lambda w: g.prox(w, self.steps), self.pushed)
        self.hessian = smooth.hessian(f, point)

    def held(self, v: PyTree) -> PyTree:
        """The part of `v` that the penalty pins down."""
        return tree.sub(v, self.prox_jacobian(v))

    def reduced(self, u: PyTree) -> PyTree:
        """The symmetric matrix."""
        free = self.prox_jacobian(u)
        return self.prox_jacobian(tree.add(tree.divide(tree.sub(u, free), self.steps), self.hessian(free)))

    def right_side(self, r: PyTree, held: PyTree) -> PyTree:
        return self.prox_jacobian(tree.sub(tree.divide(tree.add(r, held), self.steps), self.hessian(held)))

    def precondition(self, v: PyTree) -> PyTree:
        return tree.divide(v, self.metric)

    def solve(self, r: PyTree) -> PyTree:
        """`J⁻¹ r`, differentiable to any order in `r` and in the problem."""

        def jacobian(v: PyTree) -> PyTree:
            return tree.add(self.held(v), self.prox_jacobian(tree.scale(self.steps, self.hessian(v))))

        def inverse(r: PyTree) -> PyTree:
            held = self.held(r)
            u = solve_to_rounding(self.reduced, self.right_side(r, held), self.precondition)
            return tree.add(held, self.prox_jacobian(u))

        def inverse_transposed(cotangent: PyTree) -> PyTree:
            c = tree.conj(cotangent)  # JAX transposes without conjugating
            free = self.prox_jacobian(solve_to_rounding(self.reduced, self.prox_jacobian(c), self.precondition))
            spring = tree.divide(free, self.steps)
            return tree.conj(tree.add(spring, self.held(tree.sub(tree.add(c, spring), self.hessian(free)))))

        # JAX cannot transpose the solve if only some leaves of r vary, so it is handed one vector.
        vector, unravel = tree.ravel(r)
        flat = lambda fn: lambda *args: tree.ravel(fn(unravel(args[-1])))[0]
        return unravel(jax.lax.custom_linear_solve(flat(jacobian), vector, flat(inverse), flat(inverse_transposed)))


def local_metric(f: Function, point: smooth.Point, scale: smooth.Units) -> PyTree:
    """A curvature for each entry, whatever its units."""
    metric = tree.scale(smooth.stiffness(f, point, scale), scale.weights)
    return metric if scale.known else smooth.equilibrate(smooth.hessian(f, point), metric, point.x)
