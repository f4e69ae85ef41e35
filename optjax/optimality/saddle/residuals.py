"""The residuals of a splitting's optimality conditions at `(x, y)`, as one primal and one dual step show them."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions.base import sharp_residual
from optjax.optimality.splitting import Splitting


class PrimalStep(NamedTuple):
    """A proximal step against the `pull` of the smooth term and the multipliers."""

    pull: PyTree
    move: PyTree
    force: PyTree  # what g leaves of the pull, with the sign of the move
    gain: Array  # of the Lagrangian's linear model
    moved: Array  # the squared length of the move, in the steps
    size: Array  # and that of x
    energy: Array  # the squared size of x in the smooth term's curvature
    of_bounds: Array  # the work of the forces by which g holds x
    is_exact: Array  # whether the move is 0, and not by underflow

    @classmethod
    def at(
        cls, form: Splitting, x: PyTree, sizes: PyTree, pull: PyTree, steps: PyTree, curvatures: PyTree
    ) -> "PrimalStep":
        """`sizes` stand in for those of the entries of x."""
        push = tree.scale(steps, pull)
        target, penalty = form.g.prox_and_value(tree.axpy(tree.neg(steps), pull, x), steps)
        coarse = tree.sub(target, x)
        gain = form.g.value_inside(x) - penalty - tree.vdot(pull, coarse)
        # Beside a large x the move rounds away, though the force behind it has not gone.
        fine = tree.neg(tree.add(push, sharp_residual(form.g, tree.sub(x, push), steps)))
        move = tree.tmap(
            lambda x, push, fine, coarse: jnp.where(abs(push) < abs(x), fine, coarse), x, push, fine, coarse
        )
        force = tree.tmap(
            lambda move, step, push, pull: jnp.where(push == 0, -pull, move / step), move, steps, push, pull
        )

        def terms(x: Array, size: Array, move: Array, step: Array, curvature: Array, held: Array, target: Array) -> Any:
            squares = size * (size / step), tree.product(move, move / step), tree.product(x, curvature * x)
            return *squares, tree.product(held, target)

        parts = x, sizes, move, steps, curvatures, tree.add(pull, force), target
        size, moved, energy, of_bounds = tree.rough_totals(terms, *parts)
        stays = lambda move, push, pull: (move == 0) & ((push != 0) | (pull == 0))
        return cls(
            pull, move, force, gain, moved, size, energy, of_bounds, tree.every(tree.tmap(stays, move, push, pull))
        )


class DualStep(NamedTuple):
    y: PyTree  # the next multipliers
    z: PyTree  # the point at which they are normal to the coupled terms
    slipped: Array  # the squared length of Kx - z, in the steps
    slack: Array  # the complementarity gap
    priced: Array  # the rows' terms at the price of their multipliers
    of_limits: Array  # the work of the multipliers at z
    is_tight: Array  # whether each row with a multiplier has no slack, and not by underflow

    @classmethod
    def at(cls, form: Splitting, y: PyTree, Kx: PyTree, row_terms: PyTree, steps: PyTree) -> "DualStep":
        following, z = form.dual_step(y, Kx, steps)
        slip = tree.sub(Kx, z)

        def terms(y: Array, slip: Array, step: Array, row_terms: Array, z: Array) -> tuple[Array, ...]:
            return tree.product(slip, step * slip), abs(y * slip), abs(y * row_terms), tree.product(y, z)

        slipped, slack, priced, of_limits = tree.rough_totals(terms, y, slip, steps, row_terms, z)
        holds = lambda y, slip, step: (y == 0) | ((slip == 0) & (y / step != 0))
        return cls(following, z, slipped, slack, priced, of_limits, tree.every(tree.tmap(holds, y, slip, steps)))
