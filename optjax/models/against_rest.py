"""The dual support vector machines of several classes, each against the rest, as one problem in a matrix α."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optjax import sets
from optjax.core import Array, PyTree, Scalar, brief
from optjax.functions import Caveats, Function
from optjax.linops import LinearOperator
from optjax.losses.quadratic import half_form


class Duals(Function):
    """The sum over the columns of `(y∘α)·K(y∘α)/2 - Σα`. The classes share the kernel matrix."""

    K: LinearOperator
    signs: Array

    is_quadratic = True
    _caveats = Caveats(may_be_concave=True)

    def __call__(self, x: PyTree) -> Array:
        if getattr(x, "shape", None) != self.signs.shape:
            raise ValueError(f"x must have a row for each sample and a column for each class, but is {brief(x)}")
        return half_form(self.K, self.signs * x) - jnp.sum(x)

    def x_template(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.signs.shape, self.signs.dtype)

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        diagonal: Any = self.K.main_diagonal()
        return jnp.broadcast_to(jnp.abs(diagonal)[:, None], x.shape).astype(x.dtype)


class Balanced(sets.Set):
    """`0 ≤ α ≤ C` and `y·α = 0` in each column."""

    C: Scalar
    signs: Array

    def _by_column(self, action: Callable[[sets.Set, Array], Array], x: Array) -> Array:
        one = lambda signs, column: action(sets.BoxHyperplane(0, self.C, signs, 0), column)
        return jax.vmap(one, 1, 1)(self.signs, x)

    def project(self, x: PyTree) -> PyTree:
        return self._by_column(lambda cut, column: cut.project(column), x)

    def lmo(self, direction: PyTree) -> PyTree:
        return self._by_column(lambda cut, column: cut.lmo(column), direction)
