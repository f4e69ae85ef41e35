"""The problems, each with a solve by optjax and by its peers, and an error that NumPy or SciPy judges.

A solve is `solve(tol, *data)` and returns x. optjax ignores `tol` and runs at its defaults. Derivatives are taken in
the first array of the data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import optjax
from bench import data
from bench.cases.smooth import jaxopt_lbfgs, optax_lbfgs, optimistix_lbfgs
from optjax import losses, models, prox

MOST_STEPS = 5000


class Case(NamedTuple):
    data: tuple[np.ndarray, ...]
    solves: dict[str, Callable[..., Any]]
    error: Callable[[Any], float] | None  # None if only the first call is compared


def certified(solution: optjax.Solution) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(solution.converged, leaf, jnp.nan), solution.x)


def _excess(objective: Callable[[np.ndarray], float], best: Callable[[], np.ndarray]) -> Callable[[Any], float]:
    return lambda x: abs(objective(np.asarray(x, float)) / objective(best()) - 1)


def _minimisers(loss: Callable[..., Any], x0: Any) -> dict[str, Callable[..., Any]]:
    return {
        "optjax": lambda tol, *arrays: certified(optjax.minimize(lambda x: loss(x, *arrays), x0)),
        "Optimistix": lambda tol, *arrays: optimistix_lbfgs(loss, x0, tol, *arrays),
        "JAXopt": lambda tol, *arrays: jaxopt_lbfgs(loss, x0, tol, *arrays),
    }


def logistic() -> Case:
    A, y = data.sparse_regression(300, 60, 10)
    signs = np.sign(y)

    def loss(x: Any, A: Any, signs: Any, xp: Any = jnp) -> Any:
        return xp.mean(xp.logaddexp(0, -signs * (A @ x))) + 0.01 * xp.sum(x**2)

    objective = lambda x: loss(x, A, signs, np)
    best = lambda: scipy.optimize.minimize(objective, np.zeros(60), tol=1e-10).x
    return Case((A, signs), _minimisers(loss, jnp.zeros(60)), _excess(objective, best))


def lasso() -> Case:
    (A, y), weight = data.sparse_regression(300, 60, 10), 0.1

    def ours(tol: Any, A: Any, y: Any) -> Any:
        return certified(optjax.minimize(losses.LeastSquares(A, y), None, prox.L1(weight)))

    def by_jaxopt(tol: Any, A: Any, y: Any) -> Any:
        import jaxopt

        loss = lambda x, A, y: jnp.mean((A @ x - y) ** 2) / 2
        solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, tol=tol, maxiter=MOST_STEPS)
        return solver.run(jnp.zeros(60), weight, A, y).params

    def best() -> np.ndarray:
        from sklearn.linear_model import Lasso

        return Lasso(weight, fit_intercept=False, tol=1e-12).fit(A, y).coef_

    objective = lambda x: np.mean((A @ x - y) ** 2) / 2 + weight * np.abs(x).sum()
    return Case((A, y), {"optjax": ours, "JAXopt": by_jaxopt}, _excess(objective, best))


def curve_fit() -> Case:
    t = np.linspace(0, 4, 50)
    y = 2 * np.exp(-0.7 * t) + 0.05 * np.random.default_rng(0).standard_normal(len(t))
    x0 = jnp.ones(2)

    def misfit(b: Any, y: Any, t: Any, xp: Any = jnp) -> Any:
        return b[0] * xp.exp(-b[1] * t) - y

    def ours(tol: Any, y: Any, t: Any) -> Any:
        return certified(optjax.minimize(losses.Residuals(lambda b: misfit(b, y, t)), x0))

    def by_optimistix(tol: Any, y: Any, t: Any) -> Any:
        import optimistix

        solver = optimistix.LevenbergMarquardt(rtol=tol, atol=tol)
        return optimistix.least_squares(lambda b, arrays: misfit(b, *arrays), solver, x0, (y, t), throw=False).value

    def by_jaxopt(tol: Any, y: Any, t: Any) -> Any:
        import jaxopt

        return jaxopt.LevenbergMarquardt(misfit, tol=tol, maxiter=MOST_STEPS).run(x0, y, t).params

    objective = lambda b: np.sum(misfit(b, y, t, np) ** 2)
    best = lambda: scipy.optimize.least_squares(misfit, np.ones(2), args=(y, t, np)).x
    return Case((y, t), {"optjax": ours, "Optimistix": by_optimistix, "JAXopt": by_jaxopt}, _excess(objective, best))


def fixed_point() -> Case:
    rng = np.random.default_rng(0)
    W, bias = 0.8 * rng.standard_normal((60, 60)) / 60**0.5, rng.standard_normal(60)
    x0 = jnp.zeros(60)

    def layer(x: Any, W: Any, bias: Any, xp: Any = jnp) -> Any:
        return xp.tanh(W @ x + bias)

    def ours(tol: Any, W: Any, bias: Any) -> Any:
        return certified(optjax.solve(optjax.FixedPoint(lambda x: layer(x, W, bias)), x0))

    def by_optimistix(tol: Any, W: Any, bias: Any) -> Any:
        import optimistix

        solver = optimistix.FixedPointIteration(rtol=tol, atol=tol)
        return optimistix.fixed_point(lambda x, arrays: layer(x, *arrays), solver, x0, (W, bias), throw=False).value

    def by_jaxopt(tol: Any, W: Any, bias: Any) -> Any:
        import jaxopt

        return jaxopt.FixedPointIteration(layer, tol=tol, maxiter=MOST_STEPS).run(x0, W, bias).params

    def error(x: Any) -> float:
        best = scipy.optimize.fixed_point(layer, np.zeros(60), (W, bias, np), method="iteration")
        return float(np.linalg.norm(np.asarray(x, float) - best) / np.linalg.norm(best))

    return Case((W, bias), {"optjax": ours, "Optimistix": by_optimistix, "JAXopt": by_jaxopt}, error)


def program() -> Case:
    rng = np.random.default_rng(0)
    root = rng.standard_normal((60, 60))
    Q, c = root @ root.T / 60 + 0.1 * np.eye(60), rng.standard_normal(60)
    G, h = rng.standard_normal((40, 60)), rng.uniform(0.1, 1, 40)

    def ours(tol: Any, c: Any, Q: Any, G: Any, h: Any) -> Any:
        return certified(optjax.solve(models.quadratic_program(Q, c, ineq=(G, h))))

    def by_qpax(tol: Any, c: Any, Q: Any, G: Any, h: Any) -> Any:
        import qpax

        return qpax.solve_qp_primal(Q, c, jnp.zeros((0, 60)), jnp.zeros(0), G, h, solver_tol=tol)

    def by_jaxopt(tol: Any, c: Any, Q: Any, G: Any, h: Any) -> Any:
        import jaxopt

        return jaxopt.OSQP(tol=tol).run(params_obj=(Q, c), params_ineq=(G, h)).params.primal

    objective = lambda x: x @ (Q @ x / 2 + c)

    def best() -> np.ndarray:
        rows = scipy.optimize.LinearConstraint(G, ub=h)
        gradient = lambda x: Q @ x + c
        return scipy.optimize.minimize(objective, 0 * c, jac=gradient, method="SLSQP", constraints=rows, tol=1e-12).x

    def error(x: Any) -> float:
        x = np.asarray(x, float)
        violation = np.max((G @ x - h) / (np.abs(G) @ np.abs(x) + h))
        return max(_excess(objective, best)(x), violation)

    return Case((c, Q, G, h), {"optjax": ours, "qpax": by_qpax, "JAXopt": by_jaxopt}, error)


def many_leaves() -> Case:
    targets = np.random.default_rng(0).standard_normal((60, 3))
    x0 = [jnp.zeros(3)] * len(targets)

    def loss(leaves: list[Any], targets: Any) -> Any:
        return sum(jnp.sum(jnp.cosh(leaf - target)) for leaf, target in zip(leaves, targets, strict=True))

    solves = _minimisers(loss, x0)
    return Case((targets,), {name: solves[name] for name in ("optjax", "Optimistix")}, None)


def network() -> Case:
    """A physics-informed network of about 1,000 parameters for u'' = -π² sin(πt), u(0) = u(1) = 0."""
    rng, widths = np.random.default_rng(0), (1, 20, 20, 20, 1)
    shapes = zip(widths, widths[1:], strict=False)
    x0 = [(jnp.asarray(rng.standard_normal((m, n)) / m**0.5, float), jnp.zeros(n)) for m, n in shapes]

    def u(layers: Any, t: Any) -> Any:
        hidden = t[None]
        for weights, bias in layers[:-1]:
            hidden = jnp.tanh(hidden @ weights + bias)
        return (hidden @ layers[-1][0] + layers[-1][1])[0]

    def loss(layers: Any, times: Any) -> Any:
        bends = jax.vmap(jax.grad(jax.grad(u, 1), 1), (None, 0))(layers, times)
        ends = u(layers, times[0]) ** 2 + u(layers, times[-1]) ** 2
        return jnp.mean((bends + jnp.pi**2 * jnp.sin(jnp.pi * times)) ** 2) + ends

    # Only compiling is compared, so neither may run for long.
    solves = {
        "optjax": lambda tol, times: optjax.minimize(lambda x: loss(x, times), x0, max_steps=20).x,
        "optax": lambda tol, times: optax_lbfgs(loss, x0, tol, times),
    }
    return Case((np.linspace(0, 1, 64),), solves, None)


SMALL = {
    "logistic callable, 60 entries": logistic,
    "lasso 300x60": lasso,
    "curve fit, 2 parameters": curve_fit,
    "fixed point, 60 entries": fixed_point,
    "QP, 60 variables and 40 rows": program,
}
LARGE = {"pytree of 60 leaves": many_leaves, "network of 1,000 parameters": network}
