"""Float32 columns that nearly cancel, and the check that no solve takes them for dependent ones."""

import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

EPS = 2.0**-23


def near_twins(rng, roundings, shape=(200, 4)):
    """Columns of which the fourth is a mix of the first three to within so many roundings, and a basis of them."""
    A = rng.standard_normal(shape)
    mix = A[:, :3] @ rng.standard_normal(3)
    A[:, 3] = mix + roundings * EPS * np.std(mix) * A[:, 3]
    return A.astype("f"), np.linalg.qr(A.astype("f").astype(float))[0] * len(A) ** 0.5


def twin_draw(rng, roundings, shape):
    """Such columns, the same with the fourth set apart, and targets that depend on what sets it apart."""
    A, basis = near_twins(rng, roundings, shape)
    apart = np.column_stack([A[:, :3], basis[:, 3], A[:, 4:]]).astype("f")
    return A, apart, A[:, 0] + basis[:, 3] + rng.standard_normal(len(A))


def stored(A):
    """Sparse, with the same number of entries whatever their values, so that one compilation serves."""
    return BCOO.fromdense(jnp.asarray(A), nse=A.size)


def assert_no_false_claim(fit, draws):
    """Each draw has the data, the same with columns that float32 can tell apart, and the targets."""
    for A, basis, y in draws:
        solution, best = fit(A, y), fit(basis, y)
        assert best.converged and solution.value - best.value <= solution.gap + 1e-4 * best.value
        assert not solution.converged or solution.value < 1.001 * best.value
