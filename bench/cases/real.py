"""Real data from packages, unscaled and with an intercept, and a sparse problem like text."""

from collections.abc import Callable, Iterator

import numpy as np

from bench import data
from bench.harness import Race, Settings
from bench.sparse_models import SparseModel, race


def _classifier(A: np.ndarray, labels: np.ndarray, fraction: float) -> SparseModel:
    one_hot = (labels[:, None] == np.unique(labels)) * 1.0
    if one_hot.shape[1] == 2:
        return SparseModel(A, 2 * one_hot[:, 1] - 1, fraction, "logistic", intercept=True)
    return SparseModel(A, one_hot, fraction, "softmax", intercept=True)


def _one_gene() -> SparseModel:
    genes = data.tissues()[0]
    return SparseModel(genes[:, 1:], genes[:, 0], 0.02, intercept=True)


MODELS: dict[str, Callable[[], SparseModel]] = {
    "breast cancer 569x30, l1 logistic": lambda: _classifier(*data.breast_cancer(), 5e-5),
    "tissues 189x499, lasso of one gene": _one_gene,
    "tissues 189x500, l1 softmax": lambda: _classifier(*data.tissues(), 0.05),
    "MNIST 5000x784, l1 logistic, odd digits": lambda: _classifier(data.mnist()[0], data.mnist()[1] % 2, 0.02),
    "MNIST 5000x784, l1 softmax": lambda: _classifier(*data.mnist(), 0.05),
    "text-like 20000x50000, lasso": lambda: SparseModel(*data.text_like(), 0.02),
    "text-like 20000x50000, l1 logistic": lambda: SparseModel(
        data.text_like()[0], np.sign(data.text_like()[1]), 0.02, "logistic"
    ),
}


def races(settings: Settings) -> Iterator[Race]:
    for name, make in MODELS.items():
        if settings.wants(name) and not settings.quick:
            yield race(name, make(), settings)
