"""Any optax optimiser as a solver."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax

from optjax.core import Array, PyTree, tree
from optjax.core.checks import as_size
from optjax.core.meshes.manual import hides_values
from optjax.core.module import ByIdentity, static
from optjax.core.tracing.capture import UserCallable
from optjax.functions import Function
from optjax.optimality.limits import restricts
from optjax.problems import Composite
from optjax.solvers.base import Solver, State, require_key, require_needs, step_key
from optjax.solvers.stochastic.base import in_order
from optjax.solvers.stochastic.samples import Samples, data_term
from optjax.solvers.traits import COMPOSITE, PROX_OF_SETS, Need, Traits


class HandlesPenalty:
    """Marks the state of a transformation that applies a prox itself."""


class OptaxState(State):
    inner: Any  # the transformation's own state
    key: Array | None


class Optax(Solver):
    """Any optax optimiser, with the stopping rule, history and derivatives of `solve`.

    The iterates are those of a plain optax loop. A set `g` is projected onto. A penalty adds its gradient, unless `tx`
    is from `optjax.optim` and applies the prox itself.

    Args:
        tx: an optax transformation, such as `optax.adam(1e-2)`.
        batch_size: if given, an update is one shuffled epoch of such batches. By default it is one step on the whole
            loss.

    Example:
        >>> import optax
        >>> import optjax
        >>> from optjax import losses, solvers
        >>> f = losses.Quadratic([[2.0, 1.0], [1.0, 2.0]], [-4.0, -5.0])
        >>> print(optjax.minimize(f, solver=solvers.Optax(optax.sgd(0.5))).x.round(2))
        [1. 2.]
    """

    start: UserCallable
    transform: UserCallable | None
    searching: ByIdentity | None = static(repr=False)  # an update that takes the loss itself, as L-BFGS does
    batch_size: int | None = static()
    is_probed: bool = static(repr=False)  # whether it is known which of the two `tx` is

    def __init__(self, tx: optax.GradientTransformation, *, batch_size: int | None = None) -> None:
        if not all(callable(getattr(tx, name, None)) for name in ("init", "update")) or isinstance(tx, Solver | type):
            raise TypeError(f"tx must be an optax transformation such as optax.adam(1e-2), got {tx!r}")
        searches = _takes_the_loss(tx.init, tx.update, jax.ShapeDtypeStruct((1,), jnp.float32))
        self.start, self.is_probed = UserCallable("tx.init", tx.init), searches is not None
        self.transform = None if searches else UserCallable("tx.update", tx.update)
        self.searching = ByIdentity(tx.update) if searches else None
        self.batch_size = None if batch_size is None else as_size("batch_size", batch_size)

    def _fitted_to(self, x: PyTree) -> Self:
        """A mask fits only the real parameters, so they have to show whether `tx` searches."""
        if self.is_probed or not hides_values(self.transform):
            return self
        update = self.transform.fn  # type: ignore[union-attr]
        if not _takes_the_loss(self.start, update.target, x):
            return self
        return self._replace(transform=None, searching=update)

    @property
    def traits(self) -> Traits:
        can_batch = lambda problem: data_term(problem.f) and not self.searching
        batches = Need("a mean over samples, and no line search, for batches", can_batch, "Leave batch_size out")
        return Traits((COMPOSITE, PROX_OF_SETS, *[batches] * (self.batch_size is not None)))

    def trace_callables(self, x: PyTree) -> Any:
        inner = self.start(x)
        return inner, self._fitted_to(x).transform and self.transform(x, inner, x)  # type: ignore[misc]

    def init(self, problem: Composite, x0: PyTree = None, *, key: Array | None = None) -> OptaxState:
        require_needs(self._fitted_to(x0), problem)
        x = problem.g.enter_domain(x0) if restricts(problem.g) else x0
        inner = tree.tmap(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), self.start(x))
        key = None if self.batch_size is None else require_key(self, key)
        return OptaxState(x, problem.value_inside(x), jnp.int32(0), inner, key)

    def _move(self, g: Function, loss: Any, x: PyTree, inner: Any, gradient: PyTree) -> tuple[PyTree, Any]:
        marked = lambda node: isinstance(node, HandlesPenalty)
        handled = any(map(marked, jax.tree.leaves(inner, is_leaf=marked)))
        if not handled and g.summands() and not g.is_indicator:
            gradient = tree.add(gradient, tree.value_and_gradient(g.value_inside, x)[1])
        if self.searching is None:
            updates, after = self.transform(gradient, inner, x)  # type: ignore[misc]
        else:
            updates, after = _searched(self.searching.target, loss, x, inner, gradient)
        x = optax.apply_updates(x, updates)
        after = tree.tmap(lambda new, old: jnp.asarray(new, old.dtype), after, inner)
        return (g.enter_domain(x) if restricts(g) else x), after

    def update(self, problem: Composite, state: OptaxState) -> OptaxState:
        solver = self._fitted_to(state.x)
        move = lambda pair, gradient: solver._move(problem.g, problem.value_inside, pair[0], pair[1], gradient)
        if self.batch_size is None:
            x, inner = move((state.x, state.inner), tree.value_and_gradient(problem.f, state.x)[1])
        else:
            samples = Samples(problem.f, state.x)
            order = jax.random.permutation(step_key(state), samples.count)

            def step(pair: Any, batch: Any) -> Any:
                gradient = samples.with_rest(samples.take(batch.indices).gradient(pair[0], batch.shares), pair[0])
                return move(pair, tree.scale(batch.fill, gradient)), None

            draw = in_order(samples, min(self.batch_size, samples.count), order)
            x, inner = jax.lax.scan(step, (state.x, state.inner), draw)[0]
        return state.moved_to(problem, x, inner=inner)


def _takes_the_loss(init: Callable[..., Any], update: Callable[..., Any], x: PyTree) -> bool | None:
    """Whether `update` insists on the extra arguments of a line search, or None if `x` does not suit it."""
    try:
        jax.eval_shape(lambda x: update(x, init(x), x), x)
    except Exception as error:
        return (isinstance(error, TypeError) and "value" in str(error) and "missing" in str(error)) or None
    return False


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _groups_in(inner: Any, x: PyTree) -> list[PyTree]:
    """The parts of a transformation's state that look like `x` with some leaves masked, one for each mask."""
    whole: Any = jax.tree.structure(x)
    is_group = lambda node: whole == jax.tree.structure(node, is_leaf=_is_masked)
    groups = {jax.tree.structure(node): node for node in jax.tree.leaves(inner, is_leaf=is_group) if is_group(node)}
    return [group for structure, group in groups.items() if whole != structure]


def _searched(update: Callable[..., Any], loss: Any, x: PyTree, inner: Any, gradient: PyTree) -> tuple[PyTree, Any]:
    """A mask hides leaves from a line search, but not from the loss and the gradient that it is given."""
    if not (groups := _groups_in(inner, x)):
        return update(gradient, inner, x, value=loss(x), grad=gradient, value_fn=loss)
    either = lambda group, masked, kept: jax.tree.map(
        lambda node, a, b: a if _is_masked(node) else b, group, masked, kept, is_leaf=_is_masked
    )
    options = {"value": loss(x), "value_fn": lambda group: loss(either(group, x, group))}
    for grad in [gradient, *(either(group, group, gradient) for group in groups)]:
        try:
            return update(gradient, inner, x, grad=grad, **options)
        except ValueError as error:  # the gradient is not that of the group which searches
            failure = error
    failure.add_note("If several groups search, pass mask_compatible_extra_args=True to optax.partition or masked.")
    raise failure
