"""The pairs on the page for JAXopt's users agree, and the page leaves nothing out."""

import functools
import pathlib
import re

import jax
import jaxopt
import numpy as np
import pytest

import optjax
from optjax import losses, prox
from tests.support.tools import assert_close, assert_derivatives, regression

PAGE = (pathlib.Path(__file__).parents[1] / "docs" / "from-jaxopt.md").read_text("utf-8")
PAIRS = re.findall(r"^\| `(.*?\))` \| `(.*)` \|$", PAGE.partition("## Your own functions")[2], re.MULTILINE)
ITERATIVE = "polyhedron|section|transport|birkhoff"  # JAXopt solves these only to its own tol
A, Y = regression()


@functools.cache
def names():
    found = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(block, found)
    return found


def test_the_first_example():
    assert_close(names()["after"], names()["before"], 2e-3)


def as_case(theirs, ours):
    return pytest.param(
        theirs,
        ours,
        id=re.match(r"[\w.]+", theirs)[0],
        marks=[pytest.mark.examples] * bool(re.search(rf"\.run\(|{ITERATIVE}", theirs)),
    )


@pytest.mark.parametrize(("theirs", "ours"), [as_case(*pair) for pair in PAIRS])
def test_pair_agrees(theirs, ours):
    expected, actual = eval(theirs, names()), eval(ours, names())
    if isinstance(actual, optjax.Solution):
        assert actual.converged
        expected = expected.params
        assert_close(actual.x, jax.tree.leaves(getattr(expected, "primal", expected))[0], 5e-3)  # JAXopt's own tol
    else:
        assert_close(actual, expected, 2e-3 if re.search(ITERATIVE, theirs) else 1e-6)


def test_everything_of_jaxopt_is_on_the_page():
    public = [name for name in dir(jaxopt) if name[0].isupper() and name != "OptStep"]
    public += [name for name in dir(jaxopt.prox) + dir(jaxopt.projection) if "prox_" in name or "projection_" in name]
    assert len(PAIRS) > 40 and [name for name in public if not re.search(rf"\b{name}\b", PAGE)] == []


@pytest.mark.thorough
def test_derivatives_reach_what_a_gradient_and_a_prox_capture():
    def fit(t):
        def both(x):
            value = jax.lax.while_loop(
                lambda v: v < 0, lambda v: v, ((A @ x - t * Y) ** 2).mean() / 2
            )  # no reverse mode
            return value, (A @ x - t * Y) @ A / 30

        shrink = prox.Custom(lambda x, step: jaxopt.prox.prox_lasso(x, 0.1 * t**2, step))
        return optjax.minimize(losses.WithGradient(both), np.zeros(8), shrink, tol=1e-11).x

    assert_derivatives(fit, 1.0, h=1e-4, modes=["reverse"])


@pytest.mark.parametrize(
    ("f", "g", "message"),
    [
        (lambda x: (x @ x, x), None, r"lambda x: f\(x\)\[0\].*losses.WithGradient"),
        (lambda x: x @ x, lambda x, weight, scaling: x, "prox.Custom"),
        (lambda x: x @ x, jaxopt.prox.prox_none, "prox.Custom"),
        (losses.WithGradient(lambda x: x @ x), None, "a value and a gradient"),
        (lambda x: x @ x, prox.Custom(lambda x, step: x[1:]), "prox must return a point like x"),
    ],
)
def test_habits_from_jaxopt_get_a_way_in(f, g, message):
    with pytest.raises((TypeError, ValueError), match=message):
        optjax.minimize(f, np.zeros(8), g)
