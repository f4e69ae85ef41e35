"""Quadratic and linear programs whose rows and columns each have units of their own."""

import dataclasses
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import optjax
from bench.trust import drawing
from bench.trust.tally import PROMISE, Draw, Truth, blur
from optjax import losses, prox, sets

SIZE, EQUATIONS, INEQUALITIES = 8, 2, 10


def violation(rows: Any, lower: np.ndarray, upper: np.ndarray, x: np.ndarray, floor: Any) -> float:
    """The most that a row is broken by, relative to the size of its own terms or to `floor`."""
    image = rows @ x
    nearest = np.clip(image, lower, upper)
    return float(np.max(np.abs(image - nearest) / np.maximum(abs(rows) @ np.abs(x) + np.abs(nearest), floor + 1e-300)))


@dataclasses.dataclass(frozen=True)
class Program:
    """`x·Qx/2 + c·x` with `0 ≤ x ≤ upper`, equations and inequalities. `form` is how that is handed over."""

    name: str
    form: str

    def draw(self, rng: np.random.Generator, dtype: str) -> Draw:
        count, projected = EQUATIONS + INEQUALITIES, self.form == "polyhedron"
        root = rng.standard_normal((SIZE + 4, SIZE)) * np.geomspace(1, drawing.sometimes(rng, 0.4, -2, 0), SIZE)
        rows = rng.standard_normal((count, SIZE)) * (rng.random((count, SIZE)) < 0.4)
        rows[np.arange(count), rng.permutation(count) % SIZE] += 2
        # Entries of unlike sizes make some rows far smaller than others, whatever their scaling.
        sizes = 10 ** rng.uniform(-rng.choice([0, 3], p=[0.6, 0.4]), 0, SIZE)
        inside = rng.uniform(0.2, 1, SIZE) * sizes
        limits = rows @ inside + (np.arange(count) >= EQUATIONS) * rng.random(count) * (np.abs(rows) @ inside)
        of_x, level, of_rows = drawing.units(rng, dtype, 3, lambda x, f, r: [f / x**2, f / x, r / x, f / r])
        spread = rng.choice([0, 1, 3])
        unit = of_x * 10 ** (rng.uniform(-spread, spread, SIZE) * (not projected))
        of_rows = of_rows * 10 ** rng.uniform(-spread, spread, count)
        given = drawing.rounded(
            dtype,
            Q=root.T @ root / SIZE * level / np.outer(unit, unit) * (self.form != "linear"),
            c=rng.standard_normal(SIZE) * drawing.sometimes(rng, 0.3, 0, 2) * level / unit,
            rows=rows * of_rows[:, None] / unit,
            limits=limits * of_rows,
            upper=3 * unit,
            x0=drawing.start(rng, SIZE) * unit,
            turn=rng.choice([-1, 1], SIZE),
            weights=rng.standard_normal(SIZE) / SIZE**0.5 / unit,
        )
        return {"given": given, "unit": unit, "level": level, "of_rows": of_rows, "plain": sizes.min() > 0.5}

    def solve(self, given: dict[str, Any], t: Any) -> tuple[Any, optjax.Solution]:
        Q, c, rows, limits = given["Q"], given["c"] * (1 + t * given["turn"]), given["rows"], given["limits"]
        eq, (G, h) = (rows[:EQUATIONS], limits[:EQUATIONS]), (rows[EQUATIONS:], limits[EQUATIONS:])
        f: Any = prox.Linear(c) if self.form == "linear" else losses.Quadratic(Q, c)
        if self.form == "callable":
            f = lambda x: x @ (Q @ x / 2 + c)
        if self.form == "polyhedron":
            G, h = jnp.vstack([G, jnp.eye(SIZE), -jnp.eye(SIZE)]), jnp.hstack([h, given["upper"], 0 * c])
            problem: Any = optjax.Composite(f, sets.Polyhedron(G, h, *eq))
        else:
            problem = optjax.Constrained(f, sets.Box(0, given["upper"]), eq=eq, ineq=(G, h))
        # Each step on a polyhedron is a solve of its own, so a failure would take minutes.
        solution = optjax.solve(problem, given["x0"], max_steps=2000 if self.form == "polyhedron" else None)
        return given["weights"] @ solution.x, solution

    def _natural(self, draw: Draw) -> tuple[np.ndarray, ...]:
        given, unit, level, of_rows = drawing.widened(draw["given"]), draw["unit"], draw["level"], draw["of_rows"]
        objective = given["Q"] * np.outer(unit, unit) / level, given["c"] * unit / level
        return *objective, given["rows"] * unit / of_rows[:, None], given["limits"] / of_rows, given["upper"] / unit

    def _reference(self, draw: Draw, t: float = 0.0) -> np.ndarray | None:
        (Q, c, rows, limits, upper), u = self._natural(draw), cp.Variable(SIZE)
        objective = cp.quad_form(u, cp.psd_wrap((Q + Q.T) / 2)) / 2 + (c * (1 + t * draw["given"]["turn"])) @ u
        slack = limits - rows @ u
        return drawing.argmin(u, objective, [u >= 0, u <= upper, slack[:EQUATIONS] == 0, slack[EQUATIONS:] >= 0])

    def judge(self, draw: Draw, x: Any) -> Truth:
        (Q, c, rows, limits, upper), u, dtype = self._natural(draw), x / draw["unit"], x.dtype.name
        value = lambda u: float(draw["level"] * (u @ (Q @ u / 2 + c)))
        lower = np.where(np.arange(len(rows)) < EQUATIONS, limits, -np.inf)
        # A set holds to the rounding of all of x, and a constraint to that of its own terms.
        floor = 4 * blur(dtype) / PROMISE[dtype] * np.abs(u).max()
        broken = violation(rows, lower, limits, u, floor * (self.form == "polyhedron"))
        broken = max(broken, violation(np.eye(SIZE), 0 * upper, upper, u, floor))
        return Truth(value(u), value(self._reference(draw)), 0, broken <= PROMISE[dtype], 1e-11 * draw["level"])

    def slope(self, draw: Draw) -> tuple[float, float] | None:
        weights = draw["given"]["weights"] * draw["unit"]
        return drawing.central_slope(lambda t: self._reference(draw, t), weights) if draw["plain"] else None


FAMILIES = [
    Program("quadratic program", "quadratic"),
    Program("linear program", "linear"),
    Program("callable under constraints", "callable"),
    Program("quadratic on a polyhedron", "polyhedron"),
]
