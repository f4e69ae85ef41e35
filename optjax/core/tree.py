"""Pytrees of arrays as vectors. Complex entries count as pairs of reals."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree = Any
Scalar = Any  # a Python number or a 0-d array

tmap = jax.tree.map

# A sum of so many positive terms, added one by one, keeps three digits in float32 and takes microseconds.
_SHORT_SUM = 2**14
_FEW_LEAVES = 3
_GOLDEN, _MIXERS, _SEED_STRIDE = 0x9E3779B9, (0x85EBCA6B, 0xC2B2AE35), 1009  # odd, so they lose no bit of a hash


def _leafwise(fn: Any) -> Callable[..., PyTree]:
    return functools.partial(tmap, fn)


add, sub, neg, conj = map(_leafwise, (operator.add, operator.sub, operator.neg, jnp.conj))
copy, sqrt, reciprocal, absolute = map(_leafwise, (jnp.copy, jnp.sqrt, jnp.reciprocal, jnp.abs))


def zeros_like(a: PyTree) -> PyTree:
    return tmap(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), a)


def shapes_of(a: PyTree) -> tuple[Any, ...]:
    """The structure, then the shape and dtype of each leaf: a static field from which `zeros_of` rebuilds it."""
    return jax.tree.structure(a), *((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(a))


def zeros_of(shapes: tuple[Any, ...]) -> PyTree:
    return jax.tree.unflatten(shapes[0], [jnp.zeros(*leaf) for leaf in shapes[1:]])


def spread(prefix: PyTree, like: PyTree) -> PyTree:
    """Repeat each leaf of `prefix` over the matching subtree of `like`."""
    return tmap(lambda leaf, subtree: tmap(lambda _: leaf, subtree), prefix, like)


def scale(factor: PyTree, a: PyTree) -> PyTree:
    """`factor * a` in the dtypes of `a`. `factor` is a scalar or any prefix of `a`."""
    return tmap(lambda c, leaf: (c * leaf).astype(leaf.dtype), spread(factor, a), a)


def divide(a: PyTree, divisor: PyTree) -> PyTree:
    return tmap(lambda c, leaf: (leaf / c).astype(leaf.dtype), spread(divisor, a), a)


def axpy(factor: PyTree, a: PyTree, b: PyTree) -> PyTree:
    """`factor * a + b` in the dtypes of `b`."""
    return tmap(lambda c, u, v: (c * u + v).astype(v.dtype), spread(factor, a), a, b)


def along_rows(numbers: Array, like: Array) -> Array:
    """One number for each row, shaped to broadcast against `like`."""
    return numbers.reshape(-1, *[1] * (like.ndim - 1))


def cast_like(a: PyTree, like: PyTree) -> PyTree:
    def cast(leaf: Array, model: Array) -> Array:
        return jnp.asarray(leaf if jnp.iscomplexobj(model) else jnp.real(leaf)).astype(model.dtype)

    return tmap(cast, a, like)


def decided(flag: Any) -> Any:
    """`flag`, computed once. XLA copies a cheap formula into each kernel that reads it, but stops at a root."""
    return jnp.sqrt(flag.astype(jnp.float32)) > 0 if isinstance(flag, jax.core.Tracer) else flag


def select(condition: Any, a: PyTree, b: PyTree) -> PyTree:
    condition = decided(condition) if len(jax.tree.leaves(a)) > _FEW_LEAVES else condition
    return tmap(lambda u, v: u if u is v else jnp.where(condition, u, v), a, b)


def total(a: PyTree) -> Array:
    """The sum of all entries."""
    sums = [jnp.sum(leaf) for leaf in jax.tree.leaves(a)]
    return functools.reduce(operator.add, sums) if sums else jnp.asarray(0.0)


def total_of(term: Callable[..., Array], like: PyTree, *others: PyTree) -> Array:
    """The sum of `term` over the entries of `like` and of `others`, which may be prefixes of it.

    Each reduction compiles to three kernels on a CPU, so terms that end in one number share one.
    """
    return total(tmap(term, like, *(spread(other, like) for other in others)))


def rough_totals(terms: Callable[..., Sequence[Array]], like: PyTree, *others: PyTree) -> list[Array]:
    """`total_of` for several terms that do not cancel, to three digits. Short sums share one kernel."""

    def sums(*leaves: Array) -> list[Array]:
        parts = [u.astype(jnp.promote_types(u.dtype, "float32")) for u in jnp.broadcast_arrays(*terms(*leaves))]
        if parts[0].size > _SHORT_SUM:
            return [jnp.sum(part) for part in parts]
        return jax.lax.reduce(parts, [np.zeros((), part.dtype) for part in parts], add, range(parts[0].ndim))

    columns = [jax.tree.leaves(spread(other, like)) or [jnp.zeros(0, "float32")] for other in (like, *others)]
    return functools.reduce(add, map(sums, *columns))


def row_totals(*tables: Array) -> list[Array]:
    """The rough sums along the rows of real tables of one shape. Short sums share one kernel."""
    if tables[0].shape[1] > _SHORT_SUM:
        return [jnp.sum(table, axis=1) for table in tables]
    return jax.lax.reduce(list(tables), [np.zeros((), table.dtype) for table in tables], add, [1])


def sums_and_peaks(sums: Sequence[Array], peaks: Sequence[Array] = ()) -> list[Array]:
    """The rough sums of some vectors, then the largest entries of others or 0, in one kernel. Lengths may differ."""
    length = max(1, *map(len, (*sums, *peaks)))
    parts = [jnp.pad(vector, (0, length - len(vector))) for vector in (*sums, *peaks)]
    ways = [jax.lax.add] * len(sums) + [jax.lax.max] * len(peaks)
    merge = lambda first, second: [way(a, b) for way, a, b in zip(ways, first, second, strict=True)]
    return jax.lax.reduce(parts, [np.zeros((), part.dtype) for part in parts], merge, [0])


def rough_norms(*vectors: PyTree) -> list[Array]:
    """The norms of several trees of one shape, as `rough_totals` gives sums.

    Each sum is taken at three scales at once, at one of which no square overflows or underflows (Blue, 1978).
    """
    limits = jnp.finfo(jnp.promote_types(real_dtype(vectors), "float32"))
    scales = 1.0, 2.0 ** -(limits.maxexp * 5 // 8), 2.0 ** (limits.maxexp * 5 // 8)
    factors = jax.lax.optimization_barrier(jnp.asarray(scales, limits.dtype))  # or XLA would square them first
    sums = rough_totals(lambda *leaves: [abs2(leaf * factor) for leaf in leaves for factor in factors], *vectors)

    def root(plain: Array, shrunk: Array, magnified: Array) -> Array:
        chosen = jnp.where(is_moderate(plain), plain, jnp.where(plain > 1, shrunk, magnified))
        return jnp.sqrt(chosen) * jnp.where(is_moderate(plain), 1, jnp.where(plain > 1, scales[2], scales[1]))

    return [root(*sums[first : first + len(scales)]) for first in range(0, len(sums), len(scales))]


def largest(a: PyTree) -> Array:
    peaks = [jnp.max(leaf) for leaf in jax.tree.leaves(a) if jnp.size(leaf)]
    return functools.reduce(jnp.maximum, peaks) if peaks else jnp.asarray(0.0)


def smallest(a: PyTree) -> Array:
    return -largest(neg(a))


def every(a: PyTree) -> Array:
    return functools.reduce(operator.and_, map(jnp.all, jax.tree.leaves(a)), jnp.asarray(True))


def vdot(a: PyTree, b: PyTree) -> Array:
    """The real inner product. Multiply-and-sum, unlike a dot, keeps full precision on accelerators."""
    return total(tmap(product, a, b))


def product(a: Array, b: Array) -> Array:
    return jnp.real(jnp.conj(a) * b)


def square(a: PyTree) -> Array:
    return vdot(a, a)


def absolute_dot(a: PyTree, b: PyTree) -> Array:
    """The size of the terms of `vdot(a, b)`, to which its rounding is in proportion."""
    return total_of(lambda u, v: jnp.abs(u * v), a, b)


def abs2(a: Array) -> Array:
    return product(a, a)


def is_moderate(squares: Array) -> Array:
    """Whether a sum of squares has neither overflowed nor lost digits to underflow."""
    limits = jnp.finfo(squares.dtype)
    return (squares > limits.tiny / limits.eps**2) & (squares < jnp.inf)


@jax.custom_jvp
def norm(a: PyTree) -> Array:
    """The Euclidean norm, free of overflow and underflow, with derivative 0 at 0."""
    peak = largest(tmap(jnp.abs, a))
    unit = jnp.where((peak > 0) & (peak < jnp.inf), peak, 1)
    # Not `unit`: XLA computes a scalar anew for each use, and one of them may round to 0.
    return peak * jnp.sqrt(square(divide(a, unit)))


@jax.custom_jvp
def rough_norm(a: PyTree) -> Array:
    """`norm` in one kernel, and to the digits of `rough_totals`."""
    return rough_norms(a)[0]


def _norm_jvp(kind: Callable[[PyTree], Array], primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Array, Array]:
    length = kind(*primals)
    return length, vdot(tmap(lambda leaf: ratio(leaf, length), *primals), *tangents).astype(length.dtype)


norm.defjvp(functools.partial(_norm_jvp, norm))
rough_norm.defjvp(functools.partial(_norm_jvp, rough_norm))


def magnitude(a: Array) -> Array:
    """`|a|`, with derivative 0 at 0."""
    return jnp.where(a == 0, 0, jnp.abs(jnp.where(a == 0, 1, a)))


def phase(a: Array) -> Array:
    """`a / |a|`, and 0 at 0. Unlike `jnp.sign` it has the right derivative for complex `a`."""
    return ratio(a, magnitude(a)) if jnp.iscomplexobj(a) else jnp.sign(a)


def clip_magnitude(a: Array, bound: Any) -> Array:
    if not jnp.iscomplexobj(a):
        return _clamp(a, jnp.broadcast_to(bound, a.shape).astype(a.dtype))
    return jnp.where(jnp.abs(a) < bound, a, jnp.where(jnp.isinf(bound), 0, bound) * phase(a))


@jax.custom_jvp
def _clamp(a: Array, bound: Array) -> Array:
    return jnp.minimum(jnp.maximum(a, -bound), bound)


@_clamp.defjvp
def _clamp_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Autodiff would split a tie in half, which at a bound of 0 is plainly wrong.
    a, bound = primals
    return _clamp(a, bound), jnp.where(jnp.abs(a) < bound, tangents[0], jnp.sign(a) * tangents[1])


def with_magnitude(a: Array, new: Array, derivative_at_zero: Any) -> Array:
    """`a` with its magnitudes replaced. At 0, where there is no phase, the derivative is given."""
    return jnp.where(a == 0, derivative_at_zero * a, new * phase(a))


@jax.custom_jvp
def safe_sqrt(a: Array) -> Array:
    """The square root with derivative 0 at 0."""
    return jnp.sqrt(a)


safe_sqrt.defjvps(lambda tangent, _, a: tangent * ratio(0.5, safe_sqrt(a)))


def ratio(numerator: Any, denominator: Any, otherwise: Any = 0) -> Array:
    """The quotient, or `otherwise` where the denominator is 0, with finite derivatives."""
    vanishes = denominator == 0
    return jnp.where(vanishes, otherwise, _quotient(numerator * 1.0, jnp.where(vanishes, 1.0, denominator)))


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    return a / b


@_quotient.defjvp
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The usual rule squares the denominator, which overflows in float32 long before the result does.
    quotient = _quotient(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]


def size(a: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(a))


def real_dtype(a: PyTree) -> np.dtype:
    """The real dtype in which sums over `a` come out."""
    return jnp.finfo(jnp.result_type(*[leaf.dtype for leaf in jax.tree.leaves(a)] or [np.float32])).dtype


def epsilon(a: PyTree) -> float:
    """The machine epsilon of the least precise leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(a))


def is_double(a: PyTree) -> bool:
    return epsilon(a) < float(np.finfo(np.float32).eps)


def ravel(a: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """All entries as one vector, and the way back."""
    leaves, structure = jax.tree.flatten(a)
    ends = np.cumsum([leaf.size for leaf in leaves])

    def unravel(vector: Array) -> PyTree:
        # The derivative of one split is one concatenation, where each slice would be padded and added.
        pieces = jnp.split(vector[: ends[-1]], ends[:-1])
        parts = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)]
        return cast_like(jax.tree.unflatten(structure, parts), a)

    return jnp.concatenate([leaf.ravel() for leaf in leaves]), unravel


def ravel_real(a: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """As `ravel`, with the imaginary parts after the real ones."""
    vector, unravel = ravel(a)
    if not jnp.iscomplexobj(vector):
        return vector, unravel
    return jnp.concatenate([vector.real, vector.imag]), lambda v: unravel(v[: vector.size] + 1j * v[vector.size :])


def probe(like: PyTree, seed: Any = 0) -> PyTree:
    """A fixed pseudo-random direction with entries of size 0.5 to 1.5 and either sign.

    An integer hash compiles to one small kernel, where `jax.random` would add to every compilation.
    """

    def entries(leaf: Array, salt: int) -> Array:
        bits = jnp.arange(leaf.size, dtype=jnp.uint32).reshape(leaf.shape)
        bits += (jnp.asarray(seed, jnp.uint32) * _SEED_STRIDE + salt + 1) * np.uint32(_GOLDEN)
        for multiplier in _MIXERS:
            bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
        uniform = (bits >> 8).astype(jnp.finfo(leaf.dtype).dtype) / 2**23 - 1
        return jnp.where(uniform < 0, uniform - 0.5, uniform + 0.5)

    def fill(index: int, leaf: Array) -> Array:
        if jnp.iscomplexobj(leaf):
            return (entries(leaf, 2 * index) + 1j * entries(leaf, 2 * index + 1)) / math.sqrt(2)
        return entries(leaf, 2 * index)

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [fill(index, leaf) for index, leaf in enumerate(leaves)])


def value_and_gradient(fn: Callable[[PyTree], Array], x: PyTree) -> tuple[Array, PyTree]:
    """The value and the direction of steepest ascent, the conjugate of what `jax.grad` returns."""
    value, gradient = jax.value_and_grad(fn)(x)
    return value, conj(gradient)
