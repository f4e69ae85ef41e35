"""The certificate of a root that a solver has bracketed: the interval bounds the error, with no derivative."""

from typing import Any

import jax.numpy as jnp

from optjax.core import tree
from optjax.optimality.evidence import EvidenceAt
from optjax.optimality.report import Report


class BracketCertificate:
    def __init__(self, evidence_at: EvidenceAt) -> None:
        self.evidence_at = evidence_at

    def __call__(self, state: Any, tol: Any, last: Any = False) -> Report:
        bracket, value = self.evidence_at(state).bracket, state.value
        assert bracket is not None
        lower, upper = bracket.ends
        width = tree.ratio(upper - lower, jnp.min(jnp.abs(bracket.ends)), 1)
        width = jnp.where(value == 0, 0, jnp.minimum(width, 1)).astype(value.dtype)
        has_jump = bracket.has_jump & (value != 0)
        unknown = jnp.full_like(width, jnp.inf)
        return Report(value, jnp.where(has_jump, unknown, width), unknown, width, no_root=has_jump)
