"""Functions that are not convex, with saddles, plateaus, curved valleys and no lower bound."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import optjax
from bench.trust import drawing
from bench.trust.tally import PROMISE, Draw, Truth, blur

# Beyond this many entries, the judge does without the Hessian.
_DENSE = 200


class LocalJudge:
    """Goes on downhill from an answer with SciPy, in float64, to see whether it is a local minimum."""

    def __init__(self, f: Callable[..., Any]) -> None:
        self.both, self.hessian = jax.jit(jax.value_and_grad(f)), jax.jit(jax.hessian(f))
        self.value = jax.jit(f)

    def __call__(self, x: np.ndarray, x0: np.ndarray, *args: Any, bounds: Any = None) -> Truth:
        dtype, x = x.dtype.name, np.asarray(x, float)
        with jax.enable_x64(True), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            f = lambda x: float(self.value(x, *args))
            value = f(x)
            if not np.isfinite(value):
                return Truth(value, -np.inf)
            best = min(value, *self._descents(x, abs(value) or 1.0, args, bounds))
            signs = np.random.default_rng(0).choice([-1, 1], (8, len(x)))
            zero = 2 * max(abs(f(x * (1 + blur(dtype) * sign)) - value) for sign in signs)
            # Only the start gives a scale to a function whose minimum is 0 at 0.
            origin, start = abs(f(0 * x)), abs(f(np.asarray(x0, float)))
            lent = blur(dtype) ** 2 * start if best >= -zero else 0
            zero = np.fmin(zero, PROMISE[dtype] * origin) if origin else max(zero, lent)
            # The judge's own arithmetic rounds too.
            noise = 4 * max(abs(f(x * (1 + 2e-16 * sign)) - value) for sign in signs)
        return Truth(value, best, zero, uncertainty=noise)

    def _descents(self, x: np.ndarray, size: float, args: tuple[Any, ...], bounds: Any) -> list[float]:
        unit = np.where(np.abs(x) > 1e-6 * np.abs(x).max(), np.abs(x), np.abs(x).max() or 1)
        lowest = [np.inf]

        def scaled(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.both(x + unit * u, *args)
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return 1e100, 0 * u
            lowest.append(float(value))
            return float(value) / size, np.asarray(gradient) * unit / size

        limits = None if bounds is None else scipy.optimize.Bounds(*((bound - x) / unit for bound in bounds))
        run = functools.partial(scipy.optimize.minimize, x0=0 * x, jac=True)
        # A short first step keeps the search in the basin.
        short = lambda u: tuple(part * factor for part, factor in zip(scaled(1e-4 * u), (1, 1e-4), strict=True))
        limits = limits and scipy.optimize.Bounds(1e4 * limits.lb, 1e4 * limits.ub)
        run(short, method="L-BFGS-B", bounds=limits, options={"ftol": 1e-15, "gtol": 0, "maxiter": 300})
        if bounds is None and len(x) <= _DENSE:
            hessian = lambda u: np.nan_to_num(
                np.asarray(self.hessian(x + unit * u, *args)) * np.outer(unit, unit) / size
            )
            options = {"gtol": 0, "initial_trust_radius": 1e-4, "max_trust_radius": 0.1, "maxiter": 60}
            try:
                nudge = 1e-9 * np.cos(np.arange(len(x)))  # the method needs a gradient that is not 0
                run(scaled, x0=nudge, hess=hessian, method="trust-exact", options=options)
            except (ValueError, UnboundLocalError, np.linalg.LinAlgError):  # it gives up on singular Hessians
                pass
        return lowest


@dataclasses.dataclass(frozen=True)
class Landscape:
    """`level·(f(x / unit, data) + constant)`."""

    name: str
    f: Callable[[Any, Any], Any]
    sample: Callable[[np.random.Generator], tuple[Any, np.ndarray]]  # the data and a start
    bounded: bool = True

    def draw(self, rng: np.random.Generator, dtype: str) -> Draw:
        data, x0 = self.sample(rng)
        of_x, level = drawing.units(rng, dtype, 2, lambda x, f: [f / x, f * 1e5])
        spread = rng.choice([0, 1, 2], p=[0.6, 0.2, 0.2])
        unit = of_x * 10 ** rng.uniform(-spread, spread, len(x0))
        constant = drawing.sometimes(rng, 0.3, -2, 3, 0)
        return {"given": drawing.rounded(dtype, data=data, x0=x0 * unit, unit=unit, level=level, constant=constant)}

    def _objective(self, x: Any, given: dict[str, Any]) -> Any:
        return given["level"] * (self.f(x / given["unit"], given["data"]) + given["constant"])

    def solve(self, given: dict[str, Any], t: Any) -> tuple[Any, optjax.Solution]:
        return t, optjax.minimize(lambda x: self._objective(x, given), given["x0"])

    @functools.cached_property
    def _judge(self) -> LocalJudge:
        return LocalJudge(self._objective)

    def judge(self, draw: Draw, x: Any) -> Truth:
        truth = self._judge(x, draw["given"]["x0"], drawing.widened(draw["given"]))
        truth = truth._replace(constant=float(draw["given"]["level"]) * float(draw["given"]["constant"]))
        return truth if self.bounded else truth._replace(best=-np.inf)

    def slope(self, draw: Draw) -> None:
        return None


TIMES = np.linspace(0, 4, 24, dtype="float32")


def _decays(b: Any) -> Any:
    return b[0] * jnp.exp(-b[1] * TIMES) + b[2] * jnp.exp(-b[3] * TIMES)


def _peak(b: Any) -> Any:
    return b[0] * jnp.exp(-(((TIMES - b[1]) / b[2]) ** 2)) + b[3]


def _curve_fit(name: str, model: Callable[[Any], Any], truth: list[float]) -> Landscape:
    def sample(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(True):
            exact = np.asarray(model(truth * rng.uniform(0.8, 1.2, len(truth))))
        noise = drawing.sometimes(rng, 0.85, -4, -1, 0) * rng.standard_normal(len(TIMES))
        return exact + noise, truth * np.exp(rng.choice([0.2, 1]) * rng.standard_normal(len(truth)))

    return Landscape(name, lambda b, y: jnp.sum((model(b) - y) ** 2), sample)


def _wells(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Entries that start at 0 stay on a ridge between two wells."""
    depths = rng.choice([-1, 1], 6) * 10 ** rng.uniform(-2, 0, 6)
    return depths, drawing.start(rng, 6).clip(-1e3, 1e3) * (rng.random(6) < 0.8)


def _factors(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Equal columns stay equal, and end at a saddle. The minima are not isolated."""
    matrix = rng.standard_normal((5, 2)) @ rng.standard_normal((2, 5))
    x0 = rng.standard_normal((10, 2))
    x0 = x0[:, [0, 0]] if rng.random() < 0.3 else x0
    return matrix + drawing.sometimes(rng, 0.7, -2, 0, 0) * rng.standard_normal((5, 5)), x0.ravel()


def _misfit(x: Any, matrix: Any) -> Any:
    left, right = x.reshape(2, 5, 2)
    return jnp.sum((left @ right.T - matrix) ** 2)


def _valley(x: Any, steepness: Any) -> Any:
    return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _runaway(x: Any, tilt: Any) -> Any:
    return tilt * x[0] + (x[0] + x[1]) ** 4 + x.sum() ** 10


FAMILIES = [
    _curve_fit("two decays", _decays, [2.0, 0.5, 1.0, 3.0]),
    _curve_fit("a peak", _peak, [2.0, 2.0, 0.5, 1.0]),
    Landscape("double wells", lambda x, depths: jnp.sum(x**4 - depths * x**2), _wells),
    Landscape("matrix factors", _misfit, _factors),
    Landscape("curved valley", _valley, lambda rng: (10 ** rng.uniform(0, 6), drawing.start(rng, 4).clip(-1e2, 1e2))),
    Landscape("unbounded", _runaway, lambda rng: (10 ** rng.uniform(-3, 1), rng.uniform(-10, 10, 3)), bounded=False),
]
