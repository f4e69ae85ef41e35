"""Every example in the README and the manual runs."""

import pathlib
import re

import numpy as np
import pytest

import optjax
from tests.support.surface import MODULES

ROOT = pathlib.Path(__file__).parents[1]
# The first page and the one for JAXopt's users have tests of their own.
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8") and page.stem not in ("from-jaxopt", "index")
]


def as_case(page):
    return pytest.param(page, id=page.name, marks=[pytest.mark.examples] * (page.stem != "README"))


@pytest.mark.parametrize("page", [as_case(page) for page in PAGES])
def test_page(page, float32):
    namespace = {"__name__": page.stem}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    assert "optjax" in namespace


@pytest.mark.examples
def test_each_call_on_the_first_page(float32):
    text, A = (ROOT / "docs" / "index.md").read_text("utf-8"), np.eye(3) + 0.5
    names = {"A": A, "Q": A, "G": A[:1], "y": A[0], "c": -A[1], "h": [1.0], "x0": np.ones(3), "lams": A[0] / 10}
    names |= {"loss": lambda x: ((x - 2) ** 2).sum(), "score": lambda x: x[0].sum()}
    names |= {"curve": lambda b: b**3, "equations": lambda x: A @ x**3 - 1}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    *solved, tx, sweep, slope = (eval(call, names) for call in re.findall(r"^\| \[.*?\| `(.*?)`", text, re.MULTILINE))
    assert len(solved) == 8 and all(solution.converged.all() for solution in [*solved, sweep])
    assert tx.init(names["x0"]).count == 0
    np.testing.assert_allclose(slope, -4.5, rtol=1e-3)  # one over the variance of the only feature in use


def test_the_guides_name_every_function_solver_and_model():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    modules = [module for module in MODULES if module is not optjax.theory]
    assert [name for module in modules for name in module.__all__ if not re.search(rf"[`.]{name}\b", text)] == []


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([\w./-]*[./][\w./-]*)[#)]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page, target)
