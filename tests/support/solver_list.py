"""Every solver, with a problem of its kind. The contract suite tests whatever is listed here."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optjax import Composite, Constrained, Feasibility, FixedPoint, Root, losses, prox, sets, solvers
from optjax.solvers import steps
from tests.support.tools import regression

A, Y = regression()


@dataclasses.dataclass(frozen=True)
class Kind:
    """A family of problems with one parameter: on a vector, on a nested pytree, and with complex entries."""

    vector: Callable
    nested: Callable | None = None
    complex: Callable | None = None
    vanishes: bool = False  # its value is the norm of a residual


NESTED_START = {"a": np.zeros(3), "b": [np.zeros((2, 2)), np.zeros(())]}
COMPLEX_A, COMPLEX_Y = A + 0.5j * A[::-1], Y + 1j * Y[::-1]


def joined(x):
    return jnp.concatenate([x["a"], x["b"][0].ravel(), x["b"][1][None]])


def composite(penalty):
    def nested_loss(x):
        return jnp.mean((A @ joined(x) - Y) ** 2) / 2

    return Kind(
        lambda t: Composite(losses.LeastSquares(A, Y), penalty(t)),
        lambda t: Composite(nested_loss, penalty(t)),
        lambda t: Composite(losses.LeastSquares(COMPLEX_A, COMPLEX_Y), penalty(t)),
    )


def as_one_loss(kind):
    merge = lambda make: lambda t: Composite(make(t).f + make(t).g)
    return Kind(*(merge(make) for make in (kind.vector, kind.nested, kind.complex)))


LASSO = composite(prox.L1)
RIDGE = as_one_loss(composite(prox.SquaredL2))
SPLIT = composite(lambda t: prox.L1(t) + prox.Linf(t))
SIMPLEX = dataclasses.replace(composite(lambda t: sets.Simplex(30 * t)), complex=None)
SAMPLED = dataclasses.replace(
    LASSO,
    nested=lambda t: Composite(
        losses.FiniteSum(lambda x, row: (row[0] @ joined(x) - row[1]) ** 2 / 2, (A, Y)), prox.L1(t)
    ),
)
BUDGET = Kind(lambda t: Constrained(losses.LeastSquares(A, Y), eq=(A[:2], t * Y[:2])))
PROGRAM = Kind(
    lambda t: Constrained(
        losses.LeastSquares(A, Y), sets.Box(-1 - t, 1), eq=(A[:2], t * Y[:2]), ineq=(A[2:9], Y[2:9] ** 2)
    )
)
SUBSET = Kind(lambda t: Composite(losses.LeastSquares(A, Y + t * A[:, 0]), sets.Sparse(4)))
COMPLETION = Kind(
    lambda t: Composite(losses.ObservedEntries(A, np.sin(np.arange(240)).reshape(A.shape) < 0.7), prox.Nuclear(t / 10))
)
MEETING = Kind(lambda t: Feasibility([sets.Affine(A[:3], t * Y[:3]), sets.Box(-0.2, 0.3), sets.Halfspace(1, 0)]))
BOXED = dataclasses.replace(composite(lambda t: sets.Box(-1 - t, 10 * t)), complex=None)


def shaped(base, shape=(8,), dtype=float):
    """A problem type that knows the shape of x, which a callable alone does not."""
    template = lambda self: jax.ShapeDtypeStruct(shape, jnp.result_type(dtype))
    return type(base.__name__, (base,), {"x_template": template})


Fit, ComplexFit = shaped(Composite), shaped(Composite, dtype=complex)
Equations, Map, ComplexMap = shaped(Root), shaped(FixedPoint), shaped(FixedPoint, dtype=complex)
OneEquation = shaped(Root, ())


class Precision(Composite):
    def initial_point(self, x0):
        return super().initial_point(np.eye(3) if x0 is None else x0)


bent = lambda x, A=A, Y=Y: A.copy() @ (x + jnp.sin(x) / 4) - Y.copy()
contraction = lambda x, t: jnp.sin(A[:8].copy() @ x / 8) + t * Y[:8].copy()


def fit(penalty, complex_too=True):
    return Kind(
        lambda t: Fit(losses.Residuals(lambda x: bent(x) + t), penalty(t)),
        lambda t: Composite(losses.Residuals(lambda x: {"r": bent(joined(x)) + t}), penalty(t)),
        (lambda t: ComplexFit(losses.Residuals(lambda x: bent(x, COMPLEX_A) + t), penalty(t))) if complex_too else None,
    )


def apart(v):
    return {"a": v[:3], "b": [v[3:7].reshape(2, 2), v[7]]}


FIT, BOXED_FIT, SPARSE_FIT = fit(lambda t: None), fit(lambda t: sets.Box(-1 - t, 10 * t), False), fit(prox.L1)
MAP = Kind(
    lambda t: Map(lambda x: contraction(x, t)),
    lambda t: FixedPoint(lambda x: apart(contraction(joined(x), t))),
    lambda t: ComplexMap(lambda x: contraction(x, t) + 0.1j),
    vanishes=True,
)
EQUATIONS = dataclasses.replace(
    MAP,
    vector=lambda t: Equations(lambda x: 3 * (x - contraction(x, t))),
    nested=lambda t: Root(lambda x: joined(x) - contraction(joined(x), t)),
)
PRECISION = Kind(lambda t: Precision(losses.LogDet(np.cov(A[:, :3].T)), prox.L1(t)))
CROSSING = Kind(lambda t: OneEquation(lambda x: x**3 + x - t), vanishes=True)


@dataclasses.dataclass(frozen=True)
class Entry:
    """`make(**hyper)` builds the solver. Each hyperparameter lists two values to sweep."""

    name: str
    make: Callable
    kind: Kind
    hyper: dict = dataclasses.field(default_factory=dict)
    random: bool = False
    tol: float | None = None  # for a method that is too slow for the default
    unrolls: bool = True
    variant: bool = False  # another form of a listed solver: the costly end-to-end checks are not repeated

    def solver(self, **changes):
        return self.make(**{name: values[0] for name, values in self.hyper.items()} | changes)


SPECTRUM = {"smoothness": (3.0, 4.0), "strong_convexity": (0.3, 0.2)}

RELEASE_1 = [
    Entry("ProximalGradient", solvers.ProximalGradient, LASSO),
    Entry("ProximalGradient-fixed", solvers.ProximalGradient, LASSO, {"step": (0.2, 0.3)}, variant=True),
    Entry(
        "ProximalGradient-armijo",
        lambda **hyper: solvers.ProximalGradient(steps.Armijo(**hyper)),
        LASSO,
        {"initial": (1.0, 4.0), "decrease": (0.1, 0.7)},
        variant=True,
    ),
    Entry("ProximalGradient-exact", lambda: solvers.ProximalGradient(steps.ExactLineSearch()), RIDGE, variant=True),
    Entry("FISTA", solvers.FISTA, LASSO),
    Entry("WorkingSet", solvers.WorkingSet, Kind(LASSO.vector), unrolls=False),
    Entry("LowRankFISTA", solvers.LowRankFISTA, COMPLETION, unrolls=False),
    Entry("PrimalDual", solvers.PrimalDual, SPLIT),
    Entry(
        "PrimalDual-textbook", solvers.PrimalDual, SPLIT, {"step": (0.2, 0.3), "dual_step": (1.0, 0.5)}, variant=True
    ),
    Entry(
        "FISTA-textbook",
        solvers.FISTA,
        LASSO,
        {"step": (0.2, 0.3), "restart": (3, 7), "strong_convexity": (0.1, 0.2)},
        variant=True,
    ),
    Entry("FISTA-schedule", lambda: solvers.FISTA(lambda k: 0.2 + 0.1 / (1 + k), restart=None), LASSO, variant=True),
    Entry("HeavyBall", solvers.HeavyBall, LASSO, {"momentum": (0.5, 0.8)}),
    Entry("HeavyBall-tuned", solvers.HeavyBall, RIDGE, SPECTRUM, variant=True),
    Entry("Chebyshev", solvers.Chebyshev, dataclasses.replace(RIDGE, nested=None)),
    Entry("Chebyshev-known", solvers.Chebyshev, RIDGE, SPECTRUM, variant=True),
    Entry("LinearCoupling", solvers.LinearCoupling, LASSO, {"restart": (20, 3)}),
    Entry("SpaRSA", solvers.SpaRSA, LASSO, {"step": (0.3, 5.0)}),
    Entry("ProximalPoint", solvers.ProximalPoint, LASSO, {"step": (5.0, 2.0)}),
    Entry("ConjugateGradient", solvers.ConjugateGradient, RIDGE),
    Entry("LBFGS", solvers.LBFGS, RIDGE),
    Entry("Newton", solvers.Newton, RIDGE),
    Entry("Newton-proximal", solvers.Newton, LASSO, variant=True),
    Entry("Subgradient", solvers.Subgradient, LASSO, {"step": (0.2, 0.1)}),
    Entry("MirrorDescent", solvers.MirrorDescent, SIMPLEX),
    Entry("FrankWolfe", solvers.FrankWolfe, SIMPLEX),
    Entry("CoordinateDescent", solvers.CoordinateDescent, LASSO),
    Entry(
        "CoordinateDescent-blocks",
        lambda **hyper: solvers.CoordinateDescent(order="importance", block_size=3, **hyper),
        LASSO,
        {"gamma": (1.0, 4.0)},
        random=True,
        variant=True,
    ),
    Entry("OMP", solvers.OMP, SUBSET),
    Entry("AlternatingProjections", solvers.AlternatingProjections, MEETING),
    Entry("GreedyProjections", solvers.GreedyProjections, MEETING),
    Entry("Dykstra", solvers.Dykstra, MEETING),
    Entry("SGD", solvers.SGD, SAMPLED, {"momentum": (0.1, 0.5)}, random=True, tol=0.05),
    Entry("DynamicSampling", solvers.DynamicSampling, SAMPLED, {"chi": (0.9, 0.3)}, random=True),
    Entry("SVRG", solvers.SVRG, SAMPLED, random=True),
    Entry("SAGA", solvers.SAGA, SAMPLED, random=True),
    Entry("SAG", solvers.SAG, SAMPLED, {"step": (0.05, 0.02)}, random=True),
    Entry(
        "SDCA", solvers.SDCA, dataclasses.replace(composite(lambda t: prox.ElasticNet(t, t)), nested=None), random=True
    ),
    Entry("Optax", lambda rate: solvers.Optax(optax.sgd(rate, 0.5)), RIDGE, {"rate": (0.3, 0.2)}),
    Entry("ADMM", solvers.ADMM, dataclasses.replace(SPLIT, nested=None)),
    Entry("ADMM-textbook", solvers.ADMM, BUDGET, {"rho": (1.0, 0.5), "relaxation": (1.0, 1.5)}, variant=True),
    Entry("DouglasRachford", solvers.DouglasRachford, dataclasses.replace(LASSO, nested=None), {"step": (1.0, 0.5)}),
    Entry("DavisYin", solvers.DavisYin, SPLIT),
    Entry("DualAscent", solvers.DualAscent, BUDGET),
    Entry("AugmentedLagrangian", solvers.AugmentedLagrangian, BUDGET),
    Entry("KKT", solvers.KKT, BUDGET),
]
SOLVERS = [
    *RELEASE_1,
    Entry("BFGS", solvers.BFGS, RIDGE),
    Entry("LBFGSB", solvers.LBFGSB, BOXED),
    Entry("ProjectedNewton", solvers.ProjectedNewton, BOXED),
    Entry("PANOC", solvers.PANOC, LASSO),
    Entry("LevenbergMarquardt", solvers.LevenbergMarquardt, BOXED_FIT),
    Entry("LevenbergMarquardt-proximal", solvers.LevenbergMarquardt, SPARSE_FIT, variant=True),
    Entry("GaussNewton", solvers.GaussNewton, FIT),
    Entry("GraphicalLasso", solvers.GraphicalLasso, PRECISION, unrolls=False),
    Entry("Newton-root", solvers.Newton, EQUATIONS, variant=True),
    Entry("Broyden", solvers.Broyden, EQUATIONS),
    Entry("Anderson", solvers.Anderson, MAP, {"mixing": (1.0, 0.5)}),
    Entry("FixedPointIteration", solvers.FixedPointIteration, MAP, {"mixing": (1.0, 0.5)}),
    Entry("Bisection", solvers.Bisection, CROSSING, unrolls=False),
    Entry("InteriorPoint", solvers.InteriorPoint, PROGRAM, unrolls=False),
    Entry("RestartedPDHG", solvers.RestartedPDHG, PROGRAM, unrolls=False),
    Entry("DirectLeastSquares", solvers.DirectLeastSquares, Kind(BOXED.vector), unrolls=False),
    Entry("DirectLeastSquares-ridge", solvers.DirectLeastSquares, Kind(RIDGE.vector), unrolls=False, variant=True),
]
