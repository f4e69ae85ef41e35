"""`help` answers the question: everything public names its arguments, and has an example that runs as it is pasted."""

import doctest
import inspect
import pydoc
import re

import pytest

import optjax
from optjax import optim, solvers
from tests.support import surface

PUBLIC = {
    f"{module.__name__}.{heading.partition('(')[0]}".removeprefix("optjax."): item
    for module in surface.MODULES
    for heading, item in surface.entries(module)
}
# An adapter, a method older than papers, and what reads or chains another's result.
WITHOUT_PAPER = {"solvers.Solver", "solvers.Optax", "solvers.Bisection", "optim.project", "optim.averaged"}


def section(item, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?)+)", inspect.cleandoc(item.__doc__), re.MULTILINE)
    return found[1] if found else ""


def arguments(item):
    is_warning = inspect.isclass(item) and issubclass(item, Warning)
    return [] if is_warning else [name for name in inspect.signature(item).parameters if name != "self"]


def documented(item):
    return re.findall(r"^    \**(\w+): \S", section(item, "Args"), re.MULTILINE)


def test_each_starts_with_one_line_of_its_own():
    starts = lambda name, doc: doc and not doc.startswith(name.split(".")[-1] + "(") and doc.split("\n")[1:2] == [""]
    assert [name for name, item in PUBLIC.items() if not starts(name, item.__doc__)] == []


def test_each_documents_its_arguments_in_order():
    assert [name for name, item in PUBLIC.items() if documented(item) != arguments(item)] == []


def test_a_method_that_lists_arguments_lists_all():
    classes = filter(inspect.isclass, PUBLIC.values())
    methods = {m for cls in classes for _, m in surface.members(cls, inherited=True) if inspect.isroutine(m)}
    listing = [method for method in methods if method.__doc__ and section(method, "Args")]
    assert optjax.Function.prox in listing
    assert [method for method in listing if documented(method) != arguments(method)] == []


def test_each_function_says_what_it_returns():
    assert [name for name, item in PUBLIC.items() if not (inspect.isclass(item) or section(item, "Returns"))] == []


def test_each_method_of_optimisation_cites_a_paper():
    is_solver = lambda item: inspect.isclass(item) and issubclass(item, solvers.Solver)
    methods = {name: item for name, item in PUBLIC.items() if is_solver(item) or item in vars(optim).values()}
    cites = lambda item: re.search(r"- .* \(\d{4}\)\. ", section(item, "References"))
    assert {name for name, item in methods.items() if not cites(item)} == WITHOUT_PAPER


def test_help_shows_the_arguments_of_a_class():
    assert re.search(r"FISTA\([\s|]*step", pydoc.render_doc(solvers.FISTA, renderer=pydoc.plaintext))


@pytest.mark.examples
@pytest.mark.parametrize("name", PUBLIC)
def test_example(name, float32):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"__name__": "example"}, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed
