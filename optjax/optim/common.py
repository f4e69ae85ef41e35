"""What the transformations share."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax

from optjax.core import Array, Module, PyTree, tree
from optjax.core.checks import as_point, as_scalar
from optjax.core.modes import lenient
from optjax.functions import Function, Zero, functions_in
from optjax.optim.landing import landing_inside

_NO_PARAMS = (
    "You are using a transformation that requires the current value of parameters, "
    "but you are not passing `params` when calling `update`."
)


class OptimiserState(Module):
    """A module that passes for a named tuple, which is what Flax can save and optax can search.

    A real tuple could not be filled from a pickle of release 1. So it is a proxy: `isinstance` believes `__class__`.
    """

    _fields: ClassVar[tuple[str, ...]]
    _tuple_class: ClassVar[type]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._fields = cls._leaf_names
        members = {"__new__": lambda _, *args, **kwargs: cls(*args, **kwargs), "__module__": cls.__module__}
        cls._tuple_class = type(cls.__name__, (tuple,), members | {"_fields": cls._fields})

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._tuple_class

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), tuple(self)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._flatten()[0])

    def __len__(self) -> int:
        return len(self._leaf_names)

    def __getitem__(self, index: Any) -> Any:
        return tuple(self._flatten()[0])[index]

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._leaf_names, self, strict=True))


def widened(values: PyTree) -> PyTree:
    """In float32 at least: half precision would lose small steps and slow averages."""
    return tree.tmap(lambda leaf: jnp.asarray(leaf, jnp.promote_types(jnp.result_type(leaf), jnp.float32)), values)


def as_rate(learning_rate: optax.ScalarOrSchedule) -> Callable[[Array], Any]:
    if isinstance(learning_rate, Function):
        raise TypeError("learning_rate is a penalty or a set: the order is (learning_rate, g)")
    if callable(learning_rate):
        return learning_rate
    rate = as_scalar("learning_rate", learning_rate)
    return lambda count: rate


def as_penalty(owner: str, g: Any, *, per_entry: bool = False) -> Function:
    if g is None:
        return Zero()
    if not isinstance(g, Function):
        raise TypeError(
            f"{owner} needs g to be a penalty or a set, got {type(g).__name__}. "
            "optax.inject_hyperparams mistakes g for a schedule unless you pass static_args='g'"
        )
    if not g.has_prox:
        raise TypeError(f"{owner} needs the prox of g, but {g!r} has none in closed form")
    if per_entry and not all(part.takes_entry_steps for part in functions_in(g)):
        raise ValueError(
            f"{owner} takes the prox in its own metric, with a step for each entry, and {g!r} has no such prox. "
            "Separable functions and group norms do; for others use prox_sgd"
        )
    return g


def transformation(
    init: Callable[[PyTree], Any], move: Callable[..., tuple[PyTree, Any]], within: Function | None = None
) -> optax.GradientTransformationExtraArgs:
    """The transformation for `move(grads, state, params, **extra)`, which returns the new parameters and state.

    Its update is `new - params`. For a new value of 0 that is exact, and so is the zero after `apply_updates`.
    Other values are rounded into the domain of `within`. Among `extra`, `resolution` is the parameters' own epsilon.
    """

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[PyTree, Any]:
        if params is None:
            raise ValueError(_NO_PARAMS)
        # A parameter with no gradient, such as a frozen one, is left alone.
        missing = lambda leaf: leaf is None
        active = jax.tree.map(lambda u, p: None if u is None else jnp.asarray(p), updates, params, is_leaf=missing)
        if not jax.tree.leaves(active):  # a group that a mask has left empty
            return updates, state
        start, resolution = widened(active), tree.epsilon(as_point(active))
        new, state = move(tree.cast_like(updates, start), state, start, **extra | {"resolution": resolution})
        step = lambda after, before, u, p: (after - before).astype(jnp.result_type(u, p))
        steps = tree.tmap(step, new, start, updates, active)
        return steps if within is None else landing_inside(within, steps, new, start, active), state

    return optax.GradientTransformationExtraArgs(lenient(lambda params: init(widened(params))), lenient(update))


def counter() -> Array:
    return jnp.zeros((), jnp.int32)
