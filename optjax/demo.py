"""A first run: fit, sweep and tune a sparse model on real data. Start it with `python -m optjax.demo`."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import optjax
from optjax import losses, models, prox
from optjax.core import Array
from optjax.core.extras import require


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m optjax.demo", description=__doc__)
    parser.add_argument("--output", default="optjax-demo.png", help="where to save the picture")
    output = parser.parse_args(argv).output
    try:
        cancer = require("sklearn.datasets", "demo").load_breast_cancer()
        figure = require("matplotlib.figure", "demo").Figure(figsize=(13, 3.8), layout="constrained")
    except ImportError as error:
        parser.exit(1, f"{error}\n")
    started = time.perf_counter()

    held_out = np.arange(len(cancer.target)) % 3 == 0
    features = (cancer.data - cancer.data[~held_out].mean(0)) / cancer.data[~held_out].std(0)
    A, y = features[~held_out], cancer.target[~held_out]
    validation = losses.Logistic(features[held_out], cancer.target[held_out], intercept=True)
    model = lambda lam: models.logistic_regression(A, y, prox.L1(lam))
    device = jax.devices()[0]
    print(f"optjax {optjax.__version__}, jax {jax.__version__}, device: {device.platform} ({device.device_kind})")
    print(f"Sparse logistic regression on the Wisconsin breast cancer data: {len(y)} samples, {A.shape[1]} features")

    fit = optjax.solve(model(0.02), history=True, max_steps=1000)
    accuracy = np.mean(model(0.02).predict(fit.x, features[held_out]) == cancer.target[held_out])
    print(f"\n1. Fit at lambda 0.02: {fit.status} in {fit.steps} steps, within {fit.gap:.0e} of the optimum")
    print(f"   {np.count_nonzero(fit.x[0])} features kept, held-out accuracy {accuracy:.1%}")

    lams = jnp.geomspace(0.4, 1e-3, 32)
    sweep = jax.vmap(lambda lam: optjax.solve(model(lam)))(lams)
    scores = jax.vmap(validation)(sweep.x)
    print(f"\n2. Sweep of {len(lams)} lambdas under jax.vmap: {sweep.status}")
    print(f"   least held-out loss {scores.min():.4f}, at lambda {lams[scores.argmin()]:.4f}")

    trail = _tune(lambda log_lam: validation(optjax.solve(model(jnp.exp(log_lam))).x), np.log(0.1))
    print(f"\n3. Tuning lambda by jax.grad through the solve, in {len(trail) - 1} steps")
    print(f"   held-out loss {trail[0, 1]:.4f} -> {trail[-1, 1]:.4f}, lambda {trail[0, 0]:.4f} -> {trail[-1, 0]:.4f}")

    _draw(figure, fit, lams, sweep.x[0], scores, trail)
    figure.savefig(output, dpi=110)
    print(f"\nSaved {output}. {time.perf_counter() - started:.0f} s in all, most of it compiling.")


def _tune(score: Any, log_lam: float) -> np.ndarray:
    """Walk against the hypergradient, halving the stride when the score rises. Rows are (lambda, score)."""
    evaluate = jax.jit(jax.value_and_grad(lambda t: score(jnp.asarray(t, float))))
    (value, slope), stride = evaluate(float(log_lam)), 1.0
    trail = [(np.exp(log_lam), value)]
    while stride > 0.01 and len(trail) < 20:
        trial = float(log_lam - stride * np.sign(slope))
        trial_value, trial_slope = evaluate(trial)
        if trial_value < value:
            log_lam, value, slope = trial, trial_value, trial_slope
            trail.append((np.exp(log_lam), value))
        else:
            stride /= 2
    return np.array(trail)


def _draw(figure: Any, fit: optjax.Solution, lams: Array, coefs: Array, scores: Array, trail: np.ndarray) -> None:
    convergence, path, tuning = figure.subplots(1, 3)
    assert fit.history is not None
    convergence.semilogy(np.arange(int(fit.steps)) + 1, fit.history.gap[: fit.steps])
    convergence.set(title="Convergence", xlabel="step", ylabel="duality gap")
    path.semilogx(lams, coefs)
    path.set(title="Regularisation path", xlabel="lambda", ylabel="coefficient")
    tuning.semilogx(lams, scores, label="sweep")
    tuning.semilogx(*trail.T, "o", label="gradient steps")
    tuning.set(title="Tuning", xlabel="lambda", ylabel="held-out loss")
    tuning.legend()


if __name__ == "__main__":
    main()
