"""JAX's checking modes: strict promotion of dtypes and ranks, the transfer guard, and the traps for NaN and inf.

They are for the user's code. This package promotes, transfers and marks what is unknown by NaN on purpose, so it lifts
them while it runs, and puts the rules of promotion back around a user's callable.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])
_STANDARD = "standard", "allow"
_USERS_RULES: contextvars.ContextVar[tuple[str, str]] = contextvars.ContextVar("promotion", default=_STANDARD)


def _rules() -> tuple[str, str]:
    return jax.config.jax_numpy_dtype_promotion, jax.config.jax_numpy_rank_promotion  # type: ignore[attr-defined]


def _is_guarded() -> bool:
    config: Any = jax.config
    guards = config.jax_transfer_guard_host_to_device, config.jax_transfer_guard_device_to_host
    traps = config.jax_debug_nans or config.jax_debug_infs
    return traps or guards[0] not in (None, "allow") or guards[1] not in (None, "allow")


@contextlib.contextmanager
def _promoting(rules: tuple[str, str]) -> Iterator[None]:
    with jax.numpy_dtype_promotion(rules[0]), jax.numpy_rank_promotion(rules[1]):
        yield


def lenient(fn: F) -> F:
    """`fn` with the modes lifted: for an entry point, and for a rule that JAX calls after the entry point has ended."""

    @functools.wraps(fn)
    def lifting(*args: Any, **kwargs: Any) -> Any:
        if (rules := _rules()) == _STANDARD and not _is_guarded():
            return fn(*args, **kwargs)
        token = _USERS_RULES.set(rules)
        try:
            with _promoting(_STANDARD), jax.transfer_guard("allow"), jax.debug_nans(False), jax.debug_infs(False):
                return fn(*args, **kwargs)
        finally:
            _USERS_RULES.reset(token)

    return fn if getattr(fn, "__code__", None) is cast(Any, lifting).__code__ else cast(F, lifting)


def users_rules(fn: Callable[..., Any]) -> contextlib.AbstractContextManager[None]:
    """Around a call of `fn`, unless the package wrote that itself."""
    if (rules := _USERS_RULES.get()) == _STANDARD or str(getattr(fn, "__module__", "")).startswith("optjax."):
        return contextlib.nullcontext()
    return _promoting(rules)
