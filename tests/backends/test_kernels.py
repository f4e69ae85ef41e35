import jax
import jax.numpy as jnp
import numpy as np

from optjax.backends.kernels import scalar_loop
from optjax.core.slices import entry, with_entry
from tests.support.tools import assert_close


def running_sums(values, unused):
    def step(carry):
        index, total, sums, _ = carry
        total += entry(values, index)
        return index + 1, total, with_entry(sums, index, total), unused

    return scalar_loop(lambda carry: carry[0] < len(values), step, (0, 0.0, jnp.zeros_like(values), 7.0))[2]


def test_a_kernel_may_get_constants_and_operands_that_it_ignores():
    values = np.arange(4.0)
    twice = jax.jit(lambda: jax.lax.fori_loop(0, 2, lambda _, sums: running_sums(sums, 1.0), values))
    assert_close(twice(), values.cumsum().cumsum(), 0)


def test_a_kernel_may_read_an_array_for_nothing():
    def count(limit, ignored):
        return scalar_loop(lambda k: k < limit, lambda k: k + jnp.where(True, 1, entry(ignored, k)), 0)

    assert jax.jit(count)(3, np.arange(5)) == 3


def test_the_hint_is_for_cpus_alone():
    traced = jax.jit(running_sums).trace(jnp.ones(4), 1.0)
    assert all("xla_cpu" not in traced.lower(lowering_platforms=(name,)).as_text() for name in ("cuda", "tpu"))
