"""One step of `WorkingSet`: choose the columns, and the cheapest way to minimise Newton's model on them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array
from optjax.core.control import lane_count, lane_max
from optjax.linalg.column_store import ColumnStore
from optjax.linalg.gram import TILE, Slots, put
from optjax.optimality.penalised import best_slots, gram_slots, marked_slots
from optjax.solvers.working_set.subproblem import Outcome, Subproblem


class _Route(NamedTuple):
    applies: Array
    take: Callable[[], Outcome]


def _first_of(routes: list[_Route], otherwise: Callable[[], Outcome]) -> Outcome:
    if not routes:
        return otherwise()
    return jax.lax.cond(routes[0].applies, routes[0].take, lambda: _first_of(routes[1:], otherwise))


def minimise(step: Subproblem, store: ColumnStore | None) -> tuple[Outcome, ColumnStore | None]:
    if step.columns.gram is not None:
        return step.by_gram(step.columns.gram, None), store
    if store is not None:
        return _in_store(step, store)
    return _first_of(_in_place(step), lambda: _afresh(step, step.model.gram_width())), None


def _prefers_descent(step: Subproblem) -> Array:
    """Lanes share a Gram matrix or a pass, and so do better with those, as does a solve that has proved hard."""
    return (lane_count(step.value) == 1) & (lane_max(step.budget.effort) == 0)


def _in_place(step: Subproblem) -> list[_Route]:
    """The route, if there is one, that reads the columns one by one where they are."""

    def by_descent() -> Outcome:
        slots = marked_slots(step.ranking.priority > 0)
        return step.by_columns(step.columns.one_by_one.chosen(slots.rows), slots)

    if step.columns.one_by_one is None:
        return []
    if step.is_entrywise(jnp.arange(len(step.coef))):
        return [_Route(_prefers_descent(step), by_descent)]
    if step.model.A.is_sparse and not step.model.penalty.smooth:
        return [_Route(lane_count(step.value) == 1, step.by_passes_over_movers)]
    return []


def _in_store(step: Subproblem, store: ColumnStore) -> tuple[Outcome, ColumnStore]:
    """What the store holds besides the chosen columns, and where, must not change the result."""
    model, ranking, weights = step.model, step.ranking, step.curvature.weights
    room, width = len(store.indices), model.gram_width()
    needs_many_grams = model.needs_many_grams(weights)
    fits = ranking.fits_in(room) & ~needs_many_grams
    can_descend = step.is_entrywise(store.indices)
    descends = can_descend & _prefers_descent(step)

    whole_tiles = TILE * jnp.ceil(ranking.count_for_gram() / TILE)
    count = jnp.where(descends, ranking.count_for_descent(), whole_tiles)
    chosen = best_slots(ranking.priority, fits * count, room)
    store, places = store.holding(model.A, chosen)

    with_gram = lambda: store.with_gram(weights, step.columns.squares, step.columns.means, fits & ~descends)
    kept_gram = None
    if store.moments:
        store, kept_gram = with_gram()

    def through_gram() -> Outcome:
        past_last = len(step.coef)
        rows = put(chosen.rows - past_last, places, store.indices) + past_last
        exact_product = None if store.coding else store.apply
        return step.by_gram(kept_gram or with_gram()[1], Slots(rows, chosen.used), places, exact_product)

    routes = []
    if can_descend:
        routes.append(_Route(fits & descends, lambda: step.by_columns(store.at(places), chosen, store.coding)))
    routes.append(_Route(fits, through_gram))
    # A Gram matrix that is made afresh is of use only if it is wider than the store.
    is_narrow = room < width
    routes.append(_Route(needs_many_grams | is_narrow, lambda: _afresh(step, width if is_narrow else 0)))
    return _first_of(routes, step.by_passes), store


def _afresh(step: Subproblem, width: int) -> Outcome:
    """From the data themselves: by a Gram matrix of up to `width` columns, a copy of some, or passes over all."""
    model, ranking, weights = step.model, step.ranking, step.curvature.weights
    subset = model.subset_width

    def through_copy() -> Outcome:
        return step.by_passes(best_slots(ranking.priority, subset, subset) if subset else None)

    def through_gram() -> Outcome:
        slots = gram_slots(ranking.priority, ranking.count_for_gram(), width)
        return step.by_gram(step.columns.gram_of(model, slots, weights), slots)

    if not width:
        return jax.lax.cond(ranking.fits_in(subset), through_copy, step.by_passes) if subset else step.by_passes()
    if width == len(step.coef) <= TILE:
        return through_gram()
    needs_many_grams = model.needs_many_grams(weights)
    on_some_columns = lambda: jax.lax.cond(needs_many_grams, through_copy, through_gram)
    return jax.lax.cond(ranking.fits_in(jnp.where(needs_many_grams, subset, width)), on_some_columns, step.by_passes)
