"""The first call and the warm time under `jit` and `jit(grad)`, each in a fresh process, beside the fastest peer."""

import json
import statistics
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

from bench.harness import Settings
from bench.traced.problems import LARGE, SMALL

_COLUMNS = "solve", "kernels", "first call, s", "fastest peer", "ratio", "warm, ms", "fastest peer", "ratio"


def _measured(name: str, solver: str, mode: str, settings: Settings) -> dict[str, Any]:
    command = sys.executable, "-m", "bench.traced", name, solver, mode, "--dtype", settings.dtype
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


def _beside_best(results: dict[str, dict[str, Any]], measure: str, unit: float) -> tuple[list[str], float | None]:
    """Three cells, and the ratio. A contestant that misses the accuracy has no warm time."""
    times = {solver: found[measure] / unit for solver, found in results.items() if found[measure] is not None}
    ours = times.pop("optjax", None)
    if ours is None or not times:
        return ["" if ours is None else f"{ours:.2f}", "", ""], None
    peer = min(times, key=times.__getitem__)
    ratio = ours / times[peer]
    return [f"{ours:.2f}", f"{times[peer]:.2f} ({peer})", f"{ratio:.1f}"], ratio


def lines(settings: Settings) -> Iterator[str]:
    yield "| " + " | ".join(_COLUMNS) + " |\n" + "|---" * len(_COLUMNS) + "|"
    runs = [(name, mode) for name in SMALL for mode in ("jit", "grad")] + [(name, "jit") for name in LARGE]
    ratios: dict[str, list[float]] = {"first": [], "warm": []}
    for name, mode in runs:
        if settings.quick or not settings.wants(title := f"{name}, {mode}"):
            continue
        results = {solver: _measured(name, solver, mode, settings) for solver in (SMALL | LARGE)[name]().solves}
        cells = [title, str(results["optjax"]["kernels"])]
        for measure, unit in (("first", 1), ("warm", 1e-3)):
            shown, ratio = _beside_best(results, measure, unit)
            cells += shown
            if name in SMALL and ratio is not None:
                ratios[measure].append(ratio)
        yield "| " + " | ".join(cells) + " |"
    if all(ratios.values()):
        first, warm = (statistics.geometric_mean(ratios[measure]) for measure in ("first", "warm"))
        yield f"| geometric mean of the small solves | | | | {first:.1f} | | | {warm:.1f} |"
