"""The README's picture: the default solver beside the fastest specialist, on every dense model that is timed."""

import pathlib
import re
from collections.abc import Sequence

from bench.harness import Result

SPECIALISTS = "scikit-learn", "skglm", "celer"
COLOURS = "#0072b2", "#56b4e9", "#e69f00", "#009e73"


def speedups(results: Sequence[Result]) -> dict[tuple[str, str], float]:
    """The fastest specialist's time over optjax's, by shape and model."""
    found = {}
    for ours in (result for result in results if result.contestant == "optjax" and result.seconds):
        peers = [
            r.seconds for r in results if r.race == ours.race and r.contestant.startswith(SPECIALISTS) and r.seconds
        ]
        if peers and (name := re.fullmatch(r"(lasso|elastic net|l1 logistic|group lasso) (\d+x\d+)", ours.race)):
            found[name[2], name[1]] = min(peers) / ours.seconds
    return found


def save_headline(results: Sequence[Result], dtype: str, folder: pathlib.Path) -> None:
    from matplotlib.figure import Figure

    if not (ratios := speedups(results)):
        return
    shapes, models = (list(dict.fromkeys(names)) for names in zip(*ratios, strict=True))
    bars = sorted(ratios, key=lambda key: shapes.index(key[0]))
    place = {key: index + shapes.index(key[0]) for index, key in enumerate(bars)}
    figure = Figure(figsize=(8, 2.4), layout="constrained")
    axes = figure.subplots()
    for model, colour in zip(models, COLOURS, strict=False):
        keys = [key for key in bars if key[1] == model]
        drawn = axes.bar([place[k] for k in keys], [ratios[k] - 1 for k in keys], bottom=1, color=colour, label=model)
        axes.bar_label(drawn, [f"{ratios[key]:.2g}" for key in keys], padding=1)
    groups = [[place[key] for key in bars if key[0] == shape] for shape in shapes]
    axes.set_xticks([sum(group) / len(group) for group in groups], [shape.replace("x", " × ") for shape in shapes])
    axes.set_yscale("log")
    axes.set_yticks([0.5, 1, 2, 4, 8], ["0.5", "level", "2", "4", "8"])
    axes.minorticks_off()
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(xlabel="samples × features", ylim=(min(0.5, *ratios.values()) / 1.1, 1.5 * max(8, *ratios.values())))
    axes.set_title(
        f"Times as fast as the best of scikit-learn, skglm and celer ({dtype}, warm)", fontsize=11, loc="left"
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(folder / "headline.png", dpi=130)
