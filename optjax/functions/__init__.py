"""The function protocols, and their algebra: sums, multiples, conjugates and `PerLeaf`."""

from optjax.functions import operators
from optjax.functions.algebra import Wrapper
from optjax.functions.base import (
    Caveats,
    Function,
    caveats_in,
    descend,
    forwards,
    functions_in,
    has_image,
    has_intercept,
    has_known_blocks,
    has_lmo,
    is_convex,
    is_scalar,
)
from optjax.functions.closure import as_function
from optjax.functions.penalty import Norm, Penalty, Weighted, Zero, cone_gauge, gauge
from optjax.functions.per_leaf import PerLeaf
from optjax.functions.sums import Sum, as_one, total
