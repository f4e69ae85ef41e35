"""A progress bar that compiled code drives through host callbacks."""

from typing import Any

import jax

from optjax.core import Array, lane_max
from optjax.driver.solution import Status

_EVERY = 10  # a callback costs as much as a small step


class ProgressBar:
    """One bar for each run of a compiled solve. Under `vmap` it follows the slowest lane."""

    def __init__(self, method: str) -> None:
        self.method = method
        self.bar: Any = None

    def tick(self, steps: Array, max_steps: Array, value: Array, residual: Array) -> None:
        shown = [lane_max(number) for number in (steps, max_steps, value, residual)]
        jax.lax.cond(shown[0] % _EVERY == 1, lambda: jax.debug.callback(self._show, *shown), lambda: None)

    def finish(self, steps: Array, max_steps: Array, value: Array, residual: Array, code: Array) -> None:
        jax.debug.callback(self._close, *map(lane_max, (steps, max_steps, value, residual, code)))

    def _show(self, steps: Any, max_steps: Any, value: Any, residual: Any) -> None:
        if self.bar is None:
            from tqdm.auto import tqdm  # slow to import, and rarely needed

            self.bar = tqdm(total=int(max_steps), desc=self.method, unit="step")
        self.bar.set_postfix(value=f"{float(value):.6g}", residual=f"{float(residual):.1e}", refresh=False)
        self.bar.update(int(steps) - self.bar.n)

    def _close(self, steps: Any, max_steps: Any, value: Any, residual: Any, code: Any) -> None:
        self._show(steps, max_steps, value, residual)
        self.bar.total = int(steps)
        self.bar.set_description(f"{self.method}, {Status(int(code))}")
        self.bar.close()
        self.bar = None
