"""The lasso at 1000x5000, with one thing changed at a time."""

from collections.abc import Iterator

from bench import data
from bench.harness import Race, Settings
from bench.sparse_models import SparseModel, race

BASE = {"nonzeros": 50, "correlation": 0.6, "fraction": 0.05}
CHANGES = {"correlation": (0.0, 0.95), "nonzeros": (5, 500), "fraction": (0.5, 0.005)}


def races(settings: Settings) -> Iterator[Race]:
    for key, values in CHANGES.items():
        for value in values * (not settings.quick):
            if settings.wants(name := f"lasso 1000x5000, {key} {value}"):
                options = BASE | {key: value}
                fraction = options.pop("fraction")
                model = SparseModel(*data.sparse_regression(1000, 5000, **options, seed=1), fraction)
                yield race(name, model, settings, with_jaxopt=False)
