"""Find `x` with `fn(x) = 0`, or with `fn(x) = x`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, brief, tree
from optjax.core.tracing.capture import UserCallable
from optjax.core.tracing.reverse import reversibly
from optjax.functions.closure import as_point_like
from optjax.optimality import StoppingTest
from optjax.optimality.roots.bracket import BracketCertificate
from optjax.optimality.roots.certificate import MOST_DENSE, RootCertificate
from optjax.optimality.roots.derivatives import root_tangents
from optjax.problems.base import Problem


class Root(Problem):
    """The problem of solving a system of equations. The default solver is `Newton`.

        fn(x) = 0

    The solution's `value` is the norm of `fn(x)`, and `tol` bounds the relative error of `x` itself. A solve that ends
    at a local minimum of that norm has the status `NO_ROOT`.

    Args:
        fn: a JAX function that returns any pytree with as many entries as `x`, which may be a scalar.

    Example:
        >>> import optjax
        >>> print(optjax.solve(optjax.Root(lambda x: x**3 - 8), 1.0).x.round(2))
        2.0
    """

    fn: UserCallable
    _is_of_map = False

    def __init__(self, fn: Callable[[PyTree], PyTree]) -> None:
        self.fn = UserCallable("fn", fn)

    def _call(self, x: PyTree) -> PyTree:
        # Larger systems are solved by forward products alone, and have no room for a Jacobian.
        return reversibly(self.fn, x) if tree.size(x) <= MOST_DENSE else self.fn(x)

    def value(self, x: PyTree) -> Array:
        return tree.norm(self.optimality_residual(x)).astype(tree.real_dtype(x))

    def optimality_residual(self, x: PyTree) -> PyTree:
        found = self._call(x)
        leaves = [jnp.asarray(leaf) * 1.0 for leaf in jax.tree.leaves(found)]
        if tree.size(leaves) != tree.size(x):
            raise ValueError(
                f"fn must return as many entries as x has, {tree.size(x)}, but returned {brief(found)}. "
                "For more or fewer equations than unknowns, minimise losses.Residuals(fn)"
            )
        residual, (entries, unravel) = tree.ravel(leaves)[0], tree.ravel(x)
        _require_same_field(residual, entries)
        return unravel(residual)

    def trace_callables(self, x: PyTree) -> Any:
        return self.optimality_residual(x)

    def stopping_test(self, start: Any) -> StoppingTest:
        if self.evidence_at(start).bracket is not None:
            return BracketCertificate(self.evidence_at)
        return RootCertificate(self, start.x, self._is_of_map)

    def solution_tangents(self, x: PyTree, dual: PyTree, change: Any) -> tuple[PyTree, PyTree, Array]:
        return root_tangents(self, change, x, self._is_of_map), None, jnp.zeros((), tree.real_dtype(x))


class FixedPoint(Root):
    """The problem of finding a point that a map leaves where it is. The default solver is `Anderson`.

        fn(x) = x

    It is the `Root` of `fn(x) - x`.

    Args:
        fn: a JAX function from a pytree to one of the same structure.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> print(f"{optjax.solve(optjax.FixedPoint(jnp.cos), 1.0).x:.3f}")
        0.739
    """

    _is_of_map = True

    def optimality_residual(self, x: PyTree) -> PyTree:
        image = as_point_like(x, self._call(x), "fn")
        tree.tmap(_require_same_field, image, x)
        return tree.sub(tree.cast_like(image, x), x)


def _require_same_field(result: Any, x: Array) -> None:
    if jnp.iscomplexobj(result) and not jnp.iscomplexobj(x):
        raise TypeError("fn returned complex numbers for a real x: start from a complex x0")
