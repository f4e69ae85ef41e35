"""Any sum over entries or blocks on a few rows: it sees a whole x, and the compiler skips what it can of that."""

from typing import Self

import jax.numpy as jnp

from optjax.core import Array, PyTree
from optjax.core.groups import least_in_parts
from optjax.functions.base import Function, forwards, is_scalar
from optjax.linalg.gram import take


@forwards("f", "separable")
class OnRows(Function):
    f: Function
    rows: Array
    slots: Array  # of each row of the whole; past the end for the rows that are left out
    sources: Array  # for each entry of the whole, an entry of the part that is in its block
    takes_entry_steps = True  # as far as `f` does, which checks them

    @classmethod
    def of(cls, f: Function, x: Array, rows: Array) -> Self:
        slots = jnp.full(len(x), len(rows)).at[rows].set(jnp.arange(len(rows)), mode="drop")
        width = x.size // len(x)
        sources = jnp.reshape(slots[:, None] * width + jnp.arange(width), x.shape)
        if callable(f.block_labels):
            sources = least_in_parts(f._blocks(x), sources.astype(jnp.result_type(x, jnp.float32))).astype(slots.dtype)
        return cls(f, rows, slots, sources)

    def __call__(self, x: Array) -> Array:
        return self.f.value_inside(take(x, self.slots))

    def prox(self, x: Array, step: PyTree = 1.0) -> Array:
        steps = step if is_scalar(step) else step.ravel().at[self.sources].get(mode="clip")
        return take(self.f.prox(take(x, self.slots), steps), self.rows)

    def enter_domain(self, x: Array) -> Array:
        return take(self.f.enter_domain(take(x, self.slots)), self.rows)

    def admissible_steps(self, steps: Array) -> Array:
        whole = self.f.admissible_steps(steps.at[self.slots].get(mode="fill", fill_value=jnp.inf))
        return whole if is_scalar(whole) else whole.at[self.rows].get(mode="fill", fill_value=1)
