"""Time optjax and its peers to the same accuracy, count wrong statuses, and write a table, JSON and plots."""

import argparse
import dataclasses
import importlib
import itertools
import json
import os
import pathlib
import pkgutil
import platform

import jax

from bench import cases, report
from bench.harness import Settings, bandwidth_limit, run_race
from bench.headline import save_headline


def main(argv: list[str] | None = None) -> None:
    names = [module.name for module in pkgutil.iter_modules(cases.__path__)]
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--only", default="", metavar="TEXT", help="run only problems whose name has this text")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--device", choices=["cpu", "gpu", "tpu"], default="cpu")
    parser.add_argument("--quick", action="store_true", help="a few small problems")
    parser.add_argument("--data", type=pathlib.Path, metavar="DIR", help="public test problems: see docs/benchmarks.md")
    parser.add_argument("--out", type=pathlib.Path, default=pathlib.Path("bench-results"))
    args = parser.parse_args(argv)
    if unknown := set(args.cases) - set(names):
        parser.error(f"no case {', '.join(unknown)}: choose from {', '.join(names)}")
    if args.data is not None and not args.data.is_dir():
        parser.error(f"--data must be a folder, and {args.data} is none")
    try:
        device = jax.devices(args.device)[0]
    except RuntimeError:
        parser.error(f"JAX finds no {args.device} on this machine")
    jax.config.update("jax_default_device", device)
    jax.config.update("jax_enable_x64", args.dtype == "float64")

    settings, results = Settings(args.dtype, args.quick, args.only, args.data), []
    limit = bandwidth_limit()
    hardware = f"{platform.machine()}, {os.cpu_count()} cores, {limit / 1e9:.0f} GB/s"
    machine = f"{device.device_kind} ({hardware}), jax {jax.__version__}"
    lines = [f"{machine}, {args.dtype}, to a relative objective error of {settings.target:g}\n", report.HEADER]
    print(*lines, sep="\n")
    for name in args.cases or names:
        try:
            case = importlib.import_module(f"bench.cases.{name}")
            if hasattr(case, "lines"):  # it counts instead of timing, in a table of its own
                for line in itertools.chain([""], case.lines(settings), ["", report.HEADER]):
                    lines.append(line)
                    print(line, flush=True)
                continue
            for race in case.races(settings):
                if settings.wants(race.name):
                    outcome = list(run_race(race, settings))
                    results += outcome
                    lines.append(report.table_rows(outcome, limit))
                    print(lines[-1], flush=True)
        except ImportError as error:
            print(f"The rest of {name} is skipped: it needs {error.name}, from the bench extra.")

    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "results.md").write_text("\n".join(lines) + "\n")
    summary = {
        "machine": machine,
        "dtype": args.dtype,
        "bandwidth_limit": limit,
        "results": [dataclasses.asdict(r) for r in results],
    }
    (args.out / "results.json").write_text(json.dumps(summary, indent=1))
    try:
        report.save_plots(results, args.out)
        save_headline(results, args.dtype, args.out)
    except ImportError:
        print("No plots: they need matplotlib, from the bench extra.")
    print(f"\nWritten to {args.out}")


if __name__ == "__main__":
    main()
