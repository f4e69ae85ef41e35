"""What a function can offer. Each protocol is a base class, and `isinstance` asks for its ability alone."""

from typing import Any

from optjax.core.module import SealedAfterInit
from optjax.functions import PerLeaf
from optjax.functions.base import Function, has_image, has_known_blocks


class _ByAbility(SealedAfterInit):
    def __instancecheck__(cls, f: Any) -> bool:
        offers = vars(cls).get("_is_offered_by")
        return super().__instancecheck__(f) if offers is None else isinstance(f, Function) and offers(f)


def _is_separable(f: Function) -> bool:
    return all(map(_is_separable, f._parts)) if isinstance(f, PerLeaf) else f.has_prox and has_known_blocks(f)


class Proximable(Function, metaclass=_ByAbility):
    """A function that defines `prox`. It earns the proximal and splitting methods.

    Optional: `prox_and_value`, `prox_residual`, `value_inside` and `enter_domain`.

    Example:
        >>> import optjax
        >>> from optjax import prox
        >>> isinstance(prox.TV1D(), optjax.Proximable), isinstance(prox.TV2D(), optjax.Proximable)
        (True, False)
    """

    smooth = False
    _is_offered_by = staticmethod(lambda f: f.has_prox)


class Conjugable(Function, metaclass=_ByAbility):
    """A convex function that defines `conjugate`. It earns a duality gap.

    Optional: `conjugate_value`, `conjugate_project`, `conjugate_gauge` and `fenchel_gap`.

    Example:
        >>> import optjax
        >>> from optjax import prox
        >>> isinstance(prox.L1(), optjax.Conjugable), isinstance(prox.MCP(), optjax.Conjugable)
        (True, False)
    """

    _is_offered_by = staticmethod(lambda f: f.has_conjugate)


class Separable(Proximable):
    """A sum over entries, which sets `separable = True`, or over blocks, which defines `block_labels`.

    It earns working sets and a diagonal metric, and over entries also coordinate steps. Optional: `restricted`.

    Example:
        >>> import optjax
        >>> from optjax import prox
        >>> isinstance(prox.L1(), optjax.Separable), isinstance(prox.Nuclear(), optjax.Separable)
        (True, False)
    """

    _is_offered_by = staticmethod(_is_separable)

    @property
    def separable(self) -> bool:
        return not callable(self.block_labels)


class LinearComposite(Function, metaclass=_ByAbility):
    """A function of a linear map, which defines `outer_function`, and `linear_operator` or any `linear_map`.

        f(x) = outer(Ax)

    Solvers carry its products along, and take the gap from the conjugate of `outer`. With an operator and a separable
    `outer` it earns Gram matrices. `losses.LinearModel` makes one from a `losses.SampleLoss`, which also earns the
    stochastic methods. Optional: `linear_adjoint`, `linear_column`, `hessian_diagonal` and `null_loss`.

    Example:
        >>> import optjax
        >>> from optjax import losses
        >>> isinstance(losses.Logistic([[1.0], [2.0]], [0, 1]), optjax.LinearComposite)
        True
    """

    _is_offered_by = staticmethod(lambda f: any(has_image(term) for term in f.summands()))
