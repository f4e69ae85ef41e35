"""How often a status, a gap or a derivative is wrong: on drawn problems, and with `--data` on the public sets."""

import warnings
from collections.abc import Iterator

import jax

import optjax
from bench.harness import Settings
from bench.trust import FAMILIES, public, tally

SEEDS, QUICK_SEEDS, QUICK_FAMILIES = 64, 8, ("wide lasso", "double wells")


def lines(settings: Settings) -> Iterator[str]:
    yield tally.header("family, under jit")
    outcomes: list[tally.Outcome] = []
    for family in FAMILIES:
        if settings.wants(f"drawn {family.name}") and (not settings.quick or family.name in QUICK_FAMILIES):
            own = list(tally.outcomes(family, settings.dtype, range(QUICK_SEEDS if settings.quick else SEEDS)))
            outcomes += own
            yield tally.row(family.name, [outcome.jitted for outcome in own])
            jax.clear_caches()  # a process may map only so many kernels
    yield tally.row("all, under jit", [outcome.jitted for outcome in outcomes])
    yield tally.row("all, called eagerly", [outcome.eager for outcome in outcomes])
    notes = [
        f"- {outcome.family}, seed {outcome.seed}: {', '.join(sorted(faults))}. {outcome.note}"
        for outcome in outcomes
        if (faults := set(tally.FAULTS) & {*outcome.jitted, *outcome.eager})
    ]

    for name, instances in public.SETS.items():
        if settings.data is not None and settings.wants(f"public {name}"):
            found = []
            for instance in instances(settings.data, settings.dtype):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", optjax.ConvergenceWarning)
                    solution = jax.device_get(instance.solve())
                truth = instance.judge(solution.x)
                found.append(tally.findings(solution, truth, tally.PROMISE[settings.dtype]))
                if found[-1] != ["problems", "converged"]:
                    notes.append(f"- {instance.name}: {found[-1][-1]}. {solution!r}, {truth}")
                jax.clear_caches()
            yield tally.row(name, found)
    yield from ["", *notes]
