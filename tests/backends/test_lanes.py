"""A wide vmap, run a batch at a time, gives each lane its own answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import losses
from optjax.backends.lanes import in_batches
from optjax.core.control import lane_count
from tests.support.tools import assert_close


@pytest.mark.parametrize(("size", "at_once"), [(8, 8), (12, 4), (13, 4), (9, 3)])
def test_lanes_keep_their_places(size, at_once, rng):
    own, shared = rng.normal(size=(2, size, 3)), rng.normal(size=3)
    run = lambda shared, own: {"product": own["v"] @ shared, "shared": shared, "lanes": lane_count(own["v"])}
    sweep = jax.vmap(lambda v: in_batches(run, 4, shared, {"v": v}))
    found = sweep(own[0])
    assert_close((found["product"], found["shared"]), (own[0] @ shared, np.tile(shared, (size, 1))), 1e-12)
    assert (found["lanes"] == at_once).all()
    assert_close(jax.vmap(sweep)(own)["product"], own @ shared, 1e-12)


@pytest.mark.thorough
def test_many_fits_and_their_derivatives(float32):
    rates, t = jnp.linspace(0.5, 2, 601), jnp.linspace(0, 3, 8)
    fit = lambda rate: optjax.minimize(losses.Residuals(lambda b: jnp.exp(-b * t) - jnp.exp(-(rate**2) * t)), 1.0).x
    found, pullback = jax.vjp(jax.jit(jax.vmap(fit)), rates)
    assert_close((found, *pullback(jnp.ones_like(rates))), (rates**2, 2 * rates), 1e-3)
