import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import solvers
from optjax.backends import products
from tests.support.tools import assert_close

A = np.random.default_rng(0).normal(size=(128, 40))
Y = A[:, 0] - A[:, 1]


@pytest.fixture(autouse=True)
def on_every_version(monkeypatch):
    monkeypatch.setattr(products, "_REQUEST_IS_SLOW", True)


def ridge(lam):
    loss = lambda x: jnp.sum((A @ x - Y) ** 2 + lam * jnp.mean(x**2)) / 128
    return optjax.minimize(loss, jnp.zeros(40), solver=solvers.ProximalGradient(), tol=1e-12).x


def large_products(traced, platform):
    lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
    return [line for line in lines if "stablehlo.dot_general" in line and "128x40x" in line]


@pytest.mark.parametrize("form", [ridge, lambda lam: jax.vmap(ridge)(lam * jnp.arange(1, 3))], ids=["one", "vmap"])
def test_only_accelerators_are_asked_for_full_precision(form):
    traced = jax.jit(form).trace(1.0)
    assert {"HIGHEST" in line for line in large_products(traced, "cpu")} == {False}
    assert {"HIGHEST" in line for name in ("cuda", "tpu") for line in large_products(traced, name)} == {True}


def test_lanes_and_derivatives_match_the_normal_equations():
    lams = np.array([0.5, 2.0])
    matrices = A.T @ A / 128 + lams[:, None, None] * np.eye(40) / 40
    expected = np.linalg.solve(matrices, A.T @ Y / 128)
    x, slope = jax.jit(jax.vmap(lambda lam: jax.jvp(ridge, (lam,), (1.0,))))(lams)
    assert_close(x, expected, 1e-5)
    assert_close(slope, -np.linalg.solve(matrices, expected[..., None] / 40)[..., 0], 1e-5)
