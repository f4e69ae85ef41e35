"""A sum over entries or blocks, on a few of them.

The package's own classes hold each entry's numbers in their fields, which can be cut. Any other class may hold them
anywhere, and is cut only if its trace shows that it does not.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.core.checks import per_entry
from optjax.core.differences import LOOPS
from optjax.core.slices import entry
from optjax.core.tracing.capture import has_user_code, is_users_class
from optjax.core.tracing.fingerprint import equations_in
from optjax.functions.base import Function, functions_in
from optjax.functions.per_leaf import PerLeaf
from optjax.functions.rows import OnRows
from optjax.functions.sums import as_one
from optjax.linalg.gram import take

_ENTRYWISE_OPTIONS = {"accuracy", "new_dtype", "out_dtype", "sharding", "weak_type", "y"}  # none names an axis


def _with_fields(g: Function, x: PyTree, of_part: Callable[..., Function], of_numbers: Callable[..., Any]) -> Function:
    """`g` with its inner functions changed, and with those of its numbers that differ from entry to entry."""

    def change(name: str, field: Any) -> Any:
        if functions_in(field):
            return jax.tree.map(of_part, field, is_leaf=lambda node: isinstance(node, Function))
        if field is None or (not isinstance(field, dict | list | tuple) and not jnp.ndim(field)):
            return field
        return of_numbers(tree.tmap(lambda p, leaf: jnp.broadcast_to(p, leaf.shape), per_entry(name, field, x), x))

    return g._replace(**{name: change(name, getattr(g, name)) for name in g._leaf_names})


def _flattened(g: Function, x: PyTree) -> Function:
    return _with_fields(g, x, lambda part: _flattened(part, x), lambda numbers: tree.ravel(numbers)[0])


def on_rows(g: Function, x: Array, rows: Array | None) -> Function:
    """`g` as a function of `x[rows]` with the other rows at 0, or of all rows for None. It takes admissible steps."""
    g = as_one(g) or g
    if (own := g.restricted(x, rows)) is not None:
        return own
    if not is_users_class(g) and g.selects_entries:
        return _with_fields(g, x, lambda part: on_rows(part, x, rows), lambda numbers: take(numbers, rows))
    if rows is None:
        return g
    with contextlib.suppress(Exception):  # a user's code may fail in any way on fewer entries
        cut = _with_fields(g, x, lambda part: on_rows(part, x, rows), lambda numbers: numbers[rows])
        if g.separable and (formula := _entrywise_formula(g, x)) and formula == _entrywise_formula(cut, x[rows]):
            return cut
    return OnRows.of(g, x, rows)


def _entrywise_formula(g: Function, x: Array) -> list[Any] | None:
    """The operations and constants of the prox, if it treats all entries alike but for its fields."""
    traced = jax.make_jaxpr(lambda g, x: g.prox(x, x))(g, x)
    equations = [e for e in equations_in(traced.jaxpr) if e.primitive.name not in ("jit", "custom_jvp_call")]
    is_alike = lambda e: e.params.keys() <= _ENTRYWISE_OPTIONS or (e.invars and not any(v.aval.ndim for v in e.invars))
    formula = [(e.primitive, [getattr(atom, "val", None) for atom in e.invars]) for e in equations]
    return formula if all(map(is_alike, equations)) and not traced.consts else None


def acts_entrywise(g: Function, x: Array) -> bool:
    """Whether `prox_of_entry` serves: the prox on vectors like `x` is plain arithmetic on each entry and its fields."""
    if x.ndim != 1 or not g.separable or any(jnp.shape(leaf) not in ((), x.shape) for leaf in jax.tree.leaves(g)):
        return False
    with contextlib.suppress(Exception):  # as in `on_rows`
        formula, alone = _entrywise_formula(g, x), tree.tmap(lambda leaf: leaf[:1] if jnp.ndim(leaf) else leaf, (g, x))
        is_plain = lambda name: name not in LOOPS and "call" not in name
        return (
            formula is not None and formula == _entrywise_formula(*alone) and all(is_plain(p.name) for p, _ in formula)
        )
    return False


def prox_of_entry(g: Function, index: Array, value: Array, step: Array) -> Array:
    alone = tree.tmap(lambda leaf: entry(leaf, index)[None] if jnp.ndim(leaf) else leaf, g)
    return alone.prox(value[None], step[None])[0].astype(value.dtype)


def pooled(g: Function, entries: Array) -> Array:
    """For each row, the sum of `entries` over the row and over the blocks of `g` that reach into it."""
    if callable(g.block_labels):
        blocks = g._blocks(entries)
        entries = blocks.expand(blocks.sum(entries.ravel())).reshape(entries.shape)
    return entries.reshape(len(entries), -1).sum(axis=1)


def prox_of_entries(g: Function, x: PyTree) -> Callable[[Array, Array, Array], Array]:
    """`prox(indices, values, steps)` of a separable `g`, for a run of consecutive entries of `tree.ravel(x)`."""

    def of_subtree(f: Function, part: PyTree) -> Callable[[Array, Array, Array], Array]:
        entries, unravel = tree.ravel(part)
        pick = lambda p, at: jnp.take(p, at, mode="clip") if jnp.ndim(p) else p
        if not has_user_code(f) and not any(isinstance(inner, PerLeaf) for inner in functions_in(f)):
            flat = _flattened(f, part)
            return lambda at, v, s: tree.tmap(lambda p: pick(p, at), flat).prox(tree.cast_like(v, entries), s)
        tiled = lambda v, at: unravel(v[(jnp.arange(entries.size) - at[0]) % len(v)])
        moved = lambda at, v, s: tree.ravel(f.prox(tiled(v, at), tree.tmap(jnp.real, tiled(s, at))))[0]
        return lambda at, v, s: pick(moved(at, v, s), jnp.append(at, at[-1]))[:-1]  # one index alone is not fused

    pieces = [(of_subtree(f, part), tree.size(part)) for f, part in g.subtree_terms(x) if tree.size(part)]

    def prox(indices: Array, values: Array, steps: Array) -> Array:
        result, first = values, 0
        for piece, size in pieces:
            result, first = jnp.where(indices >= first, piece(indices - first, values, steps), result), first + size
        return result

    return prox
