"""Many small curve fits at once, and an equilibrium layer with its gradient."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import optjax
from bench.harness import Compiled, Contestant, Race, Settings, plain, timed
from optjax import losses

TIMES = np.linspace(0, 4, 50)


def decay(b: Any, xp: Any = jnp) -> Any:
    return b[0] * xp.exp(-b[1] * xp.asarray(TIMES, b.dtype)) + b[2]


def decay_jacobian(b: np.ndarray, y: np.ndarray) -> np.ndarray:
    fall = np.exp(-b[1] * TIMES)
    return np.stack([fall, -b[0] * TIMES * fall, np.ones_like(fall)], axis=1)


def scipy_fits(Y: np.ndarray, tol: float) -> np.ndarray:
    """`leastsq` with a Jacobian by hand is SciPy's quickest way."""
    misfit = lambda b, y: decay(b, np) - y
    fit = functools.partial(scipy.optimize.leastsq, misfit, np.ones(3), Dfun=decay_jacobian, ftol=tol, xtol=tol)
    return np.array([fit(args=(y,))[0] for y in Y])


def optimistix_fit(tol: Any, y: Any, normal: bool) -> Any:
    import lineax
    import optimistix

    linear_solver = lineax.Normal(lineax.Cholesky()) if normal else lineax.QR()
    solver = optimistix.LevenbergMarquardt(tol, tol, linear_solver=linear_solver)
    return optimistix.least_squares(lambda b, y: decay(b) - y, solver, jnp.ones(3), y, throw=False).value


def curve_fits(settings: Settings) -> Race:
    count, rng = 500 if settings.quick else 10_000, np.random.default_rng(0)
    truth = rng.uniform([1, 0.5, -1], [5, 3, 1], (count, 3))
    Y = np.array([decay(b, np) for b in truth]) + 0.05 * rng.normal(size=(count, len(TIMES)))
    Y = Y.astype(settings.dtype)
    sums = lambda B: np.sum((decay(np.asarray(B, float).T[..., None], np) - Y) ** 2, axis=1)
    best = sums(scipy_fits(Y.astype(float), 1e-13))

    ours = lambda y, **options: optjax.minimize(losses.Residuals(lambda b: decay(b) - y), jnp.ones(3), **options)
    proven = lambda solution: jnp.where(solution.converged, solution.x, jnp.nan)
    lanes = lambda fit: lambda: Compiled(jax.vmap(fit, (None, 0)), Y)
    one_fit = functools.partial(scipy.optimize.least_squares, lambda b, y: decay(b, np) - y, np.ones(3), decay_jacobian)
    by_least_squares = lambda: [one_fit(args=(y,)).x for y in Y]
    contestants = [
        timed("optjax", jax.vmap(lambda y: proven(ours(y))), Y),
        Contestant("Optimistix, QR", lanes(functools.partial(optimistix_fit, normal=False))),
        Contestant("Optimistix, Cholesky", lanes(functools.partial(optimistix_fit, normal=True))),
        Contestant("SciPy's leastsq, in a loop", lambda: lambda tol: scipy_fits(Y.astype(float), tol)),
        plain("SciPy's least_squares, in a loop", lambda: by_least_squares),
    ]
    return Race(f"{count} curve fits", contestants, lambda B: np.max(sums(B) / best - 1))


def layer(z: Any, W: Any, inputs: Any) -> Any:
    return jnp.tanh(W @ z + inputs)


def jaxopt_layer(forward: str, backward: str) -> Callable[..., Any]:
    def solve(tol: Any, W: Any, inputs: Any) -> Any:
        import jaxopt

        def by_iteration(matvec: Any, b: Any) -> Any:  # matvec is J - I
            return jaxopt.FixedPointIteration(lambda u: matvec(u) + u - b, tol=tol, maxiter=999).run(0 * b).params

        by_krylov = getattr(jaxopt.linear_solve, f"solve_{backward}", None)
        linear = functools.partial(by_krylov, tol=tol / 30) if by_krylov else by_iteration
        solver = getattr(jaxopt, forward)(layer, tol=tol, maxiter=999, implicit_diff_solve=linear)
        return solver.run(0 * inputs, W, inputs).params

    return solve


def optimistix_layer(backward: str) -> Callable[..., Any]:
    def solve(tol: float, W: Any, inputs: Any) -> Any:
        import lineax
        import optimistix

        adjoint = optimistix.ImplicitAdjoint(getattr(lineax, backward)(max(tol, 1e-5 * (W.dtype == "float32")), tol))
        solver, fn = optimistix.FixedPointIteration(tol, tol), lambda z, args: layer(z, *args)
        return optimistix.fixed_point(fn, solver, 0 * inputs, (W, inputs), max_steps=999, adjoint=adjoint).value

    return solve


def equilibrium(settings: Settings, radius: float, drive: float, symmetric: bool = False) -> Race:
    """The error is the larger of the relative errors of the state and of the gradient in the weights."""
    units, rng = 200 if settings.quick else 1000, np.random.default_rng(0)
    W, inputs, target = (
        a.astype(settings.dtype) for a in (rng.normal(size=(units, units)), *rng.normal(size=(2, units)))
    )
    W = (W + W.T) / 8**0.5 if symmetric else W
    W, inputs = W * radius / units**0.5, inputs * drive
    z = np.zeros(units)
    for _ in range(2000):
        z = np.tanh(W @ z + inputs)
    slopes = 1 - z**2
    gradient = np.outer(slopes * np.linalg.solve(np.eye(units) - W.T * slopes, z - target), z)
    distance = lambda found, exact: np.linalg.norm(found - exact) / np.linalg.norm(exact)

    def both(solve: Callable[..., Any], tol: Any, W: Any, inputs: Any) -> Any:
        loss = lambda W: (jnp.sum(((z := solve(tol, W, inputs)) - target) ** 2) / 2, z)
        return jax.value_and_grad(loss, has_aux=True)(W)

    def rival(name: str, solve: Callable[..., Any]) -> Contestant:
        # Their rules close over the tolerance, so each setting is compiled on its own.
        program = functools.cache(lambda tol: Compiled(lambda _, *data: both(solve, tol, *data), W, inputs))
        return Contestant(name, lambda: lambda tol: program(tol)(1.0), tuple(10 ** (-k / 2) for k in range(4, 18)))

    def ours(tol: Any, W: Any, inputs: Any) -> Any:
        found = optjax.solve(optjax.FixedPoint(lambda z: layer(z, W, inputs)), 0 * inputs, tol=tol)
        return found.x * jnp.where(found.converged, 1, jnp.nan)

    contestants = [
        timed("optjax", functools.partial(both, ours, None), W, inputs),
        Contestant("optjax, loosest tol", lambda: Compiled(functools.partial(both, ours), W, inputs)),
        rival("JAXopt, iteration both ways", jaxopt_layer("FixedPointIteration", "iteration")),
        rival("JAXopt, iteration and BiCGSTAB", jaxopt_layer("FixedPointIteration", "bicgstab")),
        rival("JAXopt, Anderson and GMRES", jaxopt_layer("AndersonAcceleration", "gmres")),
        rival("Optimistix, BiCGSTAB", optimistix_layer("BiCGStab")),
        rival("Optimistix, GMRES", optimistix_layer("GMRES")),
    ]
    error = lambda found: max(distance(found[0][1], z), distance(found[1], gradient))
    name = f"equilibrium layer of {units} units, radius {radius}, inputs {drive}" + ", symmetric" * symmetric
    return Race(name, contestants, error)


def races(settings: Settings) -> Iterator[Race]:
    if settings.wants("10000 curve fits"):
        yield curve_fits(settings)
    yield equilibrium(settings, 0.9, 1.0)
    if not settings.quick:
        yield equilibrium(settings, 0.95, 0.1)
        yield equilibrium(settings, 0.95, 0.1, symmetric=True)
