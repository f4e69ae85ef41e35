"""Turning input as people hold it into clean arrays, or into an error that names the cause.

A traced value cannot be inspected, so an invalid one becomes NaN and shows in the solve's status.
"""

import contextlib
import numbers
import operator
from collections.abc import Callable, Iterator
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optjax.core import tree
from optjax.core.data.frames import require_same_rows
from optjax.core.data.narrowing import check_narrowing, keeping_far_columns
from optjax.core.data.reading import read_numbers
from optjax.core.host import converted, on_device
from optjax.core.meshes.manual import varying_axes
from optjax.core.tree import PyTree
from optjax.core.warning import warn_caller


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def _narrowed(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "biu":
        return converted(array, default_float())
    kind = {"f": "float", "c": "complex"}.get(array.dtype.kind)
    widest = {"float": 64, "complex": 128}
    dtype = f"{kind}{min(8 * array.itemsize, widest[kind])}" if kind else array.dtype
    with np.errstate(over="ignore"):
        return converted(array, jax.dtypes.canonicalize_dtype(np.dtype(dtype)))


def at_once(*values: Any) -> contextlib.AbstractContextManager[None]:
    """Work on `values` is done now unless they are traced, even inside `jit`."""
    # Under shard_map, JAX cannot mix traced values with the constants of this mode.
    return contextlib.nullcontext() if varying_axes(values) else jax.ensure_compile_time_eval()


def _is_traced_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and is_traced(value)


def _is_on_host(array: Array) -> bool:
    return array.is_fully_addressable and {device.platform for device in array.devices()} == {"cpu"}


def as_inexact(name: str, value: Any) -> Any:
    """A floating-point array: JAX if `value` is, else NumPy, so that it can be checked inside `jit`."""
    if _is_traced_list(value):
        value = jnp.asarray(value)
    if not isinstance(value, jax.Array):
        return _narrowed(read_numbers(name, value))
    if jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    with jax.ensure_compile_time_eval():
        return value.astype(default_float())


def as_precise(name: str, value: Any) -> Any:
    """`as_inexact` in float32 at least. Sums in half precision overflow, and keep three digits."""
    array = as_inexact(name, value)
    if array.dtype.itemsize >= 4:
        return array
    with jax.ensure_compile_time_eval():
        return converted(array, np.float32) if isinstance(array, np.ndarray) else array.astype(np.float32)


def holds(test: Callable[..., Any], *values: Any) -> bool:
    """Whether `test(xp, *values)` is true everywhere, for concrete values, wherever they live."""
    if all(_is_on_host(v) for v in values if isinstance(v, jax.Array)):
        with np.errstate(all="ignore"):
            return bool(np.all(test(np, *map(np.asarray, values))))
    with jax.ensure_compile_time_eval():
        return bool(jnp.all(test(jnp, *values)))


def require_finite(name: str, array: Any) -> None:
    # A finite sum clears the array without a temporary of its size.
    if is_traced(array) or holds(lambda xp, a: xp.isfinite(a.sum()) or xp.isfinite(a), array):
        return
    if holds(lambda xp, a: ~xp.isnan(a), array):
        raise ValueError(f"{name} contains inf, or a number too large for {array.dtype}")
    raise ValueError(f"{name} contains NaN")


def as_data(name: str, value: Any, ndim: tuple[int, ...] | None = None) -> Array:
    """A finite, non-empty floating-point array, or an error if its dtype loses some of a column."""
    given = value if isinstance(value, jax.Array) or _is_traced_list(value) else read_numbers(name, value)
    array = as_precise(name, given)
    if array.size == 0:
        raise ValueError(f"{name} is empty: it has shape {array.shape}")
    if ndim is not None and array.ndim not in ndim:
        wanted = " or ".join(map(str, ndim))
        raise ValueError(f"{name} must have {wanted} dimensions, but has shape {array.shape}")
    require_finite(name, array)
    check_cast(name, given, array.dtype)
    return on_device(array)


def check_cast(name: str, given: Any, dtype: np.dtype) -> None:
    """`check_narrowing`, where the numbers can be read without a transfer."""
    is_at_hand = isinstance(given, jax.Array) and not is_traced(given) and _is_on_host(given)
    if is_at_hand or isinstance(given, np.ndarray):
        check_narrowing(name, np.asarray(given), dtype)


@contextlib.contextmanager
def as_limits() -> Iterator[None]:
    """For limits and costs. An answer is held to a share of their size, which the cast keeps."""
    with keeping_far_columns() as far:
        yield
        while far:
            name, columns = far.popitem()
            warn_caller(f"{columns.complaint(name)} if the differences between its entries matter.")


def as_vector(name: str, value: Any, length: int, of: str) -> Array:
    """Finite data with `length` entries, given flat or as a column."""
    with as_limits():
        array = as_data(name, value)
    if array.shape not in ((length,), (length, 1)) and not (length == 1 and array.ndim == 0):
        raise ValueError(f"{name} has shape {array.shape}, but {of} calls for shape ({length},)")
    return array if array.ndim == 1 else array.reshape(length)


def is_number_list(value: Any) -> bool:
    if not isinstance(value, list) or not value:
        return False
    if all(isinstance(item, numbers.Number | np.bool_) for item in value):
        return True
    return all(map(is_number_list, value)) and len({np.shape(row) for row in value}) == 1


def as_point(value: PyTree, name: str = "x", finite: bool = False) -> PyTree:
    """A pytree of floating-point JAX arrays. A list of plain numbers is one array."""

    def clean(leaf: Any) -> Array:
        array = as_inexact(name, leaf)
        if finite:
            require_finite(name, array)
        return on_device(array)

    return jax.tree.map(clean, value, is_leaf=is_number_list)


def as_masked(values: PyTree, mask: PyTree) -> tuple[PyTree, PyTree]:
    """Partly known values, with 0 for the rest, and the mask of the known. With no mask, NaN marks the rest."""

    def clean(leaf: Any, known: Any) -> tuple[Array, Array]:
        require_same_rows(values=leaf, mask=known)
        leaf = np.ma.filled(leaf.astype(float), np.nan) if np.ma.isMA(leaf) else leaf
        array = as_precise("values", leaf)
        known = array == array if known is None else as_inexact("mask", known) != 0
        if array.shape not in (known.shape, ()):
            raise ValueError(f"mask has shape {known.shape}, but values has shape {array.shape}")
        array = (jnp if is_traced((array, known)) else np).where(known, array, 0)
        require_finite("values", array)
        if isinstance(array, np.ndarray) and np.ndim(leaf):
            check_narrowing("values", read_numbers("values", leaf)[known], array.dtype)
        return jnp.asarray(array), jnp.asarray(known)

    leaves, structure = jax.tree.flatten(values, is_leaf=is_number_list)
    masks = [None] * len(leaves) if mask is None else jax.tree.leaves(mask, is_leaf=is_number_list)
    if len(masks) != len(leaves):
        raise ValueError("mask and values are pytrees of different structure")
    pairs = list(map(clean, leaves, masks))
    return jax.tree.unflatten(structure, [v for v, _ in pairs]), jax.tree.unflatten(structure, [m for _, m in pairs])


_RANGES: dict[str, Callable[[Any], Any]] = {
    "real": lambda v: v == v,
    "finite": lambda v: abs(v) < np.inf,
    "non-negative": lambda v: (v >= 0) & (v < np.inf),
    "positive": lambda v: (v > 0) & (v < np.inf),
    "non-negative or infinite": lambda v: v >= 0,
}


def ensure(value: Any, valid: Callable[[Any], Any], message: str) -> Any:
    """`value` if it is valid. Otherwise an error, or NaN when it is traced."""
    if is_traced(value):
        return jnp.where(valid(value), value, jnp.nan)
    if not holds(lambda _, v: valid(v), value):
        raise ValueError(f"{message}, got {value}" if np.size(value) == 1 else message)
    return value


def as_parameter(name: str, value: PyTree, must_be: str = "non-negative") -> PyTree:
    """A number, an array or a pytree of them, in the named range.

    Plain numbers stay Python floats, which take on the precision of whatever they meet.
    """

    def clean(leaf: Any) -> Any:
        number = float(leaf) if isinstance(leaf, numbers.Real) else as_precise(name, leaf)
        if must_be != "finite" and jnp.iscomplexobj(number):
            raise TypeError(f"{name} must be real, got complex values")
        wanted = {"real": "a number, not NaN", "finite": "finite, not NaN or inf"}.get(must_be)
        wanted = wanted or (must_be if "infinite" in must_be else f"{must_be} and finite")
        number = ensure(number, _RANGES[must_be], f"{name} must be {wanted}")
        return number if isinstance(number, float) else on_device(number)

    if value is None:
        raise TypeError(f"{name} must be a number or an array, got None")
    return jax.tree.map(clean, value, is_leaf=is_number_list)


def as_scalar(name: str, value: Any, must_be: str = "non-negative") -> Any:
    number = as_parameter(name, value, must_be)
    if not isinstance(number, float | jax.Array) or jnp.ndim(number):
        raise ValueError(f"{name} must be a single number; use jax.vmap to sweep over several")
    return number


def as_count(name: str, value: Any, minimum: int = 1) -> Any:
    """A whole number of at least `minimum`. A traced one passes unchecked."""
    if is_traced(value):
        return value
    try:
        count = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {count}")
    return count


def as_size(name: str, value: Any, minimum: int = 1) -> int:
    """A count that fixes an array shape, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"{name} fixes an array shape, so it cannot be traced: pass a Python int")
    return as_count(name, value, minimum)


def as_choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def per_entry(name: str, parameter: PyTree, x: PyTree) -> PyTree:
    """`parameter` with the structure of `x`, each leaf broadcastable to the leaf it meets."""
    try:
        leaves = tree.spread(parameter, x)
    except ValueError:
        raise ValueError(
            f"{name} has structure {jax.tree.structure(parameter)}, but x has {jax.tree.structure(x)}"
        ) from None

    def fit(leaf: Any, entry: Array) -> Any:
        shape = jnp.shape(leaf)
        if shape == (*entry.shape, 1):
            return leaf[..., 0]
        pairs = zip(reversed(shape), reversed(entry.shape), strict=False)
        if len(shape) > entry.ndim or any(own not in (1, other) for own, other in pairs):
            raise ValueError(f"{name} has shape {shape}, which does not fit x of shape {entry.shape}")
        return leaf

    return jax.tree.map(fit, leaves, x)


def is_real(x: PyTree) -> bool:
    return not any(map(jnp.iscomplexobj, jax.tree.leaves(x)))


def require_real(owner: object, x: PyTree) -> None:
    if not is_real(x):
        raise TypeError(f"{type(owner).__name__} is defined for real x only, but x is complex")


def have_same_shapes(*trees: PyTree) -> bool:
    with contextlib.suppress(AssertionError):
        chex.assert_trees_all_equal_shapes(*tree.tmap(jax.typeof, trees))
        return True
    return False
