"""Means over samples of a loss that the user writes."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, PyTree, static, tree
from optjax.core.autodiff import second_derivatives
from optjax.core.checks import as_data, as_inexact, as_size, check_cast, default_float, is_number_list, is_traced
from optjax.core.data.frames import require_same_rows
from optjax.core.data.reading import read_numbers
from optjax.core.host import on_device
from optjax.core.tracing.capture import UserCallable
from optjax.core.tracing.reverse import reversibly
from optjax.functions import Caveats, Function, gauge
from optjax.functions.closure import as_loss_value
from optjax.losses.linear import LinearLoss, as_sample_weight
from optjax.losses.regression import Squared
from optjax.losses.sample_loss import SampleLoss


class _UserLoss(SampleLoss):
    """`loss(link(z), y)`."""

    loss: UserCallable | None
    link: UserCallable | None

    @property
    def _caveats(self) -> Caveats:  # type: ignore[override]
        is_callable = self.loss is not None or self.link is not None
        return Caveats(may_be_concave=is_callable, has_constant=is_callable, inferred=True)

    def value(self, z: Array, y: Array) -> Array:
        def one(z: Array, y: Array) -> Array:
            prediction = z if self.link is None else reversibly(self.link, z)
            if self.loss is None:
                return tree.square(prediction - y) / 2
            return as_loss_value(reversibly(self.loss, prediction, y))

        return jax.vmap(one)(z, y)


class _UserQuadratic(_UserLoss):
    """One that its trace shows to be a quadratic in `z`. Where that is concave, the conjugate is NaN."""

    quadratic = True

    def conjugate(self, dual: Array, y: Array) -> Array:
        return self.fenchel_gap(0 * dual, dual, y) - self.value(0 * dual, y)

    def fenchel_gap(self, z: Array, dual: Array, y: Array) -> Array:
        summed = lambda z: jnp.sum(self.value(z, y))
        excess, curvature = tree.value_and_gradient(summed, z)[1] - dual, second_derivatives(summed, z).real
        return jnp.where(curvature < 0, jnp.nan, gauge(tree.abs2(excess), 2 * curvature))


class LinearModel(LinearLoss):
    """A linear model with a loss of your own, at the speed of a built-in one.

        mean_i loss(link(a_i·x), y_i)

    A solve has a duality gap if the loss is the default, is quadratic in a scalar prediction, or is a `SampleLoss` with
    a conjugate.

    Args:
        A: the features, a row for each sample: an array, a data frame, a sparse matrix or an operator.
        y: the target of each sample.
        loss: `loss(prediction, target)` for one sample, or a `SampleLoss`; by default half the squared error.
        link: a function of one sample's `a·x`; by default the identity.
        outputs: the number of columns of `x`; by default as many as `y` has.
        intercept: whether `x` is the pair `(coef, intercept)`, and not the coefficients alone.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import losses
        >>> cauchy = losses.LinearModel([[1.0], [2.0]], [1.0, 2.0], lambda z, y: jnp.log1p((z - y) ** 2))
        >>> print(cauchy([1.0]))
        0.0
    """

    sample_loss: SampleLoss
    outputs: int | None = static()

    def __init__(
        self,
        A: Any,
        y: Any,
        loss: Callable[[Array, Array], Any] | SampleLoss | None = None,
        *,
        link: Callable[[Array], Array] | None = None,
        outputs: int | None = None,
        intercept: bool = False,
        sample_weight: Any = None,
    ) -> None:
        if callable(A) and not hasattr(A, "shape"):
            raise TypeError("the order of the arguments is LinearModel(A, y, loss)")
        super().__init__(A, y, intercept=intercept, sample_weight=sample_weight)
        wrap = lambda name, fn: None if fn is None else UserCallable(name, fn)
        if isinstance(loss, type) or (isinstance(loss, SampleLoss) and link is not None):
            raise TypeError("loss must be a callable, or an instance of a SampleLoss with its link written into it")
        self.sample_loss = loss if isinstance(loss, SampleLoss) else _UserLoss(wrap("loss", loss), wrap("link", link))
        self.outputs = None if outputs is None else as_size("outputs", outputs)

    def _clean_targets(self, y: Any) -> Array:
        targets = as_rows("y", y)
        return targets[:, 0] if targets.shape[1:] == (1,) else targets

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.y.shape[1:] if self.outputs is None else (self.outputs,)

    def per_sample_loss(self) -> SampleLoss:
        given = self.sample_loss
        if not isinstance(given, _UserLoss) or self.output_shape != self.y.shape[1:]:
            return given
        if given.loss is None and given.link is None:
            return Squared()
        degree = (2 if given.loss is None else given.loss.degree) * (1 if given.link is None else given.link.degree)
        is_plain = not self.output_shape and jnp.result_type(self.A.dtype, self.y).kind != "c"
        return _UserQuadratic(given.loss, given.link) if degree == 2 and is_plain else given


def as_rows(name: str, value: Any) -> Array:
    """Data with a row for each sample. Integers stay integers, since they may be labels or indices."""
    array = (
        value if isinstance(value, jax.Array) else jnp.asarray(value) if is_traced(value) else read_numbers(name, value)
    )
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} must have a row for each sample, but is empty or a scalar: shape {array.shape}")
    if array.dtype.kind not in "biu":
        return as_data(name, array)
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if narrow == array.dtype or np.iinfo(narrow).min <= array.min() <= array.max() <= np.iinfo(narrow).max:
        check_cast(name, array, default_float())  # which is what they become when they meet x
        return on_device(array)
    floats = as_inexact(name, array)
    if (floats.astype(np.longdouble) != array).any():
        raise ValueError(
            f"{name} has integers too large for {narrow}, which {floats.dtype} would round. "
            "Renumber or rescale them, cast them to floats, or turn on jax_enable_x64"
        )
    return on_device(floats)


class FiniteSum(Function):
    """The mean of any function over rows of data. Unlike a plain callable, it lets stochastic solvers draw batches.

        mean_i fn(x, row_i)

    Args:
        fn: the loss of one row, as `fn(x, row)`.
        data: an array, or a pytree of arrays with equally many rows.
        sample_weight: a weight for each sample in the mean; by default all are equal.

    Example:
        >>> from optjax import losses
        >>> spread = losses.FiniteSum(lambda x, point: (x - point) ** 2, [1.0, 2.0, 6.0, 7.0])
        >>> print(spread(4.0))
        6.5
    """

    fn: UserCallable
    data: PyTree
    sample_weight: Array | None

    def __init__(self, fn: Callable[[PyTree, PyTree], Any], data: PyTree, *, sample_weight: Any = None) -> None:
        require_same_rows(data=data, sample_weight=sample_weight)
        self.fn = UserCallable("fn", fn)
        self.data = jax.tree.map(lambda leaf: as_rows("data", leaf), data, is_leaf=is_number_list)
        lengths = sorted({len(leaf) for leaf in jax.tree.leaves(self.data)})
        if len(lengths) != 1:
            raise ValueError(f"the arrays in data must have equally many rows, but they have {lengths or 'none'}")
        self.sample_weight = as_sample_weight(sample_weight, lengths[0], f"data of {lengths[0]} rows")

    def mean_over_samples(self) -> tuple[Self, float]:
        return self, 1.0

    @property
    def sample_count(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def sample_values(self, x: PyTree, rows: PyTree) -> Array:
        """`fn` at `x` for each of `rows`, a batch of the data."""
        return jax.vmap(lambda row: as_loss_value(reversibly(self.fn, x, row)))(rows)

    def __call__(self, x: PyTree) -> Array:
        values = self.sample_values(x, self.data)
        return jnp.average(values, weights=self.sample_weight)
