"""Minimise `f(x) + g(z)` subject to `Ax + Bz = c`."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optjax.core import Array, PyTree, brief, tree
from optjax.core.checks import as_data, as_point, as_scalar, ensure, per_entry
from optjax.core.data.frames import require_same_rows
from optjax.functions import Function, PerLeaf, Sum, Zero, as_function, has_image, total
from optjax.linops import Identity, LinearOperator, as_operator
from optjax.optimality import smooth
from optjax.optimality.splitting import Splitting, Whole, split
from optjax.problems.base import Analysis, call_abilities
from optjax.problems.coupled import CoupledProblem
from optjax.prox import Translated
from optjax.prox.dilated import Dilated
from optjax.sets import FixedEntries


class _Pair(NamedTuple):
    x: PyTree
    z: PyTree


def _as_map(name: str, value: Any) -> Any:
    """An operator, a number that stands for that multiple of the identity, or None."""
    if value is None or isinstance(value, Identity):
        return value and 1.0
    if isinstance(value, numbers.Real) or getattr(value, "shape", None) == ():
        return ensure(as_scalar(name, value, "finite"), lambda factor: factor != 0, f"{name} must not be 0")
    return as_operator(value, name=name)


def _apply(op: Any, x: PyTree) -> PyTree:
    return op.apply(x) if isinstance(op, LinearOperator) else x if op is None else tree.scale(op, x)


def _apply_adjoint(op: Any, y: PyTree, like: PyTree) -> PyTree:
    return tree.cast_like(op.adjoint(y) if isinstance(op, LinearOperator) else _apply(op, y), like)


class _Coupling(Function):
    """`h(Ax)`, or with `B` the same of `Ax + Bz` for the pair `(x, z)`."""

    h: Function
    A: Any
    B: Any

    smooth = False

    def linear_map(self, x: PyTree) -> PyTree:
        parts = [_apply(self.A, x)] if self.B is None else [_apply(self.A, x[0]), _apply(self.B, x[1])]
        if len(parts) == 2 and parts[0].shape != parts[1].shape:
            raise ValueError(f"Ax is {brief(parts[0])} but Bz is {brief(parts[1])}: their shapes must match")
        return tree.tmap(lambda *terms: sum(terms[1:], terms[0]).astype(tree.ravel(x)[0].dtype), *parts)

    def outer_function(self) -> Function:
        return self.h

    def linear_adjoint(self, y: PyTree, x: PyTree) -> PyTree:
        if self.B is None:
            return _apply_adjoint(self.A, y, x)
        return _Pair(_apply_adjoint(self.A, y, x[0]), _apply_adjoint(self.B, y, x[1]))


class _ByGradient(PerLeaf):
    """With no prox to offer, it shows the matrices of its parts in its linear map."""

    has_prox = False


class _OfSplit(Analysis):
    def unfolded(self, problem: Any, x: PyTree) -> tuple[Splitting | None, PyTree]:
        return problem._unfolded(x) if self.splitting else (None, x)


class Split(CoupledProblem):
    """A problem in two variables that a linear equation ties together.

        min f(x) + g(z)    subject to Ax + Bz = c

    The solution has `x`, `z`, and in `dual` the multiplier of `f + g + y·(Ax + Bz - c)`. By default the equation is
    `x = z`.

    Args:
        f: the function of `x`, or None.
        g: the function of `z`, or None.
        A: a matrix, an operator, or a number for that multiple of the identity; by default 1.
        B: the same for `z`; by default -1.
        c: the right-hand side; by default 0.

    Example:
        >>> import jax.numpy as jnp
        >>> import optjax
        >>> from optjax import losses, prox
        >>> problem = optjax.Split(losses.LeastSquares(jnp.eye(2), [3.0, 0.1]), prox.L1(0.5))
        >>> print(optjax.solve(problem).z.round(2))
        [2. 0.]
    """

    f: Function
    g: Function
    A: Any
    B: Any
    c: Array | None

    def __init__(self, f: Any, g: Any, A: Any = None, B: Any = None, c: Any = None) -> None:
        self.f, self.g = (Zero() if term is None else as_function(name, term) for name, term in [("f", f), ("g", g)])
        require_same_rows(A=A, B=B, c=c)
        self.A, self.B, self.c = _as_map("A", A), _as_map("B", B), None if c is None else as_data("c", c)

    @property
    def _is_plain(self) -> bool:
        """Whether the constraint is `x = z`, and g can act on x itself."""
        return self.A is None and self.B is None and self.c is None and self.g.has_prox

    @property
    def _keeps_z(self) -> bool:
        """Whether z cannot be eliminated, so that solvers work on the pair `(x, z)`."""
        return isinstance(self.B, LinearOperator) or not self.g.has_prox

    @property
    def _B(self) -> Any:
        return -1.0 if self.B is None else self.B

    def _z(self, x: PyTree) -> PyTree:
        """The z that meets the constraint, when B is a number."""
        Kx = _apply(self.A, x)
        return tree.divide(tree.neg(Kx) if self.c is None else self._c(Kx) - Kx, self._B)

    def _c(self, like: Array) -> Array:
        return tree.cast_like(per_entry("c", self.c, like), like)

    def value(self, x: PyTree) -> Array:
        """`f(x) + g(z)`. Where B is a matrix, or g has no prox, `x` is the pair `(x, z)`."""
        x = as_point(x)
        return self.f(x[0]) + self.g(x[1]) if self._keeps_z else self.f(x) + self.g(self._z(x))

    def value_inside(self, x: PyTree) -> Array:
        x, z = x if self._keeps_z else (x, self._z(x))
        return self.f.value_inside(x) + self.g.value_inside(z)

    def x_template(self) -> PyTree | None:
        columns = self.c.shape[1:] if self.c is not None else ()
        shapes = [self.f.x_template()]
        if isinstance(self.A, LinearOperator):
            shapes.append(jax.ShapeDtypeStruct((self.A.shape[1], *columns), self.A.dtype))
        elif isinstance(self.B, LinearOperator):
            shapes.append(jax.ShapeDtypeStruct((self.B.shape[0], *columns), self.B.dtype))
        else:
            shapes += [self.g.x_template(), self.c if self.c is not None and self.c.ndim else None]
        return next((shape for shape in shapes if shape is not None), None)

    def initial_point(self, x0: PyTree) -> PyTree:
        if not self._keeps_z or isinstance(x0, _Pair):
            return super().initial_point(x0)
        x = super().initial_point(x0)
        z = jax.eval_shape(lambda x: _apply(self.A, x), x)
        if isinstance(self.B, LinearOperator):
            z = jax.ShapeDtypeStruct((self.B.shape[1], *z.shape[1:]), z.dtype)
        return _Pair(x, tree.tmap(lambda leaf: jnp.zeros(leaf.shape, tree.ravel(x)[0].dtype), z))

    def trace_callables(self, x: PyTree) -> Any:
        x, z = x if self._keeps_z else (x, self._z(x))
        return call_abilities(self.f, x), call_abilities(self.g, z), _apply(self.A, x), _apply(self._B, z)

    def _split(self) -> Splitting:
        if self._is_plain:
            form = split(self.f, Zero())
            coupled = (Whole(form.g),) * bool(form.g.summands()) + form.coupled.terms
            return Splitting(form.smooth, self.g, Sum(coupled))
        if self._keeps_z:
            return self._split_pair(PerLeaf)
        h: Function = Dilated(self.g, -1 / self._B)
        h = h if self.c is None else Translated._unflatten((), (h, self.c))
        return split(self.f, Zero(), (Whole(h) if self.A is None else _Coupling(h, self.A, None),))

    def _split_pair(self, per_leaf: type[PerLeaf]) -> Splitting:
        parts = [split(term, Zero()) for term in (self.f, self.g)]
        on = lambda place, f: PerLeaf(_Pair(*(f if i == place else None for i in range(2))))
        inner = [on(place, term) for place, part in enumerate(parts) for term in part.coupled.terms]
        target = FixedEntries._unflatten((), (0.0 if self.c is None else self.c, True))
        equation = _Coupling(target, self.A, self._B)
        losses = per_leaf(_Pair(*(part.smooth for part in parts)))
        penalties = PerLeaf(_Pair(*(part.g for part in parts)))
        return Splitting(total(losses.summands()), penalties, Sum((*inner, equation)))

    def _analyse(self, x: PyTree) -> Analysis:
        return _OfSplit(super()._analyse(x).splitting)

    def _unfolded(self, x: PyTree) -> tuple[Splitting, PyTree]:
        if self._keeps_z:
            return self._split_pair(_ByGradient), x
        if not self._is_plain and self.g.is_quadratic and has_image(self.g):
            return self._split_pair(_ByGradient), _Pair(x, self._z(x))
        return self.analysis.splitting, x

    def solution_fields(self, x: PyTree, multipliers: PyTree) -> dict[str, PyTree]:
        if self._keeps_z:
            return {"x": x[0], "z": x[1], "dual": multipliers[-1]}
        if not self._is_plain:
            return {"z": self.g.enter_domain(self._z(x)), "dual": multipliers[-1]}
        form = self.analysis.splitting
        pull = tree.add(smooth.point_at(form.smooth, x).gradient, form.adjoint(multipliers, x))
        return {"z": x, "dual": tree.neg(pull)}
