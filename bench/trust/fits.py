"""Linear models, built in and as callables, in any units and with any offset, conditioning and start."""

import dataclasses
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import optjax
from bench.trust import drawing, terms
from bench.trust.tally import PROMISE, Draw, Truth, blur
from optjax import prox

TALL, WIDE = (40, 8), (20, 60)


@dataclasses.dataclass(frozen=True)
class Fit:
    """The judge works on `x / unit`, with the intercept last and less the offset of `y`."""

    name: str
    loss: terms.Loss
    penalty: terms.Penalty = terms.NONE
    shape: tuple[int, int] = TALL
    intercept: bool = False
    as_callable: bool = False
    inside: bool = False  # whether the callable holds the penalty too, kinks and all

    def draw(self, rng: np.random.Generator, dtype: str) -> Draw:
        (samples, features), loss, degree = self.shape, self.loss, self.penalty.degree
        digits = -np.log10(np.finfo(dtype).eps)
        A = rng.standard_normal(self.shape)
        likeness, mean = drawing.sometimes(rng, 0.3, -digits / 3, 0), drawing.sometimes(rng, 0.2, 0, 2, 0)
        A[:, 1] = A[:, 0] + likeness * A[:, 1]
        truth = rng.standard_normal(features) * (rng.random(features) < 6 / features)
        truth[0] += 1
        noise = rng.choice([0, 10 ** rng.uniform(-digits / 2, -1), 0.5], p=[0.15, 0.25, 0.6])
        offset = drawing.sometimes(rng, 0.4 * self.intercept * bool(loss.degree), 0, digits + 2, 0)
        y = loss.targets(rng, A @ truth) if loss.targets else A @ truth + noise * rng.standard_normal(samples)
        weight = np.abs(A.T @ (y - y.mean())).max() / samples * 10 ** rng.uniform(-3, 0)
        if degree is None:
            weight = np.abs(truth).max() * 10 ** rng.uniform(-1, 1)

        def derived(of_A: float, of_y: float) -> list[float]:
            of_y = of_y if loss.degree else 1
            return [
                of_y / of_A,
                of_y**loss.degree,
                of_y**loss.degree / (of_y / of_A) ** (degree or 1),
                of_y * (1 + offset),
            ]

        of_A, of_y = drawing.units(rng, dtype, 2, derived)
        of_x, level, of_weight, _ = derived(of_A, of_y)
        of_y, spread = of_y if loss.degree else 1, rng.choice([0, 1, 3], p=[0.6, 0.2, 0.2])
        columns = 10 ** rng.uniform(-spread, spread, features)
        unit = np.append(of_x / columns, [of_y] * self.intercept)
        x0 = drawing.start(rng, len(unit)) * unit
        given = drawing.rounded(
            dtype,
            A=(A + mean * self.intercept) * columns * of_A,
            y=(y + offset) * of_y,
            of_y=of_y,
            weight=weight * (of_x if degree is None else of_weight),
            x0=x0 / 3 if loss.degree else np.clip(x0, -unit, unit) / (3 + 10 * mean),
            constant=level * drawing.sometimes(rng, 0.3 * self.as_callable, 0, digits - 1, 0),
            turn=rng.choice([-1, 1], self.shape),
            weights=rng.standard_normal(features) / features**0.5 / unit[:features],
        )
        plain = likeness > 0.1 and noise > 0.01 and offset < 100 and mean < 3 and not (spread and samples < features)
        return {"given": given, "unit": unit, "level": level, "plain": plain}

    def solve(self, given: dict[str, Any], t: Any) -> tuple[Any, optjax.Solution]:
        A, y, weight, x0 = given["A"] * (1 + t * given["turn"]), given["y"], given["weight"], given["x0"]
        g = None if self.inside else self.penalty.build(weight, self.shape[1])

        def written_out(x: Any) -> Any:
            penalty = self.penalty.value(jnp, x, weight) if self.inside else 0
            return jnp.mean(self.loss.terms(jnp, A @ x, y, given["of_y"])) + penalty + given["constant"]

        f = written_out if self.as_callable else self.loss.build(A, y, given["of_y"], self.intercept)
        if self.intercept:
            x0, g = (x0[:-1], x0[-1]), g and prox.PerLeaf((g, None))
        solution = optjax.minimize(f, x0, g)
        return given["weights"] @ jax.tree.leaves(solution.x)[0], solution

    def _natural(self, draw: Draw, t: float = 0.0) -> tuple[np.ndarray, np.ndarray, float]:
        """The design and the targets in units near 1, and the offset that was taken out."""
        given = drawing.widened(draw["given"])
        offset = np.median(given["y"]) if self.intercept and self.loss.degree else 0.0
        design = np.c_[given["A"] * (1 + t * given["turn"]), np.ones((self.shape[0], int(self.intercept)))]
        return design * draw["unit"] / given["of_y"], (given["y"] - offset) / given["of_y"], offset

    def _reference(self, draw: Draw, t: float = 0.0) -> np.ndarray | None:
        (design, y, _), (samples, features) = self._natural(draw, t), self.shape
        u, weight, degree = cp.Variable(design.shape[1]), float(draw["given"]["weight"]), self.penalty.degree
        loss, unit = self.loss.convex(design @ u, y) / samples, draw["unit"][:features]
        if degree is None:
            return drawing.argmin(u, loss, self.penalty.convex(cp.multiply(unit / weight, u[:features])))
        weighted = cp.multiply(unit * (weight / draw["level"]) ** (1 / degree), u[:features])
        return drawing.argmin(u, loss + self.penalty.convex(weighted))

    def _on_support(self, draw: Draw, u: np.ndarray) -> np.ndarray:
        """The exact least-squares answer with the signs of `u`, which has more digits than CVXPY gives."""
        (design, y, _), features = self._natural(draw), self.shape[1]
        weights = float(draw["given"]["weight"]) / draw["level"] * draw["unit"] * (np.arange(len(u)) < features)
        pull = len(y) * weights * np.sign(u) * (self.penalty.convex is cp.norm1)
        free, exact = np.abs(u) > 1e-9, np.zeros_like(u)
        exact[free] = np.linalg.lstsq(design[:, free], y - np.linalg.lstsq(design[:, free].T, pull[free])[0])[0]
        return exact

    def judge(self, draw: Draw, x: Any) -> Truth:
        given, features, dtype = drawing.widened(draw["given"], np.longdouble), self.shape[1], draw["given"]["A"].dtype
        offset, last = self._natural(draw)[2], np.arange(len(draw["unit"])) == features
        design, y = np.c_[given["A"], np.ones((self.shape[0], int(self.intercept)))], given["y"] - offset
        loss = lambda z, y=y: self.loss.terms(np, z, y, given["of_y"]).mean()
        value = lambda x: loss(design @ x) + self.penalty.value(np, x[:features], given["weight"]) + given["constant"]
        outside = lambda x: self.penalty.outside((x[:features] / given["weight"]).astype(float))

        saturated = loss(np.log(np.maximum(y, 1e-300))) if self.loss is terms.POISSON else 0
        constant = float(given["constant"] + saturated)
        whole = np.hstack(jax.tree.leaves(x)).astype(np.longdouble)
        x = whole - offset * last
        if "reference" not in draw:
            draw["reference"] = self._reference(draw)
        rivals = [u for u in (draw["reference"], (x / draw["unit"]).astype(float)) if u is not None]
        if self.loss is terms.SQUARED:
            rivals += [self._on_support(draw, u) for u in rivals if np.isfinite(u).all()]
        with np.errstate(all="ignore"):
            best = np.nanmin([value(u * draw["unit"]) for u in rivals if outside(u * draw["unit"]) < 1e-11] or np.inf)
            blurred = blur(dtype.name) * (np.abs(design) @ np.abs(whole))
            spread = loss(0 * y + y.mean() * self.intercept) or 1e-16 * loss(0 * y + offset)
            zero = min(loss(blurred, 0 * y), PROMISE[dtype.name] * spread) if self.loss.degree else 0
            # A rival that is a hair outside its set is a hair too low.
            slack = 1e-10 * draw["level"] * (self.penalty.degree is None) * (best > 1e-4 * draw["level"])
            feasible, slack = outside(x) <= blur(dtype.name), slack + 1e-17 * abs(best)
            return Truth(float(value(x)), float(min(best, value(x))), float(2 * zero), feasible, float(slack), constant)

    def slope(self, draw: Draw) -> tuple[float, float] | None:
        is_unique = self.penalty is not terms.NONE or self.shape[0] > self.shape[1]
        if not (draw["plain"] and is_unique) or self.inside or self.loss is terms.ROOT:
            return None
        weights = np.append(draw["given"]["weights"], [0] * self.intercept) * draw["unit"]
        return drawing.central_slope(lambda t: self._reference(draw, t), weights)


FAMILIES = [
    Fit("least squares", terms.SQUARED),
    Fit("least squares, intercept", terms.SQUARED, intercept=True),
    Fit("non-negative least squares", terms.SQUARED, terms.NON_NEGATIVE),
    Fit("least squares on a simplex", terms.SQUARED, terms.SIMPLEX),
    Fit("lasso, intercept", terms.SQUARED, terms.L1, intercept=True),
    Fit("wide lasso", terms.SQUARED, terms.L1, WIDE),
    Fit("wide lasso, intercept", terms.SQUARED, terms.L1, WIDE, intercept=True),
    Fit("wide group lasso, intercept", terms.SQUARED, terms.GROUPS, WIDE, intercept=True),
    Fit("lasso, own penalty", terms.SQUARED, terms.OWN_L1),
    Fit("wide ridge", terms.SQUARED, terms.RIDGE, WIDE),
    Fit("Huber in a ball", terms.HUBER, terms.BALL),
    Fit("l1 logistic, intercept", terms.LOGISTIC, terms.L1, intercept=True),
    Fit("l1 Poisson, intercept", terms.POISSON, terms.L1, intercept=True),
    Fit("quantile, intercept", terms.QUANTILE, intercept=True),
    Fit("l1 quantile", terms.QUANTILE, terms.L1),
    Fit("callable, squares", terms.SQUARED, as_callable=True),
    Fit("callable, wide squares", terms.SQUARED, shape=WIDE, as_callable=True),
    Fit("callable, squares in a box", terms.SQUARED, terms.BOX, as_callable=True),
    Fit("callable, Huber and ridge", terms.HUBER, terms.RIDGE, as_callable=True, inside=True),
    Fit("callable, l1 logistic", terms.LOGISTIC, terms.L1, as_callable=True),
    Fit("callable, Poisson", terms.POISSON, as_callable=True),
    Fit("kinked callable, root lasso", terms.ROOT, terms.L1, (10, 20), as_callable=True),
    Fit("kinked callable, groups", terms.SQUARED, terms.GROUPS, as_callable=True, inside=True),
]
