"""The default solver on sparse linear models, wide and tall."""

from collections.abc import Iterator

import numpy as np

from bench import data
from bench.harness import Race, Settings
from bench.sparse_models import SparseModel, ours, race


def races(settings: Settings) -> Iterator[Race]:
    lassos = [(500, 300, 20, 20), (1000, 10_000, 50, 20), (5000, 3000, 100, 50)]
    for samples, features, nonzeros, divisor in lassos[: 2 if settings.quick else None]:
        if settings.wants(name := f"lasso {samples}x{features}"):
            yield race(name, SparseModel(*data.sparse_regression(samples, features, nonzeros), 1 / divisor), settings)
    if settings.quick:
        return

    for samples, features in [(1000, 10_000), (20_000, 500)]:
        A, y = data.sparse_regression(samples, features, 50)
        kinds = {
            "l1 logistic": SparseModel(A, np.sign(y), 0.1, "logistic"),
            "group lasso": SparseModel(*data.sparse_regression(samples, features, 50, group=5), 0.1, group=5),
            "elastic net": SparseModel(A, y, 0.05, ridge=1.0),
        }
        for kind, model in kinds.items():
            if settings.wants(name := f"{kind} {samples}x{features}"):
                yield race(name, model, settings)

    if settings.wants(name := "growth, lasso with 1000 features"):
        sizes = {f"{n:,} rows": SparseModel(*data.sparse_regression(n, 1000, 50), 0.05) for n in (5000, 50_000)}
        at_default = lambda name: ours(sizes[name], settings, name).at(settings.target)
        yield Race(name, [at_default(name) for name in sizes])
