"""Sparse linear models as races between optjax's default, JAXopt and the compiled specialists."""

import dataclasses
import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.special import expit, logsumexp, softmax, xlogy

import optjax
from bench.harness import TOLERANCES, Compiled, Contestant, Counted, Race, Settings, plain
from optjax import linops, losses, prox


@dataclasses.dataclass(frozen=True)
class SparseModel:
    """`mean loss + lam·Σ‖group‖ + l2·‖coef‖²/2`, with `lam` a `fraction` of the least that zeroes `coef`.

    `y` is real for "squared", -1 or 1 for "logistic", and one-hot for "softmax".
    """

    A: Any
    y: np.ndarray
    fraction: float
    loss: str = "squared"
    group: int = 1  # consecutive columns
    ridge: float = 0.0  # l2 over lam
    intercept: bool = False

    def _slopes(self, z: np.ndarray) -> np.ndarray:
        if self.loss == "squared":
            return z - self.y
        return -self.y * expit(-self.y * z) if self.loss == "logistic" else softmax(z, axis=1) - self.y

    def _norms(self, coef: np.ndarray) -> np.ndarray:
        return np.linalg.norm(coef.reshape(-1, self.group), axis=1)

    @property
    def lam(self) -> float:
        slopes = self._slopes(np.zeros_like(self.y))
        slopes = slopes - slopes.mean(axis=0) * self.intercept
        return float(self.fraction * self._norms(self.A.T @ slopes).max() / len(self.y))

    def value(self, coef: np.ndarray, offset: Any, lam: float) -> float:
        z = self.A @ coef + offset
        if self.loss == "softmax":
            terms = logsumexp(z, axis=1) - np.sum(z * self.y, axis=1)
        else:
            terms = (z - self.y) ** 2 / 2 if self.loss == "squared" else np.logaddexp(0, -self.y * z)
        return terms.mean() + lam * (self._norms(coef).sum() + self.ridge * np.sum(coef**2) / 2)

    def lower_bound(self, coef: np.ndarray, offset: Any, lam: float) -> float:
        """The dual objective at the slopes of an accurate answer: below the optimum, whoever found that answer."""
        slopes = self._slopes(self.A @ coef + offset)
        assert not self.intercept or np.abs(slopes.mean(axis=0)).max() < 1e-9 * np.abs(slopes).max()
        pulls = self._norms(self.A.T @ slopes) / len(self.y)
        if self.ridge:
            penalty = np.sum(np.maximum(pulls - lam, 0) ** 2) / (2 * self.ridge * lam)
        else:
            slopes, penalty = slopes / max(1, pulls.max() / lam), 0
        if self.loss == "squared":
            return -np.mean(slopes**2 / 2 + slopes * self.y) - penalty
        shares = slopes + self.y if self.loss == "softmax" else np.stack([-self.y * slopes, 1 + self.y * slopes])
        return -xlogy(shares, shares).sum() / len(self.y) - penalty

    def problem(self, A: Any, y: Any, lam: Any) -> optjax.Composite:
        if self.loss == "softmax":
            f = losses.Softmax(A, jnp.argmax(y, axis=1), intercept=self.intercept, classes=y.shape[1])
        else:
            f = (losses.LeastSquares if self.loss == "squared" else losses.Logistic)(A, y, intercept=self.intercept)
        g = prox.ElasticNet(lam, self.ridge * lam) if self.ridge else prox.L1(lam)
        g = prox.GroupL1(lam, np.arange(A.shape[1]) // self.group) if self.group > 1 else g
        return optjax.Composite(f, prox.PerLeaf((g, None)) if self.intercept else g)

    def arguments(self, dtype: str) -> tuple[Any, Any, Any]:
        A = self.A.astype(dtype)
        return linops.Sparse(A) if scipy.sparse.issparse(A) else A, self.y.astype(dtype), np.asarray(self.lam, dtype)

    def judge(self) -> Callable[[Any], float]:
        """The relative error of an answer, which is `coef` or `(coef, intercept)`."""
        as_pair = lambda x: [np.asarray(part, float) for part in (x if isinstance(x, tuple) else (x, 0))]
        lam = self.lam
        with jax.enable_x64(True):
            best = optjax.solve(self.problem(*self.arguments("float64")), tol=1e-10).x
        optimum = self.lower_bound(*as_pair(best), lam)
        return lambda x: self.value(*as_pair(x), lam) / optimum - 1


def ours(model: SparseModel, settings: Settings, name: str = "optjax") -> Contestant:
    """At the default `tol`, which it proves."""

    def fit(tol: float, A: Any, y: Any, lam: Any) -> Counted:
        solution = optjax.solve(model.problem(A, y, lam), tol=tol)
        passes = 2 + model.intercept + solution.steps  # for the columns' norms and means, and for each gradient
        return Counted(solution.x, 1.0 * passes * A.nbytes if is_dense else None)

    is_dense = not scipy.sparse.issparse(model.A) and model.loss != "softmax"
    return Contestant(name, lambda: Compiled(fit, *model.arguments(settings.dtype))).at(settings.target)


def _jaxopt(model: SparseModel, settings: Settings) -> Callable[[float], Any]:
    import jaxopt

    def fit(tol: float, A: Any, y: Any, lam: Any) -> Any:
        def shrink(coef: Any, step: Any) -> Any:
            if model.group > 1:
                return jax.vmap(lambda part: jaxopt.prox.prox_group_lasso(part, lam, step))(
                    coef.reshape(-1, model.group)
                )
            if model.ridge:
                return jaxopt.prox.prox_elastic_net(coef, (lam, model.ridge), step)
            return jaxopt.prox.prox_lasso(coef, lam, step)

        def loss(x: Any, A: Any, y: Any) -> Any:
            z = A @ x[0] + x[1] if model.intercept else A @ x[0]
            if model.loss == "softmax":
                return jnp.mean(jax.nn.logsumexp(z, axis=1) - jnp.sum(z * y, axis=1))
            return jnp.mean((z - y) ** 2 / 2 if model.loss == "squared" else jax.nn.softplus(-y * z))

        proximal = lambda x, _, step: (shrink(x[0], step).reshape(x[0].shape), x[1])
        start = jnp.zeros((A.shape[1], *y.shape[1:]), y.dtype), jnp.zeros(y.shape[1:], y.dtype)
        return jaxopt.ProximalGradient(loss, proximal, tol=tol, maxiter=most).run(start, None, A, y).params

    most = min(20_000, 10**10 // (model.A.size * model.y[0].size))  # about 10 s of steps
    A, y, lam = model.arguments(settings.dtype)
    if scipy.sparse.issparse(model.A):
        from jax.experimental.sparse import BCOO

        A = BCOO.from_scipy_sparse(model.A.astype(settings.dtype))
    return Compiled(fit, A, y, lam)


def logistic_weight(weight: float) -> dict[str, float]:
    """The penalty's weight beside the summed loss, under the name that this scikit-learn has for it."""
    from sklearn.linear_model import LogisticRegression

    return {"alpha": weight} if "alpha" in LogisticRegression().get_params() else {"C": 1 / weight}


def _estimators(model: SparseModel) -> dict[str, Callable[[float], Any]]:
    """Each specialist that has this model, as a function from a tolerance to an unfitted estimator."""
    (samples, features), lam, shared = model.A.shape, model.lam, {"fit_intercept": model.intercept}
    make = lambda package, name, **options: (
        lambda tol: getattr(importlib.import_module(package), name)(tol=tol, **shared, **options)
    )
    if model.group > 1:
        return {name: make(name, "GroupLasso", groups=model.group, alpha=lam) for name in ("skglm", "celer")}
    if model.loss == "squared":
        name = "ElasticNet" if model.ridge else "Lasso"
        weights = {"alpha": lam * (1 + model.ridge)} | ({"l1_ratio": 1 / (1 + model.ridge)} if model.ridge else {})
        scikit = lambda gram: make(
            "sklearn.linear_model", name, **weights, copy_X=False, precompute=gram, max_iter=10**5
        )
        found = {"scikit-learn": scikit(False)} | {peer: make(peer, name, **weights) for peer in ("skglm", "celer")}
        return found | ({"scikit-learn, Gram": scikit(True)} if samples >= 4 * features else {})
    C, is_plain = 1 / (samples * lam), model.loss == "logistic" and not model.intercept
    epochs = min(3000, 2 * 10**9 // (model.A.size * model.y[0].size))  # about 10 s of them
    options = logistic_weight(1 / C) | {"l1_ratio": 1, "max_iter": epochs}
    scikit = lambda solver: make("sklearn.linear_model", "LogisticRegression", solver=solver, **options)
    if "alpha" in options:  # 1.10 has Newton methods in place of liblinear
        found = {"scikit-learn": scikit("newton-cd")}
        found |= {"scikit-learn, Gram": scikit("newton-cd-gram")} if samples >= 4 * features else {}
    else:
        found = {"scikit-learn": scikit("liblinear" if is_plain else "saga")}  # liblinear penalises the intercept
    if model.loss == "logistic":
        found["skglm"] = make("skglm", "SparseLogisticRegression", alpha=lam, max_iter=100)
    return found | ({"celer": make("celer", "LogisticRegression", C=C)} if is_plain else {})


def _specialist(
    name: str, estimator: Callable[[float], Any], model: SparseModel, dtype: str, is_ready: bool
) -> Contestant:
    """Unless the data are made `ready` for it, it gets them in C order, and checks them."""

    def build() -> Callable[[float], Any]:
        by_rows = getattr(estimator(1.0), "solver", None) in ("liblinear", "saga") and name == "scikit-learn"
        means = np.zeros(model.A.shape[1])
        if scipy.sparse.issparse(model.A):
            # A whole copy: a peer sorts the indices in place, which a mere cast would share with the model.
            A = (scipy.sparse.csr_matrix if by_rows else scipy.sparse.csc_matrix)(model.A, dtype=dtype, copy=True)
        else:
            means = model.A.mean(axis=0) * model.intercept  # centring, which is not timed, helps them all
            A = np.array(model.A - means, dtype, order="F" if is_ready and not by_rows else "C")
        y = model.y.argmax(axis=1) if model.loss == "softmax" else model.y.astype(dtype)
        unchecked = {"check_input": False} if is_ready and name.startswith("scikit") and model.loss == "squared" else {}

        def fit(tol: float) -> Any:
            fitted = estimator(tol).fit(A, y, **unchecked)
            coef = fitted.coef_.T.reshape(-1, *model.y.shape[1:])
            return coef, np.reshape(getattr(fitted, "intercept_", 0), model.y.shape[1:]) - means @ coef

        return fit

    return Contestant(name, build, TOLERANCES[2:])


def race(name: str, model: SparseModel, settings: Settings, with_jaxopt: bool = True, from_numpy: bool = False) -> Race:
    contestants = [ours(model, settings)]
    if from_numpy:
        data, eager = model.arguments(settings.dtype), lambda *data: optjax.solve(model.problem(*data)).x
        call = lambda name, fit: plain(name, lambda: lambda: jax.device_get(fit(*data)))
        contestants = [call("optjax", eager), *[call("optjax, under jit", jax.jit(eager))] * (model.A.size < 2**20)]
    contestants += [Contestant("JAXopt", lambda: _jaxopt(model, settings), TOLERANCES[2:])] * with_jaxopt
    for peer, estimator in _estimators(model).items():
        if peer != "skglm" or not settings.quick:  # Numba takes longer to compile it than a quick run may last
            contestants.append(_specialist(peer, estimator, model, settings.dtype, is_ready=not from_numpy))
    return Race(name, contestants, model.judge())
