"""One step of `WorkingSet`: choose the columns, and the cheapest way to minimise Newton's model on them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optjax.core import Array
from optjax.core.control import lane_count, lane_max
from optjax.linalg.column_store import ColumnStore
from optjax.linalg.gram import TILE, Slots, put
from optjax.optimality.penalised import best_slots, gram_slots, marked_slots
from optjax.solvers.working_set.subproblem import Outcome, Subproblem

_Route = Callable[[], Outcome]


def minimise(step: Subproblem, store: ColumnStore | None) -> tuple[Outcome, ColumnStore | None]:
    if step.columns.gram is not None:
        return step.by_gram(step.columns.gram, None), store
    if store is not None:
        return _in_store(step, store)
    afresh = lambda: _afresh(step, step.model.gram_width())
    if step.columns.one_by_one is None:
        return afresh(), None
    if not step.is_entrywise(jnp.arange(len(step.coef))):
        skips_columns = step.model.A.is_sparse and not step.model.penalty.smooth
        routes = [(lane_count(step.value) == 1, step.by_passes_over_movers)]
        return _first_of(step, routes, afresh) if skips_columns else afresh(), None

    def on_all_movers() -> Outcome:
        slots = marked_slots(step.ranking.priority > 0)
        return step.by_columns(step.columns.one_by_one.chosen(slots.rows), slots)

    return _first_of(step, [(_prefers_descent(step), on_all_movers)], afresh), None


def _prefers_descent(step: Subproblem) -> Array:
    """Lanes share a Gram matrix or a pass, and so do better with those, as does a solve that has proved hard."""
    return (lane_count(step.value) == 1) & (lane_max(step.budget.effort) == 0)


def _first_of(step: Subproblem, routes: list[tuple[Array, _Route]], last: _Route) -> Outcome:
    """The first route that applies."""
    (applies, route), *others = routes
    otherwise = (lambda: _first_of(step, others, last)) if others else last
    return jax.lax.cond(applies, route, otherwise)


def _in_store(step: Subproblem, store: ColumnStore) -> tuple[Outcome, ColumnStore]:
    """What the store holds besides the chosen columns, and where, must not change the result."""
    model, ranking, room, weights = step.model, step.ranking, len(store.indices), step.curvature.weights
    by_lane, width, can_descend = model.needs_many_grams(weights), model.gram_width(), step.is_entrywise(store.indices)
    fits, descends = ranking.fits_in(room) & ~by_lane, can_descend & _prefers_descent(step)
    count = jnp.where(descends, ranking.count_for_descent(), TILE * jnp.ceil(ranking.count_for_gram() / TILE))
    chosen = best_slots(ranking.priority, fits * count, room)
    store, places = store.holding(model.A, chosen)
    with_gram = lambda: store.with_gram(weights, step.columns.squares, step.columns.means, fits & ~descends)
    store, kept = with_gram() if store.moments else (store, None)

    def through_gram() -> Outcome:
        in_place = put(chosen.rows - len(step.coef), places, store.indices) + len(step.coef)
        exact_product = None if store.coding else store.apply
        return step.by_gram(kept or with_gram()[1], Slots(in_place, chosen.used), places, exact_product)

    routes = [(fits & descends, lambda: step.by_columns(store.at(places), chosen, store.coding))] * can_descend
    routes += (fits, through_gram), (by_lane | (room < width), lambda: _afresh(step, width * (room < width)))
    return _first_of(step, routes, step.by_passes), store


def _afresh(step: Subproblem, width: int) -> Outcome:
    """From the data themselves: by a Gram matrix of up to `width` columns, a copy of some, or passes over all."""
    model, ranking, subset, weights = step.model, step.ranking, step.model.subset_width, step.curvature.weights
    copied = (lambda: step.by_passes(best_slots(ranking.priority, subset, subset))) if subset else step.by_passes

    def through_gram() -> Outcome:
        slots = gram_slots(ranking.priority, ranking.count_for_gram(), width)
        return step.by_gram(step.columns.gram_of(model, slots, weights), slots)

    if not width and not subset:
        return step.by_passes()
    if width == len(step.coef) <= TILE:
        return through_gram()
    by_lane = model.needs_many_grams(weights)
    room = jnp.where(by_lane, subset, width) if width else subset
    some = (lambda: jax.lax.cond(by_lane, copied, through_gram)) if width else copied
    return jax.lax.cond(ranking.fits_in(room), some, step.by_passes)
