"""The linearised fixed point of a proximal gradient step, which serves to judge a point and to differentiate it.

A minimiser of `f + g` satisfies `x = prox(x - S∇f(x))` for steps S. With D the Jacobian of the prox and
H the Hessian of f, this condition has the Jacobian `J = I - D + DSH`, which is not symmetric. But the
solution of `J d = r` is `d = e + Du`, where `e = r - Dr` and

    (S⁻¹(D - D²) + DHD) u = D(S⁻¹(r + e) - He)

is symmetric, and positive semidefinite for a convex problem. Conjugate gradients solve that.
"""

from typing import Any

from optjax.core import Array, PyTree, tree
from optjax.core.differences import linearised
from optjax.linalg.krylov import LinearMap, linear_solve, noise_share, solve_to_rounding
from optjax.linalg.least_norm import solve_symmetric_singular
from optjax.linalg.minres import minres


class Linearisation:
    """The maps above at `x`. `metric` holds a curvature for each entry, and preconditions the solve.

    `g` is the function whose `prox` it is, if that may be a user's.
    """

    def __init__(
        self,
        prox: LinearMap,
        x: PyTree,
        gradient: PyTree,
        hessian: LinearMap,
        steps: PyTree,
        metric: PyTree,
        g: Any = None,
    ) -> None:
        self.x, self.gradient, self.hessian, self.steps, self.metric = x, gradient, hessian, steps, metric
        self.pushed = tree.axpy(tree.neg(steps), gradient, x)
        self.target, self.prox_jacobian, _ = linearised(prox, self._argument(), g, is_prox=True)

    def _argument(self) -> PyTree:
        return self.pushed

    def held(self, v: PyTree) -> PyTree:
        """The part of `v` that the penalty pins down."""
        return tree.sub(v, self.prox_jacobian(v))

    def reduced(self, u: PyTree) -> PyTree:
        """The symmetric matrix."""
        free = self.prox_jacobian(u)
        return self.prox_jacobian(tree.add(tree.divide(tree.sub(u, free), self.steps), self.hessian(free)))

    def force(self, r: PyTree, held: PyTree) -> PyTree:
        """The right side, before D is applied."""
        return tree.sub(tree.divide(tree.add(r, held), self.steps), self.hessian(held))

    def precondition(self, v: PyTree) -> PyTree:
        return tree.divide(v, self.metric)

    def _right_side(self, force: PyTree) -> tuple[PyTree, Array]:
        """`D·force`, which at a vertex is nothing but rounding errors, and by how much those are magnified in it."""
        b, roots = self.prox_jacobian(force), tree.sqrt(self.metric)
        return b, noise_share(b, force, lambda v: tree.divide(v, roots))

    def _solve_reduced(self, b: PyTree, magnified: Array) -> PyTree:
        return solve_to_rounding(self.reduced, b, self.precondition, magnified)

    def invert_reduced(self, force: PyTree) -> PyTree:
        """`u`; for a singular matrix the shortest in the sense of least squares."""
        b, magnified = self._right_side(force)
        return solve_symmetric_singular(self._solve_reduced, self.reduced, b, self.metric, magnified)

    def newton_step(self) -> PyTree:
        """Towards the fixed point; NaN if the linearised one does not exist."""
        r = tree.sub(self.target, self.x)
        held = self.held(r)
        u = self._solve_reduced(*self._right_side(self.force(r, held)))
        return tree.add(held, self.prox_jacobian(u))

    def _flip(self, v: PyTree) -> PyTree:
        """The signs E for which E·H·E is the adjoint of H."""
        return v

    def jacobian(self, v: PyTree) -> PyTree:
        return tree.add(self.held(v), self.prox_jacobian(tree.scale(self.steps, self.hessian(v))))

    def inverse(self, r: PyTree) -> PyTree:
        held = self.held(r)
        u = self.invert_reduced(self.force(r, held))
        return tree.add(held, self.prox_jacobian(u))

    def inverse_adjoint(self, c: PyTree) -> PyTree:
        c = self._flip(c)
        free = self.prox_jacobian(self.invert_reduced(c))
        spring = tree.divide(free, self.steps)
        return self._flip(tree.add(spring, self.held(tree.sub(tree.add(c, spring), self.hessian(free)))))

    def solve(self, r: PyTree) -> PyTree:
        """`J⁻¹ r`, differentiable to any order in `r` and in the problem."""
        return linear_solve(self.jacobian, r, self.inverse, self.inverse_adjoint)


class SaddleLinearisation(Linearisation):
    """The same for a pair `(x, y)`, where H is `[[∇²f, Kᴴ], [-K, 0]]`: symmetric once its last rows change sign.

    For y, `prox` is the shrinkage of h, which takes y over its steps. It has the Jacobian of the prox of h*
    without that one's two scalings, which can overflow.
    """

    def _argument(self) -> PyTree:
        return self.pushed[0], tree.divide(self.pushed[1], self.steps[1])

    def _flip(self, v: PyTree) -> PyTree:
        return v[0], tree.neg(v[1])

    def invert_reduced(self, force: PyTree) -> PyTree:
        b, roots = self.prox_jacobian(force), tree.sqrt(self.steps)
        magnified = noise_share(b, force, lambda v: tree.scale(roots, v))
        symmetric = lambda u: self._flip(self.reduced(u))
        solve = lambda b, magnified: minres(symmetric, b, roots, magnified)
        return solve_symmetric_singular(solve, symmetric, self._flip(b), tree.reciprocal(self.steps), magnified)
