"""Every example in the README and the manual runs."""

import pathlib
import re

import pytest

import optjax
from tests.support.surface import MODULES

ROOT = pathlib.Path(__file__).parents[1]
# The page for JAXopt's users has tests of its own.
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8") and page.stem != "from-jaxopt"
]


def as_case(page):
    return pytest.param(page, id=page.name, marks=[pytest.mark.examples] * (page.stem != "README"))


@pytest.mark.parametrize("page", [as_case(page) for page in PAGES])
def test_page(page, float32):
    namespace = {"__name__": page.stem}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    assert "optjax" in namespace


def test_the_guides_name_every_function_solver_and_model():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    modules = [module for module in MODULES if module is not optjax.theory]
    assert [name for module in modules for name in module.__all__ if not re.search(rf"[`.]{name}\b", text)] == []


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(r"\]\(([\w./-]*[./][\w./-]*)[#)]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page, target)
