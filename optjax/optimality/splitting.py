"""Any problem as `smooth(x) + g(x) + h(Kx)`, where `g` and `h` have a prox: the form that splitting methods solve.

With a multiplier `y` for `Kx`, a solution is a fixed point, for any steps T and Σ, of

    x = prox_g(x - T(∇smooth(x) + Kᴴy)),    y = prox_h*(y + ΣKx)
"""

from optjax.core import Array, Module, PyTree, tree
from optjax.functions import Function, Zero
from optjax.functions.sums import Delegating, Sum, merge, total
from optjax.optimality.limits import restricts


class CannotSplit(TypeError):
    pass


class Whole(Delegating):
    """A function that is handled through its own prox, even if it has a linear map."""

    f: Function

    @property
    def _equivalent(self) -> Function:
        return self.f

    def unwrapped(self, x: PyTree) -> tuple[Function, PyTree]:
        return self.f, x


class Splitting(Module):
    smooth: Function
    g: Function
    coupled: Sum  # its linear map is Kx and its outer function is h

    @property
    def h(self) -> Function:
        return self.coupled.outer_function()

    def summands(self) -> list[Function]:
        return [*self.smooth.summands(), *self.g.summands(), *self.coupled.terms]

    def forward(self, x: PyTree) -> PyTree:
        return self.coupled.linear_map(x)

    def adjoint(self, y: PyTree, x: PyTree) -> PyTree:
        return self.coupled.linear_adjoint(y, x)

    def dual_step(self, y: PyTree, Kx: PyTree, steps: PyTree) -> tuple[PyTree, PyTree]:
        """`prox_h*(y + Σ·Kx)`, and the point of `h` at which that is a subgradient."""
        pushed = tree.add(Kx, tree.divide(y, steps))
        inverse = tree.reciprocal(steps)
        return tree.scale(steps, self.h.prox_residual(pushed, inverse)), self.h.prox(pushed, inverse)

    def admissible_dual(self, steps: PyTree) -> PyTree:
        return tree.reciprocal(self.h.admissible_steps(tree.reciprocal(steps)))


def split(f: Function, g: Function, constraints: tuple[Function, ...] = ()) -> Splitting:
    """Sort the terms of `f + g`. `constraints` go last among the coupled terms, in their order."""
    # A term such as a logarithm is safer under its prox, which cannot leave its domain.
    by_gradient = lambda term: term.smooth and (term.is_quadratic or not term.has_prox)
    smooth_terms = [term for term in f.summands() if by_gradient(term)]
    rest = merge([*g.summands(), *(term for term in f.summands() if not by_gradient(term))])
    direct = [term for term in rest if term.has_prox and not (term.is_quadratic and constraints)]
    # Iterates satisfy the term that plays g exactly, which matters most for a set.
    kept = min(direct, key=lambda term: (term.smooth, not restricts(term))) if direct else Zero()
    coupled: list[Function] = []
    for term in rest:
        if term is kept:
            continue
        if by_gradient(term):
            smooth_terms.append(term)
        elif term.has_prox:
            coupled.append(Whole(term))
        elif term.outer_function().has_prox:
            coupled.append(term)
        else:
            raise CannotSplit(f"{term!r} has neither a gradient nor a prox, so only solvers.Subgradient can handle it")
    return Splitting(total(smooth_terms), kept, Sum((*coupled, *constraints)))


def envelope(g: Function, at: PyTree, steps: PyTree) -> Array:
    """The Moreau envelope, through which the optimal value is smooth even in the parameters of a set."""
    target, penalty = g.prox_and_value(at, steps)
    offset = tree.sub(target, at)
    return penalty + tree.vdot(offset, tree.divide(offset, steps)) / 2
