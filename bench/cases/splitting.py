"""A batch of quadratic programs against OSQP, and image denoising against PyProximal."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse

import optjax
from bench.harness import Compiled, Contestant, Race, Settings
from optjax import losses, prox
from optjax.solvers import ADMM

TOLERANCES = tuple(10.0**-k for k in range(2, 11))


def osqp_loop(Q: np.ndarray, c: np.ndarray, G: np.ndarray, h: np.ndarray) -> Callable[[float], np.ndarray]:
    import osqp

    matrices = [(scipy.sparse.triu(q, format="csc"), scipy.sparse.csc_matrix(g)) for q, g in zip(Q, G, strict=True)]

    def one(index: int, tol: float) -> np.ndarray:
        solver, (upper, rows) = osqp.OSQP(), matrices[index]
        options = {"eps_abs": tol, "eps_rel": tol, "max_iter": 100_000, "polishing": True, "verbose": False}
        solver.setup(upper, c[index], rows, np.full_like(h[index], -np.inf), h[index], **options)
        return solver.solve().x

    return lambda tol: np.array([one(index, tol) for index in range(len(Q))])


def drawn_programs(count: int) -> tuple[Any, ...]:
    """Q, c, G and h, and the worst relative error of a batch of answers."""
    rng = np.random.default_rng(0)
    roots, G = rng.standard_normal((count, 50, 50)), rng.standard_normal((count, 100, 50))
    Q = roots @ roots.transpose(0, 2, 1) / 50 + 0.1 * np.eye(50)
    c, h = rng.standard_normal((count, 50)), rng.uniform(0, 1, (count, 100))
    value = lambda x: np.einsum("bi,bij,bj->b", x, Q, x) / 2 + np.sum(c * x, axis=1)
    optimum = value(osqp_loop(Q, c, G, h)(1e-10))

    def error(x: Any) -> float:
        x = np.asarray(x, float)
        violation = (np.einsum("bij,bj->bi", G, x) - h) / np.linalg.norm(G, axis=2) / np.linalg.norm(x, axis=1)[:, None]
        return max(np.abs(value(x) / optimum - 1).max(), violation.max())

    return Q, c, G, h, error


def quadratic_programs(count: int, settings: Settings) -> Race:
    Q, c, G, h, error = drawn_programs(count)

    def ours(tol: float, Q: Any, c: Any, G: Any, h: Any) -> Any:
        return optjax.solve(optjax.Constrained(losses.Quadratic(Q, c), ineq=(G, h)), solver=ADMM(), tol=tol).x

    def theirs(tol: float, Q: Any, c: Any, G: Any, h: Any) -> Any:
        import jaxopt

        solver = jaxopt.OSQP(tol=tol, maxiter=20_000, eq_qp_solve="lu", check_primal_dual_infeasability=False)
        return solver.run(params_obj=(Q, c), params_ineq=(G, h)).params.primal

    arrays = [array.astype(settings.dtype) for array in (Q, c, G, h)]
    batched = lambda fit: lambda: Compiled(jax.vmap(fit, (None, 0, 0, 0, 0)), *arrays)
    contestants = [
        Contestant("optjax, ADMM", batched(ours), TOLERANCES),
        Contestant("JAXopt OSQP", batched(theirs), TOLERANCES),
        Contestant("osqp, in a loop", lambda: osqp_loop(Q, c, G, h), TOLERANCES),
    ]
    return Race(f"{count} quadratic programs, 50 variables, 100 constraints", contestants, error)


def denoising(side: int, settings: Settings) -> Race:
    rng, lam = np.random.default_rng(0), 0.1
    noisy = np.kron(rng.random((16, 16)), np.ones((side // 16,) * 2)) + 0.1 * rng.standard_normal((side, side))

    def value(x: Any) -> float:
        x = np.asarray(x, float).reshape(side, side)
        down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        return np.sum((x - noisy) ** 2) / 2 + lam * np.hypot(down, across).sum()

    def ours(tol: float, image: Any) -> Any:
        return optjax.minimize(prox.Translated(prox.SquaredL2(), image), image, prox.TV2D(lam), tol=tol)

    def theirs() -> Callable[[int], np.ndarray]:
        import pyproximal

        image = noisy.astype(settings.dtype).ravel()
        return lambda steps: pyproximal.TV((side, side), lam, niter=steps, rtol=0).prox(image, 1.0)

    with jax.enable_x64(True):  # the gap makes this a proven lower bound
        reference = ours(2e-5, noisy)
        floor = float(reference.value) - float(reference.gap)
    contestants = [
        Contestant(
            "optjax",
            lambda: Compiled(lambda tol, image: ours(tol, image).x, noisy.astype(settings.dtype)),
            (1e-3, 3e-4, 1e-4, 3e-5),
        ),
        Contestant("PyProximal", theirs, (100, 200, 300, 400, 500, 600, 800, 1000)),
    ]
    return Race(f"TV denoising, {side}x{side}, to 1e-4", contestants, lambda x: value(x) / floor - 1, target=1e-4)


def races(settings: Settings) -> Iterator[Race]:
    yield quadratic_programs(16 if settings.quick else 256, settings)
    if not settings.quick:
        yield denoising(512, settings)
