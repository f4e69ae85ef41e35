"""Completing MovieLens ratings under a nuclear penalty."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import optjax
from bench import data
from bench.harness import Compiled, Contestant, Race, Settings
from optjax import losses, prox, solvers


def completion_race(name: str, divisor: int, settings: Settings) -> Race:
    ratings = data.movielens(500)
    known = ~np.isnan(ratings)
    ratings = np.where(known, ratings - np.nanmean(ratings), 0)
    lam = float(np.linalg.norm(ratings, 2) / known.sum() / divisor)
    value = lambda x: np.mean((x - ratings)[known] ** 2) / 2 + lam * np.linalg.norm(x, "nuc")
    fit = lambda f, **options: optjax.minimize(f, None, prox.Nuclear(lam), **options).x
    with jax.enable_x64(True):
        slopes = (np.asarray(fit(losses.ObservedEntries(ratings, known), tol=1e-9)) - ratings) * known
    slopes /= max(1, np.linalg.norm(slopes, 2) / known.sum() / lam)
    optimum = -np.mean((slopes**2 / 2 + slopes * ratings)[known])  # a dual value, and so a lower bound

    def by_steps(solver: Any) -> Any:
        return lambda: Compiled(lambda steps, f: fit(f, solver=solver, tol=0, max_steps=steps), loss, example=1)

    loss = losses.ObservedEntries(ratings.astype(settings.dtype), known)
    contestants = [
        Contestant("optjax", lambda: Compiled(lambda tol, f: fit(f, tol=tol), loss)),
        Contestant("optjax FISTA", lambda: Compiled(lambda tol, f: fit(f, tol=tol, solver=solvers.FISTA()), loss)),
        Contestant("optjax FISTA, set steps", by_steps(solvers.FISTA()), range(8, 100, 2)),
    ]
    return Race(name, contestants, lambda x: value(np.asarray(x, float)) / optimum - 1)


def races(settings: Settings) -> Iterator[Race]:
    for divisor in (3, 5) * (not settings.quick):
        if settings.wants(name := f"MovieLens 500x500, lambda_max / {divisor}"):
            yield completion_race(name, divisor, settings)
