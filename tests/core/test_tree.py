import jax.numpy as jnp
import numpy as np
import pytest

from optjax.core import tree


@pytest.mark.parametrize("unit", [0.0, 1e-30, 1.0, 1e30])
def test_rough_norms_hold_where_squares_leave_the_dtype(unit, float32, rng):
    first, second = unit * rng.standard_normal(7), rng.standard_normal(7)
    as_tree = lambda v: {"weights": jnp.asarray(v[:6].reshape(2, 3)), "bias": jnp.asarray(v[6])}
    norms = tree.rough_norms(as_tree(first), as_tree(second))
    np.testing.assert_allclose(norms, [np.linalg.norm(first), np.linalg.norm(second)], rtol=1e-3)
