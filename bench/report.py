"""Results as a table and as pictures."""

import itertools
import pathlib
import re
from collections.abc import Sequence

from bench.harness import Result

HEADER = (
    "| problem | solver | time | ratio | compile | peak memory | bandwidth | error |\n|---|---|---|---|---|---|---|---|"
)


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def _bandwidth(result: Result, limit: float) -> str:
    if not result.bytes_read or not result.seconds:
        return ""
    rate = result.bytes_read / result.seconds
    return f"{rate / 1e9:.0f} GB/s, {rate / limit:.0%}"


def table_rows(results: Sequence[Result], limit: float) -> str:
    """The rows of one race. The ratio is a solver's time over the first solver's; `limit` is the device's bandwidth."""
    lines, baseline = [], results[0].seconds
    for result in results:
        cells = [
            result.race if result is results[0] else "",
            result.contestant,
            result.note or _duration(result.seconds),
            f"{result.seconds / baseline:.2f}" if result.seconds and baseline else "",
            f"{result.compile_seconds:.1f} s" if (result.compile_seconds or 0) >= 0.05 else "",
            "" if result.work_bytes is None else f"{result.work_bytes / 1e6:.1f} MB",
            _bandwidth(result, limit),
            f"{result.error:.0e}" if result.error else "",
        ]
        lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines)


def save_plots(results: Sequence[Result], folder: pathlib.Path) -> None:
    """The least error reached within each time: one point for each tolerance that was tried."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    for race, group in itertools.groupby(results, lambda result: result.race):
        curves = {result.contestant: sorted(result.curve) for result in group if len(result.curve) > 1}
        if not curves:
            continue
        figure = Figure(figsize=(6, 4), layout="constrained")
        axes = figure.subplots()
        for name, curve in curves.items():
            least = itertools.accumulate((max(error, 1e-12) for _, error in curve), min)
            axes.loglog([t for t, _ in curve], list(least), "o-", label=name)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.set(title=race, xlabel="seconds", ylabel="relative objective error")
        axes.legend()
        figure.savefig(folder / (re.sub(r"\W+", "-", race).strip("-") + ".png"))
