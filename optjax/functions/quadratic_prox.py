"""The prox of any convex quadratic."""

import jax

from optjax.core import PyTree, tree
from optjax.core.checks import per_entry
from optjax.functions.base import Function
from optjax.linalg.krylov import solve_symmetric


def quadratic_prox(f: Function, x: PyTree, step: PyTree) -> PyTree:
    """`x - (S⁻¹ + H)⁻¹ ∇f(x)`, in a symmetric form that allows steps of 0."""
    y = lambda z: tree.value_and_gradient(f.outer_function(), z)[1]
    gradient, hessian = jax.linearize(lambda u: f.linear_adjoint(y(f.linear_map(u)), x), x)
    root = tree.tmap(lambda s: tree.safe_sqrt(jax.numpy.asarray(s)), per_entry("step", step, x))
    system = lambda u: tree.add(u, tree.scale(root, hessian(tree.scale(root, u))))
    return tree.sub(x, tree.scale(root, solve_symmetric(system, tree.scale(root, gradient))))
