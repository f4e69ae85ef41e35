"""Projections, proxes and sparse products, beside optax, JAXopt, PyProximal and SciPy."""

import importlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse

from bench.harness import Compiled, Contestant, Race, Settings, plain, timed
from optjax import linops, prox, sets


def peer(name: str, module: str, call: Callable[..., Any], *data: Any) -> Contestant:
    """`call(module, *data)`, jitted, importing the module only if the race is run."""
    build = lambda: Compiled(lambda _, *data: call(importlib.import_module(module), *data), *data)
    return Contestant(name, build, (1.0,))


def pyproximal(make: Callable[[Any], Any], x: np.ndarray) -> Contestant:
    def build() -> Callable[[], Any]:
        operator = make(importlib.import_module("pyproximal"))
        return lambda: operator.prox(x.ravel(), 1.0)

    return plain("PyProximal", build)


def races(settings: Settings) -> Iterator[Race]:
    rng, size = np.random.default_rng(0), 10**5 if settings.quick else 10**6
    draw = lambda *shape: rng.standard_normal(shape).astype(settings.dtype)
    x, normal, matrix, rows = draw(size), draw(size), draw(300, 300), draw(size // 100, 100)

    def race(name: str, ours: Callable[..., Any], data: tuple[Any, ...], *peers: Contestant) -> Race:
        answer = np.ravel(jax.jit(ours)(*data))
        difference = lambda other: float(np.abs(np.ravel(other) - answer).max() / np.abs(answer).max())
        return Race(name, [timed("optjax", ours, *data), *peers], difference, target=1e-3)

    def projection(name: str, ours: Any, suffix: str, *extra: Any, others: tuple[Contestant, ...] = ()) -> Race:
        theirs = lambda module, x, *extra: getattr(module, f"projection_{suffix}")(x, *extra)
        peers = (
            peer("optax", "optax.projections", theirs, x, *extra),
            peer("JAXopt", "jaxopt.projection", theirs, x, *extra),
        )
        return race(
            f"{name}, {size:,} entries", lambda x, *extra: ours(*extra).project(x), (x, *extra), *peers, *others
        )

    yield projection("simplex", sets.Simplex, "simplex", 1.0, others=(pyproximal(lambda p: p.Simplex(size, 1.0), x),))
    yield projection("l1 ball", sets.L1Ball, "l1_ball", 1.0, others=(pyproximal(lambda p: p.L1Ball(size, 1.0), x),))
    if settings.quick:
        return
    yield projection("simplex with a wide support", sets.Simplex, "simplex", size / 10)
    for name, ours, suffix in [("simplex", sets.Simplex(), "simplex"), ("l1 ball", sets.L1Ball(), "l1_ball")]:
        theirs = lambda module, rows, suffix=suffix: jax.vmap(getattr(module, f"projection_{suffix}"))(rows)
        peers = peer("optax", "optax.projections", theirs, rows), peer("JAXopt", "jaxopt.projection", theirs, rows)
        yield race(f"{name}, 10,000 vectors of 100", jax.vmap(ours.project), (rows,), *peers)
    yield projection("l2 ball", sets.L2Ball, "l2_ball", 1.0)
    yield projection("l-infinity ball", sets.LinfBall, "linf_ball", 1.0)
    yield projection("non-negative", sets.NonNegative, "non_negative")
    yield race(
        "hyperplane, 1,000,000 entries",
        lambda x, a: sets.Hyperplane(a, 1.0).project(x),
        (x, normal),
        peer("optax", "optax.projections", lambda p, x, a: p.projection_hyperplane(x, a, 1.0), x, normal),
        peer("JAXopt", "jaxopt.projection", lambda p, x, a: p.projection_hyperplane(x, (a, 1.0)), x, normal),
    )
    for name, ours, call, data, others in [
        ("l1", prox.L1(0.5), lambda p, x: p.prox_lasso(x, 0.5), x, [pyproximal(lambda p: p.L1(0.5), x)]),
        ("elastic net", prox.ElasticNet(0.5, 0.5), lambda p, x: p.prox_elastic_net(x, (0.5, 1.0)), x, []),
        ("l2 norm", prox.L2(9.0), lambda p, x: p.prox_group_lasso(x, 9.0), x, []),
        (
            "groups of 100",
            prox.GroupL1(9.0, range(len(rows))),
            lambda p, x: jax.vmap(p.prox_group_lasso, (0, None))(x, 9.0),
            rows,
            [],
        ),
    ]:
        yield race(
            f"{name} prox, 1,000,000 entries", ours.prox, (data,), peer("JAXopt", "jaxopt.prox", call, data), *others
        )
    yield race(
        "nuclear prox, 300x300",
        prox.Nuclear(5.0).prox,
        (matrix,),
        pyproximal(lambda p: p.Nuclear((300, 300), 5.0), matrix),
    )

    apply = lambda f, x: f.prox(x)
    for name, make in [
        ("TV1D", lambda n: prox.TV1D(1.0)),
        ("ragged groups", lambda n: prox.GroupL1(1.0, rng.integers(n // 10, size=n))),
    ]:
        yield Race(f"{name} prox, growth", [timed(f"{n:,} entries", apply, make(n), x[:n]) for n in (10**5, 10**6)])

    A = scipy.sparse.csr_array((draw(2 * 10**6), rng.integers(10**5, size=(2, 2 * 10**6))), (10**5, 10**5))
    with_scipy = plain("SciPy", lambda: lambda: A.T @ (A @ x[: 10**5]))
    yield race(
        "sparse product and adjoint, 2M non-zeros",
        lambda op, x: op.adjoint(op @ x),
        (linops.Sparse(A), x[: 10**5]),
        with_scipy,
    )
