"""ADMM for `Σ f_i(x_i) + g(x)` subject to `x_i = x`. Only the mean crosses between blocks:

x_i⁺ = prox_fi(x - u_i, 1/R),    x⁺ = prox_g(mean(x_i⁺ + u_i), 1/mR),    u_i⁺ = u_i + x_i⁺ - x⁺
"""

from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, tree
from optjax.functions import Function
from optjax.optimality import smooth
from optjax.problems import Composite, Consensus
from optjax.prox import SquaredL2, Translated
from optjax.solvers.base import State
from optjax.solvers.gradient.fista import FISTA
from optjax.solvers.gradient.proximal_point import run_inner
from optjax.solvers.splitting.halpern import is_due, rebalanced

_FIRST_RHO = 0.3  # of a block's curvature: between its softest and its stiffest directions
_INNER_STEPS, _ACCURACY = 100, 1e-3  # a warm start carries the rest over to the next step


class ConsensusADMMState(State):
    local: PyTree  # the x_i, as rows
    duals: PyTree  # R·u_i, as rows
    rho: Array  # R = rho / shape
    shape: PyTree
    mark: tuple[PyTree, PyTree]  # x and the duals when rho was last adapted


def start(problem: Consensus, x0: PyTree, rho: Any) -> ConsensusADMMState:
    x = problem.g.enter_domain(x0)
    local = problem.over_blocks(lambda f: x)
    blocks, shape = len(jax.tree.leaves(local)[0]), jnp.ones((), tree.real_dtype(x))
    if rho is None:
        steps = tree.reciprocal(smooth.positive(smooth.curvatures(problem.f, x)))
        rho, shape = _FIRST_RHO / blocks, problem.g.admissible_steps(steps)
    duals, rho = tree.zeros_like(local), jnp.asarray(rho, tree.real_dtype(x))
    return ConsensusADMMState(x, problem.value_inside(x), jnp.int32(0), local, duals, rho, shape, tree.copy((x, duals)))


def step(problem: Consensus, state: ConsensusADMMState, adapts: bool, relaxation: Any) -> ConsensusADMMState:
    steps, blocks = tree.divide(state.shape, state.rho), len(jax.tree.leaves(state.local)[0])

    def pulled(f: Function, local: PyTree, dual: PyTree) -> tuple[PyTree, PyTree]:
        spring = Translated(SquaredL2(tree.reciprocal(steps)), tree.axpy(tree.neg(steps), dual, state.x))
        local = run_inner(FISTA(), Composite(f + spring), local, _INNER_STEPS, _ACCURACY)
        return local, tree.axpy(steps, dual, tree.axpy(relaxation, tree.sub(local, state.x), state.x))

    local, proposals = problem.over_blocks(pulled, state.local, state.duals)
    x = problem.g.prox(tree.tmap(lambda rows: jnp.mean(rows, axis=0), proposals), tree.divide(steps, blocks))
    duals = jax.vmap(lambda proposal: tree.divide(tree.sub(proposal, x), steps))(proposals)
    state = state.moved_to(problem, x, local=local, duals=duals)
    if not adapts:
        return state

    def sizes(x: PyTree, duals: PyTree) -> tuple[Array, Array]:
        dual = jnp.sum(jax.vmap(lambda y: tree.vdot(y, tree.scale(state.shape, y)))(duals))
        return blocks * tree.vdot(x, tree.divide(x, state.shape)), dual

    rho = rebalanced(state.rho, sizes(*tree.sub((x, duals), state.mark)), sizes(x, duals), tree.epsilon(x))
    return tree.select(is_due(state.steps), state._replace(rho=rho, mark=(x, duals)), state)
