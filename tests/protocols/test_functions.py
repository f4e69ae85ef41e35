"""A user's function gets the route, the gap and the derivative of a built-in one."""

import pathlib

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import Composite, linops, losses, prox, sets, solvers, tuning
from optjax.functions.subsets import on_rows
from tests.support import own_pieces as own
from tests.support.tools import (
    assert_close,
    assert_derivatives,
    assert_solved,
    cvx_minimum,
    mostly_thorough,
    quietly,
    regression,
)

# Wide enough for a Gram matrix of only some columns.
A, Y = regression(60, 520)
SQUARES = lambda: losses.LeastSquares(A, Y)
WEIGHTS, RAMP = np.linspace(0.5, 2, 520), np.linspace(0.5, 1.5, 520) * (np.arange(520) > 0)
fit = lambda x: cp.sum_squares(A @ x - Y) / 120
lasso = lambda x: fit(x) + 0.2 * cp.norm1(x)
group_lasso = lambda x: fit(x) + 0.2 * cp.sum(cp.norm(cp.reshape(x, (130, 4), "C"), axis=1))
squared_error = lambda z, y: (z - y) ** 2

# The problem for a weight, its objective at 0.2, and whether it has a gap.
CASES = {
    "penalty": (lambda t: (SQUARES(), own.OwnL1(t)), lasso, True),
    "no conjugate": (lambda t: (SQUARES(), own.Kinked(t)), lasso, False),
    "weights": (lambda t: (SQUARES(), own.OwnL1(t * WEIGHTS)), lambda x: fit(x) + 0.2 * WEIGHTS @ cp.abs(x), True),
    "by position": (lambda t: (SQUARES(), own.ByPosition(t)), lambda x: fit(x) + 0.2 * RAMP @ cp.abs(x), False),
    "sum": (
        lambda t: (SQUARES(), 2 * own.OwnL1(t / 2) + prox.SquaredL2(0.1)),
        lambda x: lasso(x) + 0.05 * cp.sum_squares(x),
        True,
    ),
    "ridge in the loss": (
        lambda t: (SQUARES() + prox.SquaredL2(0.1), prox.L1(t)),
        lambda x: lasso(x) + 0.05 * cp.sum_squares(x),
        True,
    ),
    "moving kink": (
        lambda t: (SQUARES(), prox.Translated(own.OwnL1(0.2), t * (np.arange(520) == 9))),
        lambda x: fit(x) + 0.2 * cp.norm1(x - 0.2 * (np.arange(520) == 9)),
        True,
    ),
    "moving bound": (lambda t: (SQUARES(), prox.L1(0.2) + sets.Box(-5 * t, 5 * t)), lasso, True),
    "in a box": (
        lambda t: (SQUARES(), own.OwnL1(t) + prox.SquaredL2(t) + sets.Box(np.where(WEIGHTS < 0.51, 0.1, 0))),
        lambda x: lasso(x) + 0.1 * cp.sum_squares(x),
        True,
    ),
    "groups": (lambda t: (SQUARES(), own.Groups(t)), group_lasso, True),
    "labelled groups": (lambda t: (SQUARES(), own.LabelledGroups(t)), group_lasso, True),
    "coupled": (lambda t: (SQUARES(), own.Centred(t)), lambda x: fit(x) + 0.2 * cp.norm2(x - cp.mean(x)), True),
    "LinearModel": (lambda t: (losses.LinearModel(A, Y), prox.L1(t)), lasso, True),
    "multiple of a callable": (lambda t: (0.5 * losses.LinearModel(A, Y, squared_error), prox.L1(t)), lasso, True),
    "SampleLoss": (lambda t: (losses.LinearModel(A, Y, own.HalfSquare(4.0)) / 4, prox.L1(t)), lasso, True),
    "not quadratic": (
        lambda t: (losses.LinearModel(A, np.sign(Y), lambda z, y: jax.nn.softplus(-y * z)), prox.L1(t / 4)),
        lambda x: cp.mean(cp.logistic(-cp.multiply(np.sign(Y), A @ x))) + 0.05 * cp.norm1(x),
        False,
    ),
    "LinearComposite": (lambda t: (own.Residual(linops.Dense(A), jnp.asarray(Y)), prox.L1(t)), lasso, True),
    "operator": (lambda t: (losses.LeastSquares(own.Columns(jnp.asarray(A.T)), Y), prox.L1(t)), lasso, True),
}


def solve(name, t=0.2, **options):
    return optjax.solve(Composite(*CASES[name][0](t)), jnp.zeros(520), **options)


@pytest.mark.parametrize("name", mostly_thorough(list(CASES), "penalty", "groups", "multiple of a callable"))
def test_it_takes_the_working_set_and_matches_cvxpy(name, float32):
    solution, x, (_, objective, has_gap) = solve(name), cp.Variable(520), CASES[name]
    bounds = {"moving bound": [cp.abs(x) <= 1], "in a box": [x >= np.where(WEIGHTS < 0.51, 0.1, 0)]}
    optimum = cvx_minimum(objective(x), bounds.get(name, ()))
    assert solution.method == "WorkingSet" and solution.steps <= 12 and np.isfinite(solution.gap) == has_gap
    assert_solved(solution, optimum, "float32")


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["moving kink", "labelled groups"])
def test_its_derivative_matches_finite_differences(name):
    assert_derivatives(lambda t: solve(name, t, tol=1e-11).x, 0.2, h=1e-5, tol=1e-4)


@pytest.mark.thorough
def test_a_callable_whose_curvature_is_negative_somewhere_has_the_right_derivative():
    cauchy = lambda z, y: jnp.log1p((z - y) ** 2)
    outlying = Y + 4 * (np.arange(60) % 7 == 0)
    x = lambda t: optjax.minimize(losses.LinearModel(A, outlying, cauchy), None, prox.L1(t), tol=1e-11).x
    assert_derivatives(x, 0.15, h=1e-5, tol=1e-4)


@pytest.mark.thorough
def test_a_concave_quadratic_gets_no_gap():
    loss = losses.LinearModel(A[:, :8], Y, lambda z, y: -((z - y) ** 2))
    solution = optjax.minimize(loss, None, sets.Box(-1, 1))
    assert solution.converged and np.isinf(solution.gap) and (np.abs(solution.x) == 1).all()


@pytest.mark.parametrize(
    ("loss", "link", "is_quadratic"),
    [
        (lambda z, y: jnp.where(y > 0, 3 * y, 1) * jnp.square(z - y) / 7 + z, None, True),
        (lambda z, y: (z - y) ** 2.0, lambda z: 2 * z + 1, True),
        (lambda z, y: jnp.where(z > y, 3, 1) * (z - y) ** 2, None, False),
        (lambda z, y: (z - y) ** 2 / (1 + z), None, False),
        (lambda z, y: (z - y) ** 2 * z, None, False),
        (lambda z, y: (z.astype(int) - y) ** 2, None, False),
        (None, jnp.square, False),
        (None, jnp.exp, False),
    ],
)
def test_only_a_quadratic_is_taken_for_one(loss, link, is_quadratic):
    answers = []

    class Asking(solvers.FISTA):
        def init(self, problem, x0, *, key=None):
            answers.append(problem.f.is_quadratic)
            raise StopIteration

    with pytest.raises(StopIteration):
        optjax.minimize(losses.LinearModel(A, Y, loss, link=link), solver=Asking())
    assert answers == [is_quadratic]


@pytest.mark.parametrize("block_size", mostly_thorough([1, 3], 3))
def test_coordinate_steps_see_weights_that_are_in_no_field(block_size):
    (A, y), solver = regression(), solvers.CoordinateDescent(block_size=block_size)
    weights = np.linspace(0.5, 1.5, 8) * (np.arange(8) > 0)

    def epoch(g):
        problem = Composite(losses.LeastSquares(A, y, intercept=True), prox.PerLeaf((g, None)))
        return jax.jit(lambda: solver.update(problem, solver.init(problem)).x)()

    assert_close(epoch(own.ByPosition(0.3)), epoch(prox.L1(0.3 * weights)), 1e-12)


@pytest.mark.thorough
def test_a_path_and_its_threshold_take_an_own_penalty_and_a_multiple():
    f = lambda: 2 * losses.LeastSquares(A, Y + 3, intercept=True)
    largest = tuning.lambda_max(f(), own.OwnL1(1.0))
    assert_close(largest, 2 * np.abs(A.T @ (Y - Y.mean())).max() / 60, 1e-9)
    path = lambda g: tuning.path(
        lambda t: Composite(f(), prox.PerLeaf((g(t), None))), largest * np.array([1, 0.3, 0.1])
    )
    assert path(own.OwnL1).method == "WorkingSet"
    assert_close(path(own.OwnL1).value, path(prox.L1).value, 1e-6)


def test_a_protocol_is_asked_by_ability_and_passed_on():
    protocols = optjax.Proximable, optjax.Conjugable, optjax.Separable, optjax.LinearComposite
    offers = lambda f: "".join(p.__name__[0] for p in protocols if isinstance(f, p))
    assert [offers(f) for f in (own.Kinked(1), own.OwnL1(1), own.Groups(1), own.LabelledGroups(1))] == [
        "PS", "PCS", "PC", "PCS"
    ]  # fmt: skip
    for f in (own.OwnL1(1.0), own.LabelledGroups(1.0)):
        assert {offers(g) for g in (2 * f, f + prox.SquaredL2(), prox.PerLeaf([f, None]))} == {"PCS"}
    assert offers(2 * losses.Logistic(A, Y > 0) + prox.SquaredL2()) == "L" and offers(jnp.sum) == ""
    assert not isinstance(losses.Logistic(A, Y > 0), own.Residual)


def test_the_manual_names_all_that_a_function_can_offer():
    page = (pathlib.Path(__file__).parents[2] / "docs" / "extending.md").read_text("utf-8")
    assert [name for name in dir(optjax.Function) if name[0] != "_" and f"`{name}" not in page] == []


def test_a_penalty_that_is_not_convex_keeps_to_fista():
    class Hard(own.Kinked):
        convex = False

    assert jax.eval_shape(lambda: optjax.minimize(SQUARES(), None, Hard(0.1))).method == "FISTA"


def test_the_adjoint_of_any_linear_map_is_derived(rng):
    class Spectrum(optjax.LinearComposite):
        def linear_map(self, x):
            return jnp.fft.fft(x)

        def outer_function(self):
            return prox.SquaredL2()

    x, y = rng.standard_normal((2, 4)) + 1j * rng.standard_normal((2, 4))
    assert_close(Spectrum().linear_adjoint(y, x), 4 * np.fft.ifft(y), 1e-12)
    assert_close(Spectrum()(x), 2 * np.vdot(x, x).real, 1e-12)
    assert_close(own.Columns(jnp.outer(x, y)).adjoint(y), np.outer(x, y).conj() @ y, 1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize("steps", [0, 1, 50])
def test_the_gap_of_a_penalty_in_a_box_is_a_bound_with_an_intercept_too(steps):
    problem = optjax.models.robust_regression(A, Y + 2, own.OwnL1(0.05) + sets.Box(-0.02, np.inf), delta=0.3)
    x, offset = cp.Variable(520), cp.Variable()
    optimum = cvx_minimum(cp.mean(cp.huber(A @ x + offset - Y - 2, 0.3)) / 2 + 0.05 * cp.norm1(x), [x >= -0.02])
    with quietly():
        solution = optjax.solve(problem, max_steps=steps)
    assert solution.method == "WorkingSet" and solution.converged == (steps == 50)
    assert -1e-9 <= solution.value - optimum <= solution.gap + 1e-9 < (1e-6 if steps == 50 else np.inf)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "loss", [None, squared_error, lambda z, y: jnp.sqrt(1 + (z - y) ** 2) - 1], ids=["default", "squared", "soft"]
)
def test_an_offset_of_the_targets_does_not_make_a_poor_fit_pass_for_zero(loss, float32):
    (A, y), offset = regression(), 2.0**23
    fit = lambda y: optjax.minimize(
        losses.LinearModel(A, y, loss, intercept=True), None, prox.PerLeaf((prox.L1(0.1), None))
    )
    far, near = (jax.jit(fit)(np.round(y) + shift) for shift in (offset, 0))
    assert near.converged and (not far.converged or abs(far.value / near.value - 1) <= 2e-4)


class PerSize(own.Kinked):
    def weights(self, x):
        return self.lam / x.size


class FirstFree(own.Kinked):
    def prox(self, x, step=1.0):
        return super().prox(x, step).at[0].set(x[0])


class Closed(own.Kinked):
    def weights(self, x):
        return self.lam * RAMP


@pytest.mark.parametrize(
    "g",
    [
        own.Kinked(0.2),
        own.Kinked(WEIGHTS),
        own.ByPosition(1.0),
        PerSize(9.0),
        FirstFree(0.2),
        Closed(1.0),
        own.LabelledGroups(0.2),
    ],
    ids=repr,
)
def test_a_prox_on_some_rows_is_that_of_the_whole(g, rng):
    rows = np.array([5, 6, 7, 200, 201, 202, 203, 520])  # the last slot is empty
    whole, steps = np.zeros(521), np.repeat(rng.uniform(0.2, 1, 131), 4)[:521]
    whole[rows[:-1]] = 3 * rng.standard_normal(7)
    on_part = jax.jit(lambda g, rows, x, steps: on_rows(g, jnp.zeros(520), rows).prox(x, steps))
    assert_close(on_part(g, rows, whole[rows], steps[rows])[:-1], g.prox(whole[:-1], steps[:-1])[rows[:-1]], 1e-12)
