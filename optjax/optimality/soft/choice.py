"""Which matrices of a problem to search."""

from typing import Any

import jax

from optjax.core import PyTree
from optjax.core.checks import is_real
from optjax.functions import Function, has_image, is_convex, total
from optjax.functions.base import functions_in
from optjax.linalg.cancelling.products import has_entries
from optjax.optimality.coefficients import plain_shapes
from optjax.optimality.composite.entries import as_vector
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.flat import FlatFunction
from optjax.optimality.soft.linear_set import LinearSet
from optjax.optimality.soft.model import Model
from optjax.optimality.splitting import Splitting


def model_of(problem: Any, claim: Claim) -> Model | None:
    """Its losses of data and the rest, if it has any."""
    x, terms = claim.x, summands_of(problem, claim.form)
    losses = [term for term in terms if _is_of_data(term, x)]
    loss = total(losses)
    rest = total([term for term in terms if not _is_of_data(term, x)])
    if not losses or not is_convex(loss + rest):
        return None
    if getattr(loss.linear_operator(), "has_orthogonal_columns", False):
        return None
    if _is_plain(loss, x) and is_real((x, terms)):
        return Model(loss, rest, x, has_entries(loss))
    return Model(FlatFunction(loss, x), FlatFunction(rest, x), as_vector(x), has_entries(loss))


def for_all_rows(claim: Claim) -> Claim | None:
    """The claim as a `Lagrangian` takes it, if some matrix is no such loss's."""
    if not claim.has_multipliers:
        return None
    x, terms = claim.x, claim.form.summands()
    others = [term for term in terms if not _is_of_data(term, x)]
    sets = filter(None, (LinearSet.of(term, x) for term in others))
    has_other_matrix = any(map(has_image, others)) or any(one.rows.A.shape[0] > 1 for one in sets)
    is_known = lambda term: term.is_quadratic or term.outer_function().has_conjugate  # which a callable is not
    is_linear_model = len(others) < len(terms) or all(map(is_known, claim.form.smooth.summands()))
    if not (has_other_matrix and is_linear_model and is_convex(total(terms))):
        return None
    return claim.with_rows_of_sets().with_smooth_terms_together()


def summands_of(problem: Any, form: Splitting | None) -> list[Function]:
    if (given := problem.analysis.terms) is not None:
        return given.f.summands() + given.g.summands()
    return form.summands() if form else []


def _is_of_data(term: Function, x: PyTree) -> bool:
    """Whether it is a loss of linear models, with a conjugate and known curvatures."""
    is_linear_model = lambda f: f.linear_operator() is not None and f.mean_over_samples()
    if not (has_image(term) and any(map(is_linear_model, functions_in(term)))):
        return False
    outer = term.outer_function()
    diagonals = jax.eval_shape(lambda x: (term.hessian_diagonal(x), outer.hessian_diagonal(term.linear_map(x))), x)
    return outer.has_conjugate and all(diagonal is not None for diagonal in diagonals)


def _is_plain(loss: Function, x: PyTree) -> bool:
    """Whether it is one linear model, and x holds its coefficients in their own shape."""
    if loss.linear_operator() is None or loss.mean_over_samples() is None:
        return False
    return jax.tree.leaves(x)[0].shape == plain_shapes(loss)[0]
