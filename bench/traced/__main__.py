"""Time one solve in this fresh process, and print the result as JSON: `python -m bench.traced CASE SOLVER MODE`."""

import argparse
import importlib
import json
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from bench.harness import TOLERANCES, Settings
from bench.traced.problems import LARGE, SMALL


def with_gradient(solve: Callable[..., Any]) -> Callable[..., Any]:
    def summed(tol: Any, *data: Any) -> tuple[Any, Any]:
        x = solve(tol, *data)
        return jnp.sum(x**2), x

    return jax.grad(summed, 1, has_aux=True)


def seconds_of(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def measure(name: str, solver: str, mode: str, settings: Settings) -> dict[str, Any]:
    """The warm time is at the loosest tolerance that is accurate enough, and None if there is none."""
    importlib.import_module(solver.lower())
    case = (SMALL | LARGE)[name]()
    data = [jnp.asarray(array, settings.dtype) for array in case.data]
    solve = case.solves[solver]
    program = jax.jit(with_gradient(solve) if mode == "grad" else lambda *arguments: (None, solve(*arguments)))
    tolerances = [jnp.asarray(tol, settings.dtype) for tol in TOLERANCES]

    found = {"first": seconds_of(lambda: program(tolerances[0], *data)), "warm": None}
    found["kernels"] = program.lower(tolerances[0], *data).compile().as_text().count(" fusion(")
    for tol in tolerances if case.error else ():
        if case.error(program(tol, *data)[1]) <= settings.target:
            found["warm"] = min(seconds_of(lambda tol=tol: program(tol, *data)) for _ in range(200))
            break
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=[*SMALL, *LARGE])
    parser.add_argument("solver")
    parser.add_argument("mode", choices=["jit", "grad"])
    parser.add_argument("--dtype", default="float32")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", given.dtype == "float64")
    print(json.dumps(measure(given.case, given.solver, given.mode, Settings(given.dtype))))
