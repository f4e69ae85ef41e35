"""Every function, with a formula in CVXPY or NumPy. The contract suite tests whatever is listed here."""

import dataclasses
from collections.abc import Callable

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from optjax import linops, losses, prox, sets
from tests.support.tools import regression

_rng = np.random.default_rng(5)
WEIGHTS = np.array([0.5, 1.0, 0.0, 2.0, 0.3, 0.7])
NORMAL = np.array([1.0, -2.0, 0.5, 0.0, 1.5, 1.0])
LABELS = np.array([7, 2, 7, 5, 2, 7])
GROUPS = [[1, 4], [3], [0, 2, 5]]  # of LABELS, in sorted order
OVERLAPPING = [[0, 1, 2], [2, 3], [3, 4, 0]]
ROWS = _rng.standard_normal((3, 6))
ROTATION = np.linalg.qr(_rng.standard_normal((6, 6)))[0]
COVARIANCE = np.cov(_rng.standard_normal((3, 10)))
MASK = np.array([[1, 0], [1, 1], [0, 1]], bool)
A, Y = regression(30, 6)
SIGNS, COUNTS, CLASSES = np.sign(Y + 3 * np.sin(np.arange(30))), np.arange(30) % 4, np.arange(30) % 3


@dataclasses.dataclass(frozen=True)
class Entry:
    """`make(t)` builds the function from one positive number, which reaches all of its parameters.

    `formula(x)`, at `t = 1`, is a CVXPY expression, a list of constraints, or a pair of both. For a
    function that is not convex it is a NumPy function of one entry, or None.
    """

    name: str
    make: Callable
    formula: Callable | None
    shape: tuple = (6,)
    convex: bool = True
    complex: bool = False
    any_tree: bool = False  # takes any pytree with six entries, as one vector
    any_size: bool = False
    degenerate: bool = True  # t = 0 is valid
    iterative: bool = False  # its prox is an inner solve


def group_sum(x, order, groups=GROUPS, weights=(1, 1, 1)):
    return sum(w * cp.norm(x[g], order) for g, w in zip(groups, weights, strict=True))


def sorted_l1(x, weights):
    drops = -np.diff(weights, append=0)
    return sum(drop * cp.sum_largest(cp.abs(x), k + 1) for k, drop in enumerate(drops))


def image_variation(x):
    down, across = cp.vstack([cp.diff(x), np.zeros((1, 2))]), cp.hstack([cp.diff(x, axis=1), np.zeros((3, 1))])
    return cp.sum(cp.norm(cp.vstack([down.flatten("C"), across.flatten("C")]), 2, axis=0))


def distance_to_ball(x):
    return cp.pos(cp.norm2(x) - 1)


def scad(p):
    return np.where(p <= 1, p, np.where(p <= 3.7, (2 * 3.7 * p - p**2 - 1) / (2 * 2.7), 4.7 / 2))


ANYWHERE = dict(any_tree=True, any_size=True)
NORM = dict(ANYWHERE, complex=True)
DESCENDING = np.sort(WEIGHTS)[::-1]
TALL, WIDE, SQUARE = dict(shape=(3, 2)), dict(shape=(2, 3)), dict(shape=(3, 3))

PENALTIES = [
    Entry("L1", prox.L1, cp.norm1, **NORM),
    Entry(
        "Custom",
        lambda t: prox.Custom(lambda x, step: x / (1 + step * t), lambda x: t * jnp.sum(x**2) / 2),
        lambda x: cp.sum_squares(x) / 2,
    ),
    Entry("L1-weighted", lambda t: prox.L1(t * WEIGHTS), lambda x: WEIGHTS @ cp.abs(x)),
    Entry("L2", prox.L2, lambda x: cp.norm(x, 2), **NORM),
    Entry("Linf", prox.Linf, cp.norm_inf, **NORM),
    Entry("SquaredL2", prox.SquaredL2, lambda x: cp.sum_squares(x) / 2, **NORM),
    Entry("ElasticNet", lambda t: prox.ElasticNet(t, t / 2), lambda x: cp.norm1(x) + cp.sum_squares(x) / 4, **NORM),
    Entry("Linear", lambda t: prox.Linear(t * NORMAL), lambda x: NORMAL @ x),
    Entry(
        "GroupL1",
        lambda t: prox.GroupL1(t, LABELS, t * np.array([2, 0, 1])),
        lambda x: group_sum(x, 2, weights=(2, 0, 1)),
        complex=True,
        any_tree=True,
    ),
    Entry("GroupL1-rows", lambda t: prox.GroupL1(t, range(3)), lambda x: cp.sum(cp.norm(x, 2, axis=1)), **TALL),
    Entry("GroupLinf", lambda t: prox.GroupLinf(t, LABELS), lambda x: group_sum(x, "inf"), complex=True, any_tree=True),
    Entry("SparseGroupL1", lambda t: prox.SparseGroupL1(t / 3, t, LABELS), lambda x: cp.norm1(x) / 3 + group_sum(x, 2)),
    Entry(
        "OverlappingGroupL1",
        lambda t: prox.OverlappingGroupL1(t, OVERLAPPING),
        lambda x: group_sum(x, 2, OVERLAPPING),
        iterative=True,
    ),
    Entry("Nuclear", prox.Nuclear, cp.normNuc, complex=True, **TALL),
    Entry("Nuclear-wide", prox.Nuclear, cp.normNuc, **WIDE),
    Entry("TV1D", lambda t: prox.TV1D(t / 2), lambda x: cp.tv(x) / 2, **ANYWHERE),
    Entry("TV2D", prox.TV2D, image_variation, **TALL),
    Entry("SortedL1", lambda t: prox.SortedL1(t * DESCENDING), lambda x: sorted_l1(x, DESCENDING), complex=True),
    Entry(
        "Tikhonov",
        lambda t: prox.Tikhonov(t, linops.Difference(6, 2)),
        lambda x: cp.sum_squares(cp.diff(x, 2)) / 2,
        iterative=True,
    ),
    Entry("LogBarrier", prox.LogBarrier, lambda x: -cp.sum(cp.log(x)), **ANYWHERE),
    Entry("NegativeEntropy", prox.NegativeEntropy, lambda x: -cp.sum(cp.entr(x)), **ANYWHERE),
    Entry("L0", prox.L0, lambda p: 1.0 * (p != 0), convex=False, **ANYWHERE),
    Entry("MCP", lambda t: prox.MCP(t, 2 + t), lambda p: np.where(p < 3, p - p**2 / 6, 1.5), convex=False, **ANYWHERE),
    Entry("SCAD", lambda t: prox.SCAD(t, 2.7 + t), scad, convex=False, **ANYWHERE),
]

CALCULUS = [
    Entry("scaled", lambda t: (2 * t) * prox.L2(0.5), lambda x: cp.norm(x, 2), **ANYWHERE),
    Entry("PerLeaf", lambda t: prox.PerLeaf(prox.L1(t)), cp.norm1),
    Entry("Translated", lambda t: prox.Translated(prox.L1(t), t * NORMAL), lambda x: cp.norm1(x - NORMAL)),
    Entry("Translated-set", lambda t: prox.Translated(sets.L2Ball(t), 0.3), lambda x: [cp.norm2(x - 0.3) <= 1]),
    Entry("Composed", lambda t: prox.Composed(prox.L1(t), ROWS), lambda x: cp.norm1(ROWS @ x)),
    Entry("Orthogonal", lambda t: prox.Orthogonal(prox.L1(t), ROTATION), lambda x: cp.norm1(ROTATION @ x)),
    Entry(
        "Orthogonal-wide",
        lambda t: prox.Orthogonal(sets.Box(0, t), ROTATION[:3]),
        lambda x: [cp.abs(ROTATION[:3] @ x - 0.5) <= 0.5],
    ),
    Entry(
        "MoreauEnvelope", lambda t: prox.MoreauEnvelope(prox.L1(t), 0.2 + t * 0.3), lambda x: cp.sum(cp.huber(x, 0.5))
    ),
    Entry("Distance", lambda t: prox.Distance(sets.L2Ball(t), t), distance_to_ball, **ANYWHERE),
    Entry(
        "conjugate", lambda t: prox.ElasticNet(t, 2.0).conjugate(), lambda x: cp.sum_squares(cp.pos(cp.abs(x) - 1)) / 4
    ),
    Entry("plus-linear", lambda t: prox.L2(t) + prox.Linear(t * NORMAL / 9), lambda x: cp.norm2(x) + NORMAL @ x / 9),
    Entry("plus-square", lambda t: prox.SquaredL2(t) + prox.Linf(t), lambda x: cp.norm_inf(x) + cp.sum_squares(x) / 2),
    Entry("L1+Box", lambda t: t * prox.L1() + sets.Box(-t, np.inf), lambda x: (cp.norm1(x), [x >= -1])),
    Entry(
        "L1+SquaredL2+Box",
        lambda t: prox.ElasticNet(t, t) + sets.Box(0.1, 0.1 + t),
        lambda x: (cp.norm1(x) + cp.sum_squares(x) / 2, [x >= 0.1, x <= 1.1]),
    ),
    Entry("L1+TV1D", lambda t: prox.L1(t / 4) + prox.TV1D(t / 2), lambda x: cp.norm1(x) / 4 + cp.tv(x) / 2),
]

SETS = [
    Entry("Custom-set", lambda t: sets.Custom(lambda x: jnp.minimum(x, t / 3)), lambda x: [x <= 1 / 3]),
    Entry("Box", lambda t: sets.Box(-t * WEIGHTS, 0.9 * t), lambda x: [x >= -WEIGHTS, x <= 0.9]),
    Entry("Box-unbounded", lambda t: sets.Box(-np.inf, 0.9 * t), lambda x: [x <= 0.9], **ANYWHERE),
    Entry("NonNegative", lambda t: sets.NonNegative(), lambda x: [x >= 0], **ANYWHERE),
    Entry("Simplex", sets.Simplex, lambda x: [x >= 0, cp.sum(x) == 1], **ANYWHERE),
    Entry("L1Ball", sets.L1Ball, lambda x: [cp.norm1(x) <= 1], **NORM),
    Entry("L2Ball", sets.L2Ball, lambda x: [cp.norm(x, 2) <= 1], **NORM),
    Entry("LinfBall", sets.LinfBall, lambda x: [cp.norm_inf(x) <= 1], **NORM),
    Entry("Hyperplane", lambda t: sets.Hyperplane(NORMAL + t - 1, t), lambda x: [NORMAL @ x == 1]),
    Entry("Hyperplane-sum", lambda t: sets.Hyperplane(1, t), lambda x: [cp.sum(x) == 1], **ANYWHERE),
    Entry("Halfspace", lambda t: sets.Halfspace(NORMAL + t - 1, -t), lambda x: [NORMAL @ x <= -1]),
    Entry(
        "Affine",
        lambda t: sets.Affine(np.vstack([ROWS, ROWS[0] + ROWS[1]]) * (1 + t) / 2, t * np.array([1, 2, 3, 3])),
        lambda x: [ROWS @ x == [1, 2, 3]],
        any_tree=True,
    ),
    Entry(
        "BoxHyperplane",
        lambda t: sets.BoxHyperplane(-t, 0.8 * t, NORMAL, t / 3),
        lambda x: [x >= -1, x <= 0.8, NORMAL @ x == 1 / 3],
    ),
    Entry("Box+Hyperplane", lambda t: sets.NonNegative() + sets.Hyperplane(1, t), lambda x: [x >= 0, cp.sum(x) == 1]),
    Entry(
        "Polyhedron",
        lambda t: sets.Polyhedron(ROWS * (1 + t) / 2, -t * np.ones(3), NORMAL[None], [t]),
        lambda x: [ROWS @ x <= -1, NORMAL @ x == 1],
        iterative=True,
    ),
    Entry("FixedEntries", lambda t: sets.FixedEntries(t * np.ones((3, 2)), MASK), lambda x: [x[MASK] == 1], **TALL),
    Entry("SecondOrderCone", lambda t: sets.SecondOrderCone(), lambda x: [cp.SOC(x[0], x[1:])], **ANYWHERE),
    Entry("PSD", lambda t: sets.PSD(), lambda x: [x >> 0, x == x.T], **SQUARE),
    Entry("NuclearBall", sets.NuclearBall, lambda x: [cp.normNuc(x) <= 1], complex=True, **WIDE),
    Entry("SpectralBall", sets.SpectralBall, lambda x: [cp.sigma_max(x) <= 1], complex=True, **TALL),
    Entry("Sparse", lambda t: sets.Sparse(2), None, convex=False, **ANYWHERE),
    Entry("LowRank", lambda t: sets.LowRank(1), None, convex=False, **TALL),
    Entry("L1Sphere", sets.L1Sphere, None, convex=False, **ANYWHERE),
    Entry("L2Sphere", sets.L2Sphere, None, convex=False, **ANYWHERE),
    Entry("SparseSimplex", lambda t: sets.SparseSimplex(2, t), None, convex=False, **ANYWHERE),
    Entry(
        "Transport",
        lambda t: sets.Transport(t * np.array([1.0, 2]), t * np.array([0.5, 1.75, 0.75])),
        lambda x: [x >= 0, cp.sum(x, 1) == [1, 2], cp.sum(x, 0) == [0.5, 1.75, 0.75]],
        iterative=True,
        **WIDE,
    ),
]


def linear(name, y, term, **options):
    """A linear model whose data move with t. `term(z)` is the loss of each sample."""
    make = lambda t: getattr(losses, name)((1 + t) / 2 * A.copy(), y, **{k: t * v for k, v in options.items()})
    return Entry(name, make, lambda x: cp.sum(term(A @ x)) / 30, degenerate=False, iterative=True)


def softmax(x):
    return cp.sum(cp.log_sum_exp(A[:, :2] @ x, axis=1) - (A[:, :2] @ x)[np.arange(30), CLASSES]) / 30


LOSSES = [
    linear("LeastSquares", Y, lambda z: cp.square(z - Y) / 2),
    linear("Logistic", SIGNS, lambda z: cp.logistic(-cp.multiply(SIGNS, z))),
    linear("Hinge", SIGNS, lambda z: cp.pos(1 - cp.multiply(SIGNS, z))),
    linear("SquaredHinge", SIGNS, lambda z: cp.square(cp.pos(1 - cp.multiply(SIGNS, z)))),
    linear("Huber", Y, lambda z: cp.huber(z - Y, 0.4) / 2, delta=0.4),
    linear("Absolute", Y, lambda z: cp.abs(z - Y)),
    linear("Quantile", Y, lambda z: cp.maximum(0.3 * (Y - z), -0.7 * (Y - z)), quantile=0.3),
    linear("Poisson", COUNTS, lambda z: cp.exp(z) - cp.multiply(COUNTS, z)),
    Entry("Softmax", lambda t: losses.Softmax(t * A[:, :2], CLASSES), softmax, **WIDE),
    Entry(
        "LinearModel",
        lambda t: losses.LinearModel(A, Y, lambda z, y: t * (z - y) ** 4, link=lambda z: z / 2),
        lambda x: cp.sum((A @ x / 2 - Y) ** 4) / 30,
    ),
    Entry(
        "FiniteSum",
        lambda t: losses.FiniteSum(lambda x, row: t * (jnp.dot(row[0], x) - row[1]) ** 2, (A, Y)),
        lambda x: cp.sum_squares(A @ x - Y) / 30,
    ),
    # JAX remembers the precision in which it traced a NumPy array for as long as the trace is cached: hence the copies.
    Entry(
        "WithGradient",
        lambda t: losses.WithGradient(lambda x: jax.value_and_grad(2 * t * losses.LeastSquares(A.copy(), Y.copy()))(x)),
        lambda x: cp.sum_squares(A @ x - Y) / 30,
    ),
    Entry(
        "Residuals",
        lambda t: losses.Residuals(lambda x: t * A.copy() @ x - Y.copy(), "huber", 0.4 * t),
        lambda x: cp.sum(cp.huber(A @ x - Y, 0.4)) / 2,
        degenerate=False,
    ),
    Entry(
        "Quadratic",
        lambda t: losses.Quadratic(t * (A.T @ A / 30 + np.triu(ROTATION) - np.triu(ROTATION).T), t * NORMAL),
        lambda x: cp.sum_squares(A @ x) / 60 + NORMAL @ x,
        iterative=True,
    ),
    Entry(
        "ObservedEntries",
        lambda t: losses.ObservedEntries(t * ROWS[:, :2], MASK),
        lambda x: cp.sum_squares((x - ROWS[:, :2])[MASK]) / 8,
        iterative=True,
        **TALL,
    ),
    Entry(
        "LogDet",
        lambda t: losses.LogDet(t * COVARIANCE),
        lambda x: cp.trace(COVARIANCE @ x) - cp.log_det((x + x.T) / 2),
        iterative=True,
        **SQUARE,
    ),
]

FUNCTIONS = PENALTIES + CALCULUS + SETS + LOSSES


def formula_of(entry, x):
    """The objective and the constraints."""
    formula = entry.formula(x)
    return formula if isinstance(formula, tuple) else (0, formula) if isinstance(formula, list) else (formula, [])
