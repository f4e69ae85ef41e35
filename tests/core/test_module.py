import copy
import pickle

import jax
import numpy as np
import pytest

import optjax
from optjax import losses, prox
from tests.support.tools import assert_close, regression


def test_modules_are_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        prox.L1(1.0).lam = 2.0


def test_an_undeclared_field_is_refused():
    class Careless(optjax.Function):
        def __init__(self, lam):
            self.lam = lam

    with pytest.raises(TypeError, match="annotate every field"):
        Careless(1.0)


def test_static_fields_are_not_leaves():
    class Power(optjax.Module):
        weight: float
        degree: int = optjax.static(default=2)

    assert jax.tree.leaves(Power(3.0)) == [3.0] and repr(Power(3.0)) == "Power(weight=3, degree=2)"


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_problems_and_solutions_can_be_copied(clone):
    problem = clone(optjax.Composite(losses.LeastSquares(*regression()), prox.L1(0.1)))
    solution = optjax.solve(problem)
    assert_close(clone(solution).x, solution.x, 0)


def test_arithmetic_on_functions():
    x, f, g = np.array([1.0, -2.0]), prox.L1(1.0), prox.SquaredL2(2.0)
    assert (np.float64(2) * f + g / 5 + (lambda x: x[0]))(x) == pytest.approx(8.0)
    assert_close(sum([g, f]).prox(x), prox.ElasticNet(1.0, 2.0).prox(x), 1e-15)


def test_a_field_may_have_the_name_of_an_ability():
    class Shaped(optjax.Function):
        convex: bool = optjax.static()
        block_labels: jax.Array
        lam: float

        def prox(self, x, step=1.0):
            return x

    assert jax.tree.leaves(Shaped(True, 2.0, 3.0)) == [2.0, 3.0]
    assert not isinstance(2 * Shaped(True, np.arange(3), 3.0), optjax.Separable)
