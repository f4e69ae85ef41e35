"""The default solver on sparse linear models, wide and tall."""

import itertools
from collections.abc import Iterator

import numpy as np

from bench import data
from bench.harness import Race, Settings
from bench.sparse_models import SparseModel, ours, race

# With the number of true non-zeros, and a lasso's `lam` as a share of its maximum.
SHAPES = {(500, 300): (20, 0.05), (1000, 10_000): (50, 0.05), (5000, 3000): (100, 0.02), (20_000, 500): (50, 0.05)}


def _model(kind: str, shape: tuple[int, int]) -> SparseModel:
    (nonzeros, fraction), group = SHAPES[shape], 5 if kind == "group lasso" else 1
    A, y = data.sparse_regression(*shape, nonzeros, group=group)
    if kind == "l1 logistic":
        return SparseModel(A, np.sign(y), 0.1, "logistic")
    return SparseModel(
        A, y, {"lasso": fraction, "elastic net": 0.05}.get(kind, 0.1), group=group, ridge=kind == "elastic net"
    )


def races(settings: Settings) -> Iterator[Race]:
    shapes = list(SHAPES)[: 2 if settings.quick else None]
    others = itertools.product(["elastic net", "l1 logistic", "group lasso"] * (not settings.quick), shapes[1:])
    for kind, shape in [*itertools.product(["lasso"], shapes), *others]:
        if settings.wants(name := "{} {}x{}".format(kind, *shape)):
            yield race(name, _model(kind, shape), settings, with_jaxopt=kind == "lasso")
    if settings.quick:
        return

    for kind, shape in [*itertools.product(["lasso"], shapes), ("elastic net", shapes[2]), ("l1 logistic", shapes[1])]:
        if settings.wants(name := "from NumPy, {} {}x{}".format(kind, *shape)):
            yield race(name, _model(kind, shape), settings, with_jaxopt=False, from_numpy=True)
    for rows, features in (5000, 1000), (30_000, 500):  # only the first starts within a large cache
        if settings.wants(name := f"growth, lasso with {features} features"):
            sizes = {
                f"{n:,} rows": SparseModel(*data.sparse_regression(n, features, 50), 0.05) for n in (rows, 10 * rows)
            }
            yield Race(name, [ours(model, settings, size) for size, model in sizes.items()])
    if settings.wants(name := "growth, sparse lasso"):
        sizes = {f"{n:,} documents": SparseModel(*data.text_like(n), 0.05) for n in (20_000, 200_000)}
        yield Race(name, [ours(model, settings, size) for size, model in sizes.items()])
