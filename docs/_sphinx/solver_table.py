"""The table of solvers, from the traits that they declare."""

import inspect

import optax
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from optjax import solvers
from optjax.driver.choice import DEFAULTS

HEADER = "| solver | needs | steps at most | can be unrolled | can be the default |\n|---|---|---|---|---|"


def row(cls: type) -> str:
    traits = (cls(optax.sgd(0.1)) if cls is solvers.Optax else cls()).traits
    needs, words = "; ".join(need.what for need in traits.needs), {True: "yes", False: "no"}
    cells = f"`{cls.__name__}`", needs, f"{traits.max_steps:,}", words[traits.unrolls], words[cls in DEFAULTS]
    return "| " + " | ".join(cells) + " |"


class SolverTable(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        classes = (getattr(solvers, name) for name in sorted(solvers.__all__, key=str.lower))
        methods = (
            c for c in classes if inspect.isclass(c) and issubclass(c, solvers.Solver) and c is not solvers.Solver
        )
        return self.parse_text_to_nodes("\n".join([HEADER, *map(row, methods)]))


def setup(app: Sphinx) -> None:
    app.add_directive("solver-table", SolverTable)
