"""Linear operators, and their extreme eigenvalues and singular values."""

from optjax.linalg.eigen import chebyshev_iteration, lanczos, norm, power_method, top_singular_pair
from optjax.linops.base import LinearOperator
from optjax.linops.combined import Product, Stack
from optjax.linops.convert import as_operator
from optjax.linops.dense import Dense
from optjax.linops.matrix_free import MatrixFree
from optjax.linops.sparse import Sparse
from optjax.linops.structured import Diagonal, Difference, Identity, ImageGradient

__all__ = [
    "Dense",
    "Diagonal",
    "Difference",
    "Identity",
    "ImageGradient",
    "LinearOperator",
    "MatrixFree",
    "Product",
    "Sparse",
    "Stack",
    "as_operator",
    "chebyshev_iteration",
    "lanczos",
    "norm",
    "power_method",
    "top_singular_pair",
]
