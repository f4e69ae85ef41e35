"""The first eager call in a fresh process, beside JAXopt's, and with JAX's persistent cache."""

import tempfile
from collections.abc import Iterator

from bench.harness import Settings, in_a_fresh_process

_SCRIPT = """
import time, jax, jax.numpy as jnp, numpy as np, {package}
jax.config.update("jax_enable_x64", {x64})
if {cache!r}:
    jax.config.update("jax_compilation_cache_dir", {cache!r})
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
rng = np.random.default_rng(0)
A = rng.normal(size=({samples}, {features}))
y, zeros = A[:, :10].sum(axis=1) + rng.normal(size=len(A)), jnp.zeros(A.shape[1]).block_until_ready()
squared = lambda x, A=A, y=y: jnp.mean((A @ x - y) ** 2) / 2
logistic = lambda x, A, y: jnp.mean(jax.nn.softplus(-jnp.sign(y) * (A @ x)))
start = time.perf_counter()
jax.block_until_ready({call})
print(time.perf_counter() - start)
"""
_JAXOPT = "jaxopt.ProximalGradient({}, jaxopt.prox.prox_lasso).run(zeros, 0.05, A, y)"
_CALLS = {
    "lasso model": ("optjax.solve(optjax.models.lasso(A, y, 0.05))", "squared"),
    "logistic model": ("optjax.solve(optjax.models.logistic_regression(A, y > 0, optjax.prox.L1(0.05)))", "logistic"),
    "callable": ("optjax.minimize(squared, zeros, optjax.prox.L1(0.05))", "squared"),
}


def lines(settings: Settings) -> Iterator[str]:
    yield "| first call | optjax | JAXopt | optjax over JAXopt | optjax, from the cache |\n" + "|---" * 5 + "|"
    for samples, features in [(500, 300), (1000, 10_000)] * (not settings.quick):
        for name, (call, loss) in _CALLS.items():
            if not settings.wants(title := f"{name}, {samples}x{features}"):
                continue

            def seconds(
                package: str, call: str, cache: str = "", shape: tuple[int, int] = (samples, features)
            ) -> float:
                fields = {"package": package, "call": call, "cache": cache, "samples": shape[0], "features": shape[1]}
                return in_a_fresh_process(_SCRIPT, settings, **fields)

            with tempfile.TemporaryDirectory() as folder:
                ours, cached = seconds("optjax", call, folder), seconds("optjax", call, folder)
            theirs = seconds("jaxopt", _JAXOPT.format(loss))
            yield f"| {title} | {ours:.1f} s | {theirs:.1f} s | {ours / theirs:.1f} | {cached:.1f} s |"
