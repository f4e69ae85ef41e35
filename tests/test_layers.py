import pathlib
import re

LAYERS = [
    "core",
    "linops",
    "sets",
    "prox",
    "losses",
    "problems",
    "solvers",
    "driver",
    "optim",
    "models",
    "tuning",
    "theory",
]


def test_each_layer_imports_only_from_those_before_it():
    package = pathlib.Path(__file__).parents[1] / "optjax"
    for source in package.glob("*/*.py"):
        lines = re.findall(
            r"^\s*(?:from|import) optjax\b(?:\.(\w+)| import (.*))", source.read_text("utf-8"), re.MULTILINE
        )
        used = {name for dotted, listed in lines for name in [dotted, *listed.split(", ")] if name}
        assert used <= set(LAYERS[: LAYERS.index(source.parent.name) + 1]), source
