"""With `--data`: CUTEst beside SciPy's L-BFGS-B, and NIST's fits beside its `least_squares`, a row for each problem."""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.optimize

import optjax
from bench.harness import Settings
from bench.trust import public, tally
from optjax import losses, sets

# Chosen by name alone, after the solvers were written. HS25 is left out: its unrolled loop compiles for many minutes.
HELD_OUT = {
    "Bounded": """BIGGS3 BQPGABIM BRANIN CAMEL6 DEVGLA1B DGOSPEC DIAGIQB DIAGPQT EG1 EGGCRATEB EXP2B HART6 HATFLDC
        HIMMELP1 HS3MOD JUDGEB LEVYMONT7 LOGROS PALMER1B PALMER2E PALMER6A PFIT4LS QINGB S368""",
    "Unconstrained": """ALLINITU BARD BEALE BOX3 BROWNBS CHNROSNB DENSCHND ENGVAL2 ERRINROS GROWTHLS HATFLDD HELIX
        JENSMP KOWOSB LUKSAN13LS MEXHAT OSBORNEB PALMER2C ROSZMAN1LS SNAIL""",
}
_MOST_STEPS = 20_000


def warm_seconds(call: Callable[[], Any]) -> float:
    times: list[float] = []
    while len(times) < 2 or sum(times[1:]) < 0.1:
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
        if times[0] > 20:
            break
    return min(times)


def lbfgsb(f: Callable[[Any], Any], x0: np.ndarray, bounds: Any, tol: float) -> tuple[float, int, float]:
    """Its lowest value, and the steps and seconds that it takes to come within `tol` of that: always in float64."""
    with jax.enable_x64(True):
        both, values = jax.jit(jax.value_and_grad(f)), []

        def run(steps: int, **more: Any) -> Any:
            options = {"ftol": 1e-15, "gtol": 1e-12, "maxiter": steps, "maxfun": 2 * _MOST_STEPS}
            box, fn = bounds and scipy.optimize.Bounds(*bounds), lambda x: tuple(map(np.asarray, both(x)))
            return scipy.optimize.minimize(fn, x0, jac=True, method="L-BFGS-B", bounds=box, options=options, **more)

        lowest = run(_MOST_STEPS, callback=lambda intermediate_result: values.append(intermediate_result.fun)).fun
        steps = next((k + 1 for k, value in enumerate(values) if is_as_low(value, lowest, tol)), 1)
        return lowest, steps, warm_seconds(lambda: run(steps).x)


def is_as_low(value: float, other: float, tol: float) -> bool:
    """Below `tol²` a value counts as zero."""
    return value <= other + tol * abs(other) + tol**2


def cutest(title: str, names: list[str], settings: Settings) -> Iterator[str]:
    yield (
        f"| {title} | size | method | status | value | steps | ms | L-BFGS-B: value | steps | ms |\n"
        + "|---" * 10
        + "|"
    )
    found, as_low, ratios = [], 0, []
    for name in names:
        f, x0, bounds = public.cutest_problem(name, settings.dtype)
        solve = lambda x0, f=f, bounds=bounds: optjax.minimize(f, x0, bounds and sets.Box(*bounds))
        solution = jax.device_get(solve(x0))
        truth = public.local(name, f, x0, bounds).judge(solution.x)
        found.append(tally.findings(solution, truth, settings.target))
        lowest, steps, theirs = lbfgsb(f, x0.astype(float), bounds, settings.target)
        is_low = is_as_low(truth.value, lowest, settings.target) or abs(truth.value) <= truth.zero
        # A compiled call is timed if it does all that the eager one did.
        compiled, ours = jax.jit(lambda x0, solve=solve: solve(x0).converged), np.nan
        if bounds is not None:
            ours = warm_seconds(functools.partial(compiled if compiled(x0) else solve, x0))
        as_low, ratios = as_low + is_low, ratios + [theirs / ours] * bool(is_low and solution.converged)
        cells = name, x0.size, solution.method, found[-1][-1], f"{truth.value:.7g}" + " (higher)" * (not is_low)
        cells += solution.steps, f"{1e3 * ours:.2f}", f"{lowest:.7g}", steps, f"{1e3 * theirs:.2f}"
        yield "| " + " | ".join(map(str, cells)) + " |"
        jax.clear_caches()
    count = lambda finding: sum(finding in findings for findings in found)
    speed = ""
    if np.isfinite(ratios).all():  # only bounded problems are timed
        speed = f" Its time over optjax's: median {np.median(ratios):.1f}, from {min(ratios):.2f} to {max(ratios):.0f}."
    yield (
        f"\n{title}: of {len(names)}, {count('converged')} converged, {as_low} as low as L-BFGS-B, "
        f"{count('false claim')} false claims, {count('false alarm')} false alarms.{speed}\n"
    )


def digits(found: Any, certified: Any) -> float:
    return float(np.clip(-np.log10(np.max(np.abs(np.asarray(found, float) / certified - 1)) + 1e-99), 0, 11))


def nist(settings: Settings) -> Iterator[str]:
    assert settings.data is not None
    yield "| NIST | status | steps | digits: sum | parameters | least_squares: sum | parameters |\n" + "|---" * 7 + "|"
    rows, converged = [], 0
    pairs = zip(*(public.regressions(settings.data, dtype) for dtype in (settings.dtype, "float64")), strict=True)
    for fit, exact in pairs:
        solution = jax.device_get(optjax.minimize(losses.Residuals(fit.residuals), fit.start))
        with jax.enable_x64(True):
            residuals, jacobian = jax.jit(exact.residuals), jax.jit(jax.jacfwd(exact.residuals))
            tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": _MOST_STEPS}
            theirs = scipy.optimize.least_squares(residuals, exact.start, jacobian, **tight).x
            sum_at = lambda b, residuals=residuals: np.sum(residuals(np.asarray(b, float)) ** 2)
            rows.append(
                [d for b in (solution.x, theirs) for d in (digits(sum_at(b), fit.least_sum), digits(b, fit.certified))]
            )
        converged += solution.converged
        yield (
            f"| {fit.name} | {solution.status} | {solution.steps} | " + " | ".join(f"{d:.1f}" for d in rows[-1]) + " |"
        )
    ours, parameters, theirs, their_parameters = np.array(rows).T
    wanted = round(-np.log10(settings.target))
    yield (
        f"\nNIST: of {len(rows)}, {converged} converged, and {np.sum(ours >= wanted)} have {wanted} digits of the sum "
        f"(least_squares: {np.sum(theirs >= wanted)}). Digits of the parameters: median {np.median(parameters):.1f}, "
        f"least {parameters.min():.1f} (its: {np.median(their_parameters):.1f}, {their_parameters.min():.1f}).\n"
    )


def lines(settings: Settings) -> Iterator[str]:
    if settings.data is None:
        return
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if settings.wants("NIST"):
            yield from nist(settings)
        for kind, others in HELD_OUT.items():
            for title, names in [
                (f"{kind} CUTEst", public.listed(settings.data, kind)),
                (f"{kind}, held out", others.split()),
            ]:
                if settings.wants(title):
                    yield from cutest(title, names, settings)
