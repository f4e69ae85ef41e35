"""Quadratic programs against Clarabel, OSQP and qpax, and least squares against SciPy, at default settings."""

import functools
import itertools
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.linalg
import scipy.optimize
import scipy.sparse

import optjax
from bench import report
from bench.cases.public import warm_seconds
from bench.cases.splitting import TOLERANCES, drawn_programs, osqp_loop
from bench.harness import Compiled, Contestant, Race, Settings, in_a_fresh_process, plain, run_race, timed
from bench.trust import public
from bench.trust.programs import violation
from optjax import losses, models, sets

_FIRST_CALL = """
import time, jax, numpy as np, optjax
jax.config.update("jax_enable_x64", {x64})
rng = np.random.default_rng(0)
root, G = rng.normal(size=(10, 10)), rng.normal(size=(20, 10))
problem = optjax.models.quadratic_program(root @ root.T, rng.normal(size=10), ineq=(G, rng.random(20)))
start = time.perf_counter()
assert optjax.solve(problem, solver={solver}).converged
print(time.perf_counter() - start)
"""
_PEAK_MEMORY = """
import pickle, sys, jax, optjax
jax.config.update("jax_enable_x64", {x64})
jax.block_until_ready(optjax.solve(pickle.load(sys.stdin.buffer)))
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def _peak_memory(problem: optjax.Problem, settings: Settings) -> str:
    """Of a whole process that imports JAX, plans, compiles and solves."""
    if sys.platform != "linux":
        return "not measured"
    return f"{in_a_fresh_process(_PEAK_MEMORY, settings, pickle.dumps(problem)) / 1024:.0f} MB"


def clarabel(Q: Any, c: np.ndarray, rows: Any, lower: np.ndarray, upper: np.ndarray) -> Callable[..., np.ndarray]:
    """Its own interface, with the matrices already in its format. A call sets the solver up, and solves."""
    import clarabel

    rows, equal = scipy.sparse.csr_array(rows), lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    stacked = scipy.sparse.csc_matrix(scipy.sparse.vstack([rows[equal], rows[above], -rows[below]]))
    data = scipy.sparse.triu(Q, format="csc"), c, stacked, np.r_[upper[equal], upper[above], -lower[below]]
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))]

    def solve(tol: float | None = None) -> np.ndarray:
        options = clarabel.DefaultSettings()
        options.verbose = False
        if tol is not None:
            options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = tol
        return np.asarray(clarabel.DefaultSolver(*data, cones, options).solve().x)

    return solve


def maros_meszaros(title: str, is_large: bool, settings: Settings) -> Iterator[str]:
    assert settings.data is not None
    yield f"| {title} | size | status | right | steps | ms | Clarabel's ms | peak memory |\n" + "|---" * 8 + "|"
    right, false, ratios = 0, 0, []
    for path in sorted((settings.data / "maros-meszaros").glob("*.mat")):
        if (path.stem in public.LARGE_PROGRAMS) != is_large:
            continue
        qp = scipy.io.loadmat(path)
        problem = public.posed(*public.program_data(qp, settings.dtype))
        solution = jax.device_get(optjax.solve(problem))
        is_right = public.program(path.stem, qp, settings.dtype).judge(solution.x).is_right(settings.target)
        ours = warm_seconds(functools.partial(optjax.solve, problem))
        theirs = warm_seconds(clarabel(*public.program_data(qp, "float64")))
        right, false = right + (is_right and solution.converged), false + (solution.converged and not is_right)
        ratios.append(ours / theirs)
        cells = path.stem, solution.x.size, solution.status, is_right, solution.steps, f"{1e3 * ours:.2f}"
        memory = _peak_memory(problem, settings) if is_large else ""
        yield "| " + " | ".join(map(str, cells)) + f" | {1e3 * theirs:.2f} | {memory} |"
        jax.clear_caches()
    yield (
        f"\n{title}: of {len(ratios)}, {right} converged and right, {false} false claims. optjax's time over "
        f"Clarabel's: median {np.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.1f}.\n"
    )


def layers(count: int, settings: Settings) -> Race:
    """The solutions, and the gradient of their squares in all data. The compiled solvers give no gradient."""
    Q, c, G, h, error = drawn_programs(count)

    def ours(solver: Any, Q: Any, c: Any, G: Any, h: Any) -> Any:
        return optjax.solve(optjax.Constrained(losses.Quadratic(Q, c), ineq=(G, h)), solver=solver).x

    def theirs(tol: Any, Q: Any, c: Any, G: Any, h: Any) -> Any:
        import qpax

        return qpax.solve_qp_primal(Q, c, G[:0], h[:0], G, h, solver_tol=tol)

    def with_gradient(layer: Callable[..., Any], *data: Any) -> Any:
        x, pullback = jax.vjp(jax.vmap(layer), *data)
        return x, pullback(2 * x)

    def by_qpax() -> Callable[[float], Any]:  # its tolerance cannot be traced
        compiled = functools.cache(
            lambda tol: jax.jit(functools.partial(with_gradient, functools.partial(theirs, tol)))
        )
        return lambda tol: compiled(tol)(*arrays)

    def by_clarabel() -> Callable[[float], Any]:
        solvers = [
            clarabel(*data, np.full(h.shape[1], -np.inf), upper) for *data, upper in zip(Q, c, G, h, strict=True)
        ]
        return lambda tol: (np.array([solve(tol) for solve in solvers]),)

    def by_osqp() -> Callable[[float], Any]:
        loop = osqp_loop(Q, c, G, h)
        return lambda tol: (loop(tol),)

    arrays = [jnp.asarray(array, settings.dtype) for array in (Q, c, G, h)]
    by = lambda solver: functools.partial(with_gradient, functools.partial(ours, solver))
    contestants = [
        timed("optjax", by(None), *arrays),
        timed("optjax, ADMM", by(optjax.solvers.ADMM()), *arrays),
        Contestant("qpax", by_qpax, TOLERANCES[:6]),
        Contestant("Clarabel, in a loop", by_clarabel, TOLERANCES),
        Contestant("osqp, in a loop", by_osqp, TOLERANCES),
    ]
    return Race(f"{count} programs of 50x100, value and gradient", contestants, lambda found: error(found[0]))


def tangled(settings: Settings, size: int = 20_000) -> Iterator[str]:
    """Rows that tie random entries together, so that no factor is sparse. The multipliers bound the error."""
    rng, eye = np.random.default_rng(0), scipy.sparse.eye_array(size)
    normal = lambda size: rng.normal(size=size)
    drawn = lambda count: scipy.sparse.random_array((count, size), density=5 / size, rng=rng, data_sampler=normal)
    root, A, G, inside, c = drawn(size), drawn(size // 4), drawn(size // 2), rng.uniform(-1, 1, size), normal(size)
    b, h, rows = A @ inside, G @ inside + 0.1, scipy.sparse.vstack([A, G], format="csr")

    def error(Q: Any, c: np.ndarray, solution: optjax.Solution) -> float:
        x, y, z = (np.asarray(part, float) for part in (solution.x, solution.dual[0], solution.dual[1].clip(0)))
        slope = Q @ x + c + y @ A + z @ G
        gap = slope @ x + np.abs(slope).sum() + abs(y @ (b - A @ x)) + z @ np.abs(h - G @ x)
        return max(gap / abs(x @ (Q @ x / 2 + c)), violation(rows, np.r_[b, h - np.inf], np.r_[b, h], x, 1.0))

    yield f"\n| {size} tangled variables | method | status | error | s | peak memory |\n" + "|---" * 6 + "|"
    for name, Q in ("quadratic", root.T @ root + 0.1 * eye), ("linear", 0 * eye):
        state = None
        for case, costs in (name, c), ("resumed, with costs that differ by 1e-3", c + 1e-3 * normal(size)):
            problem = models.quadratic_program(Q, costs, lower=-1, upper=1, eq=(A, b), ineq=(G, h))
            jax.block_until_ready(optjax.solve(problem, state=state, max_steps=1))
            start = time.perf_counter()
            solution = jax.block_until_ready(optjax.solve(problem, state=state))
            seconds, memory = time.perf_counter() - start, "" if state else _peak_memory(problem, settings)
            cells = case, solution.method, solution.status, f"{error(Q, costs, solution):.0e}", f"{seconds:.2f}", memory
            yield "| " + " | ".join(map(str, cells)) + " |"
            state = solution.state


def non_negative_fit(samples: int, features: int, is_similar: bool, settings: Settings) -> Race:
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(samples, features)), rng.normal(size=samples)
    if is_similar:
        A = np.exp(-np.linspace(0, 1, samples)[:, None] * np.geomspace(0.1, 100, features))
        y = A[:, rng.choice(features, 3, replace=False)] @ [1, 2, 1] + 1e-2 * y
    A, y = A.astype(settings.dtype), y.astype(settings.dtype)
    theirs = functools.partial(scipy.optimize.nnls, A.astype(float), y.astype(float), maxiter=10**5)
    least = theirs()[1] ** 2
    ours = lambda _, A, y: optjax.minimize(losses.LeastSquares(A, y), None, sets.NonNegative()).x
    contestants = [
        Contestant("optjax", lambda: Compiled(ours, A, y), (1.0,)),
        plain("nnls", lambda: lambda: theirs()[0]),
    ]
    name = f"non-negative fit, {samples}x{features}, {'similar' if is_similar else 'random'} columns"
    return Race(name, contestants, lambda x: np.sum((A @ np.asarray(x, float) - y) ** 2) / least - 1)


def projection(rows: int, size: int, is_similar: bool, settings: Settings) -> Race:
    """`nnls` gives the nearest point of a polyhedron too, by Lawson and Hanson's reduction."""
    rng = np.random.default_rng(0)
    G, h, far = rng.normal(size=(rows, size)), rng.random(rows), 3 * rng.normal(size=size)
    G = (G / 20 + rng.normal(size=(rows, 3)) @ rng.normal(size=(3, size)) if is_similar else G).astype(settings.dtype)

    def theirs() -> np.ndarray:
        u, misfit = scipy.optimize.nnls(np.vstack([G.T, h - G @ far]), -np.eye(size + 1)[-1], maxiter=10**5)
        return far - u @ G / misfit**2

    nearest, ours = theirs(), lambda _, region, far: region.project(far)
    contestants = [
        Contestant("optjax", lambda: Compiled(ours, sets.Polyhedron(G, h), far), (1.0,)),
        plain("nnls", lambda: theirs),
    ]
    name = f"polyhedron, {rows}x{size}, {'similar' if is_similar else 'random'} rows"
    return Race(name, contestants, lambda x: np.linalg.norm(x - nearest) / np.linalg.norm(far))


def digits(settings: Settings) -> Iterator[str]:
    yield "| least squares, condition number | right digits of x | lstsq's |\n|---|---|---|"
    rng = np.random.default_rng(0)
    for power in range(0, 11 if settings.dtype == "float64" else 5, 2):
        left, right = (np.linalg.qr(rng.normal(size=(rows, 50)))[0] for rows in (200, 50))
        A, truth = (left * np.geomspace(1, 10.0**-power, 50) @ right).astype(settings.dtype), rng.normal(size=50)
        y = (A @ truth).astype(settings.dtype)
        found = optjax.minimize(losses.LeastSquares(A, y)).x, scipy.linalg.lstsq(A, y)[0]
        yield f"| 1e{power} | " + " | ".join(f"{-np.log10(abs(x - truth).max()):.1f}" for x in found) + " |"


def first_calls(settings: Settings) -> Iterator[str]:
    seconds = lambda solver: in_a_fresh_process(_FIRST_CALL, settings, solver=solver)
    default, admm = np.min([[seconds("None"), seconds("optjax.solvers.ADMM()")] for _ in range(2)], axis=0)
    yield f"\nThe first call of a small program, in a fresh process: {default:.1f} s, and {admm:.1f} s with ADMM.\n"


def lines(settings: Settings) -> Iterator[str]:
    shapes = [(300, 100)] if settings.quick else [(300, 100), (2000, 500)]
    makers = {"batch": [functools.partial(layers, 256)] * (not settings.quick)}
    cases = itertools.product(shapes, (False, True))
    makers["non-negative"] = [functools.partial(non_negative_fit, *shape, is_similar) for shape, is_similar in cases]
    cases = itertools.product([(150, 200), (600, 300)] * (not settings.quick), (False, True))
    makers["polyhedron"] = [functools.partial(projection, *shape, is_similar) for shape, is_similar in cases]
    yield report.HEADER
    for name, group in makers.items():
        for make in group * settings.wants(name):
            yield report.table_rows(list(run_race(make(settings), settings)), np.inf)
    yield ""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, table in [("digits", digits), ("first call", first_calls), ("tangled", tangled)] * (
            not settings.quick
        ):
            if settings.wants(name):
                yield from table(settings)
        for title, is_large in ("small Maros-Meszaros", False), ("large Maros-Meszaros", True):
            if settings.data is not None and settings.wants(title):
                yield from maros_meszaros(title, is_large, settings)
