"""Mirror descent, which steps in the coordinates of a mirror map ∇φ:

x⁺ = (∇φ)⁻¹(∇φ(x) - s∇f(x)), brought back to the set
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, Module, PyTree, rounding, static, tree
from optjax.core.checks import as_choice
from optjax.core.tracing.capture import UserCallable
from optjax.functions import Function
from optjax.optimality import smooth
from optjax.problems import Composite
from optjax.solvers.base import Solver, State
from optjax.solvers.schedules import as_schedule, step_at
from optjax.solvers.search.curvature import adapted_step, curvature_between, curvature_ratio
from optjax.solvers.steps import StepRule
from optjax.solvers.traits import COMPOSITE, PROX_OF_G, SMOOTH_F, Need, Traits, is_unpenalised

_has_fixed_mass = lambda g: hasattr(g, "as_simplex") or hasattr(g, "kl_project")
_is_positive = lambda problem: _has_fixed_mass(problem.g) or hasattr(problem.g, "is_orthant")
_POSITIVE = Need("a Simplex, Transport or NonNegative for the entropic map", _is_positive, "Leave mirror out")
_SET = Need("g to be a set for a map of your own", lambda p: p.g.is_indicator or is_unpenalised(p), "Add g to f")
_LIFT = 1e-3  # the share spread over all weights at the start, since one of 0 would stay 0 for ever


class Mirror(Module):
    """`"euclidean"`, `"entropic"` or a user's pair of maps, as functions of the set `g`."""

    maps: tuple[UserCallable, UserCallable] | None
    name: str | None = static()

    def __init__(self, mirror: Any) -> None:
        own = isinstance(mirror, tuple | list) and len(mirror) == 2
        self.maps = (UserCallable("to_dual", mirror[0]), UserCallable("to_primal", mirror[1])) if own else None
        self.name = "own" if own else as_choice("mirror", mirror, (None, "euclidean", "entropic"))

    def is_entropic(self, g: Function) -> bool:
        return self.name == "entropic" or (self.name is None and _has_fixed_mass(g))

    @property
    def needs(self) -> tuple[Need, ...]:
        return {"entropic": (_POSITIVE,), "own": (_SET,)}.get(self.name or "", ())

    def start(self, g: Function, x: PyTree) -> PyTree:
        """A point of the set at which the map is defined."""
        x = g.enter_domain(x)
        if not self.is_entropic(g):
            return x
        mean = tree.total(x) / tree.size(x)
        lifted = tree.tmap(lambda u: (1 - _LIFT) * u + _LIFT * jnp.where(mean > 0, mean, 1).astype(u.dtype), x)
        if hasattr(g, "kl_project"):
            lifted = g.kl_project(self.to_dual(g, lifted))
        return tree.select(tree.every(tree.tmap(lambda u: u > 0, x)), x, lifted)

    def to_dual(self, g: Function, x: PyTree) -> PyTree:
        if self.maps is not None:
            return tree.cast_like(self.maps[0](x), x)
        return tree.tmap(lambda u: jnp.log(jnp.maximum(u, jnp.finfo(u.dtype).tiny)), x) if self.is_entropic(g) else x

    def to_primal(self, g: Function, dual: PyTree, step: Any) -> PyTree:
        if self.maps is not None:
            return tree.cast_like(self.maps[1](dual), dual)
        if not self.is_entropic(g):
            return g.prox(dual, step)
        if hasattr(g, "kl_project"):
            return g.kl_project(dual)
        entries, unravel = tree.ravel(dual)
        return unravel(g.as_simplex * jax.nn.softmax(entries) if hasattr(g, "as_simplex") else jnp.exp(entries))

    def move(self, g: Function, x: PyTree, gradient: PyTree, step: Any) -> PyTree:
        return self.to_primal(g, tree.axpy(-step, gradient, self.to_dual(g, x)), step)

    def trace_callables(self, x: PyTree) -> Any:
        return self.maps and self.maps[1](tree.cast_like(self.maps[0](x), x))


class MirrorDescentState(State):
    size: Array  # of the next step, when the method finds its own


class MirrorDescent(Solver, resumes=MirrorDescentState):
    """Gradient steps in the geometry of a mirror map. Every iterate is feasible.

        ∇φ(x⁺) = ∇φ(x) - s∇f(x)

    Args:
        step: a number, a schedule or a rule. By default it backtracks on the smoothness relative to the map, which
            needs a smooth `f`.
        mirror: `"euclidean"`; `"entropic"`, for multiplicative weights, the default on a `Simplex` and on `Transport`;
            or a pair of callables `(to_dual, to_primal)`, of which the second must land in the set.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, sets, solvers
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> print(optjax.minimize(f, jnp.ones(2), sets.Simplex(2.0), solver=solvers.MirrorDescent()).x.round(2))
        [0.5 1.5]

    References:
        - Beck and Teboulle (2003). Mirror descent and nonlinear projected subgradient methods for convex optimization.
          Operations Research Letters 31.
    """

    step: StepRule | None
    mirror: Mirror

    def __init__(self, step: Any = None, *, mirror: Any = None) -> None:
        self.step, self.mirror = as_schedule(self, step), Mirror(mirror)

    @property
    def traits(self) -> Traits:
        return Traits((COMPOSITE, *[SMOOTH_F] * (self.step is None), PROX_OF_G, *self.mirror.needs))

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> MirrorDescentState:
        point = smooth.evaluate(problem.f, self.mirror.start(problem.g, x0))
        steepest = tree.largest(tree.absolute(smooth.gradient(problem.f, point)))
        value = point.loss + problem.g.value_inside(point.x)
        return MirrorDescentState(point.x, value, jnp.int32(0), tree.ratio(1, steepest, 1))

    def update(self, problem: Composite, state: MirrorDescentState) -> MirrorDescentState:
        f, g = problem.f, problem.g
        size = state.size if self.step is None else step_at(self.step, state.steps)
        start = smooth.evaluate(f, state.x)
        end = smooth.evaluate(f, self.mirror.move(g, state.x, smooth.gradient(f, start), size))
        value = end.loss + (g(end.x) if self.mirror.maps else g.value_inside(end.x))
        moved = MirrorDescentState(end.x, value, state.steps + 1, state.size)
        if self.step is not None:
            return moved
        # Both are symmetrised Bregman distances: of the loss, and of the mirror map.
        duals = self.mirror.to_dual(g, end.x), self.mirror.to_dual(g, state.x)
        room = tree.vdot(tree.sub(*duals), tree.sub(end.x, state.x))
        room += (rounding.FORMULA * tree.epsilon(state.x)) ** 2 * tree.absolute_dot(state.x, duals[1])
        strain = curvature_ratio(size * curvature_between(start, end), room, value)
        after = tree.select(strain <= 1, moved, state._replace(steps=moved.steps))
        return after._replace(size=adapted_step(state.size, strain))
