"""Columns that nearly cancel are not dependent. The reference is a fit to an orthonormal basis of them."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import optjax
from optjax import linops, losses, models, prox, sets, solvers
from optjax.optimality.soft.claim import Claim
from optjax.optimality.soft.refutation import Search
from tests.support.tools import assert_close, mostly_thorough, quietly
from tests.support.twins import EPS, assert_no_false_claim, near_twins, stored, twin_draw

pytestmark = pytest.mark.usefixtures("float32")


def ridge(A, y, **options):
    return models.ridge(A, y, 0.0, **options)


def logistic(A, y):
    return models.logistic_regression(A, y > 0)


def least_squares(A, y):
    """The optimum, with an intercept."""
    basis = np.linalg.qr(np.asarray(A, float) - np.mean(np.asarray(A, float), axis=0))[0]
    centred = y - y.mean()
    return np.mean((centred - basis @ (centred @ basis)) ** 2) / 2


def excess(A, y, x):
    coef, intercept = (np.asarray(part, float) for part in x)
    return np.mean((np.asarray(A, float) @ coef + intercept - y) ** 2) / 2 / least_squares(A, y) - 1


def trend(first, last):
    year = np.resize(np.arange(first, last, dtype=float), 40)
    return np.column_stack([year, year**2]), 20 * ((year - year.mean()) / (last - first)) ** 2 + np.cos(np.arange(40))


def clock(tick):
    count = np.arange(40.0)
    return np.column_stack([1.7e9 + tick * (count // 4), np.sin(count)]), count / 4 + np.cos(count)


OFFSETS = {
    "20 years": trend(2000, 2020),
    "5 years": trend(2016, 2021),
    "40 years": trend(1980, 2020),
    "minutes": clock(128),
    "hours": clock(4096),
}
FORMS = np.asarray, np.float32, jnp.asarray


@pytest.mark.parametrize("name", OFFSETS)
def test_a_model_solves_columns_that_an_offset_makes_alike(name):
    A, y = OFFSETS[name]
    for form in FORMS:
        model = ridge(form(A), y)
        solution = optjax.solve(model)
        assert solution.converged and excess(A, y, solution.x) < 1e-4
        assert_close(np.mean((model.predict(solution, A) - y) ** 2) / 2, least_squares(A, y), 1e-3)


@pytest.mark.thorough
def test_so_does_a_sparse_one_and_a_classifier():
    A, y = OFFSETS["20 years"]
    assert excess(A, y, optjax.solve(models.lasso(scipy.sparse.csr_array(A), y, 1e-9)).x) < 1e-4
    value = lambda A: optjax.solve(models.logistic_regression(A, y > np.median(y))).value
    assert_close(value(A), value(np.column_stack([A[:, 0] - 2010, (A[:, 0] - 2010) ** 2])), 2e-4)


def test_traced_ones_fail_openly_and_an_eager_loss_comes_near():
    fit = jax.jit(lambda A, y: optjax.solve(ridge(A, y)))
    for A, y in OFFSETS.values():
        traced = fit(A, y)
        assert excess(A, y, traced.x) * least_squares(A, y) <= traced.gap
        assert not traced.converged or excess(A, y, traced.x) < 1e-4
    with quietly():
        A, y = OFFSETS["20 years"]
        assert excess(A, y, optjax.minimize(losses.LeastSquares(A, y, intercept=True)).x) < 1e-2


def clock_among(rng, width, tick):
    """Timestamps that float32 holds exactly among other columns, the same with the clock set to 0, and targets."""
    reset = rng.standard_normal((3 * width + 100, width)).astype("f")
    reset[:, 5] = rng.integers(0, 20, len(reset))
    A = reset.copy()
    A[:, 5] = 1.7e9 + tick * reset[:, 5]
    return A, reset, reset[:, 0] + reset[:, 5] / 6 - 1.5 + rng.standard_normal(len(A))


def packed(A):
    return linops.Sparse(scipy.sparse.csr_array(A.astype(float)))


CLOCKED = {
    "wide logistic": (70, jnp.asarray, logistic),
    "wide ridge": (520, jnp.asarray, lambda A, y: models.ridge(A, y, 1e-6)),
    "sparse lasso": (10, BCOO.fromdense, lambda A, y: models.lasso(A, y, 1e-6)),
    "packed logistic": (40, packed, logistic),
}


@pytest.mark.parametrize("name", mostly_thorough(CLOCKED, "wide logistic"))
def test_an_offset_is_found_in_wide_and_sparse_data(name, rng):
    width, form, model = CLOCKED[name]
    fit = jax.jit(lambda A, y: optjax.solve(model(A, y)))
    for tick in 128, 1024:
        A, reset, y = clock_among(rng, width, tick)
        solution, best = fit(form(A), y), fit(form(reset), y)
        assert best.converged and solution.value - best.value <= solution.gap + 1e-4 * best.value
        assert not solution.converged or solution.value < 1.002 * best.value


@pytest.mark.thorough
def test_and_in_an_eager_call_on_a_wide_loss(rng):
    A, _, y = clock_among(rng, 600, 128)
    penalty = models.lasso(A, y, 0.2).g  # it leaves the intercept free
    fit = lambda A: optjax.minimize(losses.LeastSquares(jnp.asarray(A), y, intercept=True), None, penalty)
    with quietly():
        solution, best = fit(A), fit(A - 1.7e9 * np.eye(600, dtype="f")[5])
    assert best.converged and (not solution.converged or solution.value < 1.002 * best.value)


FITS = {
    "least squares": lambda A, y: optjax.solve(ridge(A, y)),
    "within bounds": lambda A, y: optjax.minimize(losses.LeastSquares(A, y), None, sets.Box(-1e9, 1e9)),
    "a program": lambda A, y: optjax.solve(optjax.Constrained(losses.LeastSquares(A, y), ineq=(np.eye(4), [1e9] * 4))),
    "logistic": lambda A, y: optjax.solve(logistic(A, y)),
    "two outputs": lambda A, y: optjax.minimize(
        losses.LeastSquares(A, jnp.stack([y, A[:, 0]], 1)), solver=solvers.FISTA()
    ),
}


@pytest.mark.parametrize("name", mostly_thorough(FITS, "least squares", "logistic"))
def test_no_solver_takes_nearly_dependent_columns_for_dependent_ones(name, rng):
    fit = jax.jit(FITS[name])
    for roundings in 0, 0, 0, 5, 10, 30, 300, 1e6:
        A, basis = near_twins(rng, roundings)
        y = basis @ [1, -1, 0.5, 0.5 * bool(roundings)] + rng.standard_normal(200)
        solution, best = fit(A, y), fit(basis, y).value
        assert solution.converged or 0 < roundings < 1e6
        if roundings:
            assert solution.value - best <= solution.gap + 1e-4 * best
            assert not solution.converged or solution.value < 1.002 * best  # which the value's own rounding can reach


class Products(linops.LinearOperator):
    """A matrix that is known only by its products, which lose digits to the `offset`."""

    matrix: jax.Array
    offset: float = 0.0
    shape = property(lambda self: self.matrix.shape)

    def apply(self, x):
        return (self.matrix + self.offset) @ x - self.offset * jnp.sum(x)


def halves(A, y):
    return [losses.LeastSquares(*half) for half in zip(jnp.split(A, 2), jnp.split(y, 2), strict=True)]


def partly_positive(A, y):
    return optjax.Composite(losses.Huber(A, y), sets.Box(np.where(np.arange(A.shape[1]) < 4, -np.inf, 0), np.inf))


LARGE = {
    "sparse logistic": ((300, 10), stored, logistic),
    "sparse ridge": ((300, 10), stored, ridge),
    "complex": ((300, 6), jnp.asarray, lambda A, y: optjax.Composite(losses.LeastSquares(1j * A, (1 + 1j) * y))),
    "two losses": ((300, 6), jnp.asarray, lambda A, y: optjax.Composite(operator.add(*halves(A, y)))),
    "consensus": ((300, 6), jnp.asarray, lambda A, y: optjax.Consensus(halves(A, y))),
    "matrix-free": ((300, 10), lambda A: Products(jnp.asarray(A)), logistic),
    "wide logistic": ((700, 100), jnp.asarray, logistic),
    "tall logistic": ((1500, 100), jnp.asarray, logistic),
    "wide ridge": ((1500, 600), jnp.asarray, ridge),
    "wide with bounds": ((400, 170), jnp.asarray, partly_positive),
}


@pytest.mark.parametrize("name", mostly_thorough(LARGE, "sparse logistic"))
def test_nor_in_data_of_any_size_or_form(name, rng):
    shape, form, model = LARGE[name]
    compiled = jax.jit(lambda A, y: optjax.solve(model(A, y)))
    draw = functools.partial(twin_draw, rng, shape=shape)
    assert_no_false_claim(lambda A, y: compiled(form(A), y), map(draw, (5, 5, 10, 20)))
    A, _, y = draw(0)
    assert compiled(form(A), y + 1).converged


@pytest.mark.thorough
def test_nor_among_many_that_bounds_hold(rng):
    floors = np.where(np.arange(100) < 4, -np.inf, 0)
    fit = jax.jit(lambda A, y: optjax.minimize(losses.LeastSquares(A, y), None, sets.Box(floors)))
    draws = [twin_draw(rng, roundings, (1000, 100)) for roundings in (5, 10, 20)]
    assert_no_false_claim(fit, [(A, apart, y - 0.3 * A[:, 4:].sum(1)) for A, apart, y in draws])


@pytest.mark.thorough
def test_nor_in_the_first_try_of_an_eager_call(rng):
    A, basis = near_twins(rng, 5, (300, 10))
    y = basis[:, 3] + rng.standard_normal(300)
    with quietly():
        solution, best = (optjax.solve(ridge(packed(data), y), max_steps=5) for data in (A, basis))
    assert best.converged and (not solution.converged or solution.value < 1.001 * best.value)


@pytest.mark.thorough
@pytest.mark.parametrize("form", [jnp.asarray, stored])
def test_nor_where_kinks_stand_in_the_way_of_a_small_fall(form, rng):
    compiled = jax.jit(lambda A, y: optjax.minimize(losses.Absolute(A, y)))
    pairs = [near_twins(rng, roundings, (60, 12)) for roundings in (5, 20, 60, 300)]
    draws = [(A, basis.astype("f"), A[:, 0] + rng.standard_normal(60)) for A, basis in pairs]
    assert_no_false_claim(lambda A, y: compiled(form(A), y), draws)


@pytest.mark.thorough
def test_but_a_decade_of_years_is_no_obstacle_under_kinks(rng):
    A = np.column_stack([rng.integers(2010, 2022, 200), rng.standard_normal((200, 3))])
    labels = (A[:, 0] - 2015) / 12 + A[:, 1] + rng.standard_normal(200) > 0
    fit = jax.jit(lambda A: optjax.solve(models.svm(A, labels, 1e-2)))
    solution, best = fit(A), fit(A - [2010, 0, 0, 0])
    assert solution.converged and solution.value < 1.0002 * best.value


def test_nor_where_few_rows_show_them_or_other_rows_have_no_weight(rng):
    compiled = jax.jit(lambda A, y, weights: optjax.solve(ridge(A, y, sample_weight=weights)))
    twins, basis = near_twins(rng, 5, (40, 4))
    y = np.concatenate([10 * basis[:, 3], rng.standard_normal(20_000)])
    for others, weight in (np.zeros((20_000, 4)), 1.0), (rng.standard_normal((20_000, 4)), 0.0):
        A, apart = (np.concatenate([top, others]).astype("f") for top in (twins, basis))
        weights = np.concatenate([np.ones(40), np.full(20_000, weight)])
        noisy = y + rng.standard_normal(len(y))
        assert_no_false_claim(functools.partial(compiled, weights=weights), [(A, apart, noisy)])


@pytest.mark.thorough
def test_large_coefficients_do_not_excuse_a_fall(rng):
    """Radial features have singular values of every size, down to rounding."""
    compiled = jax.jit(lambda A, y: optjax.solve(ridge(A, y)))
    converged = []
    for width in 0.05, 0.01, 0.001:
        t = (np.arange(1500) + rng.random(1500)) / 1500
        A = np.exp(-(((t[:, None] - np.linspace(0, 1, 600)) / width) ** 2)).astype("f")
        y = np.sin(40 * t) + 0.1 * rng.standard_normal(1500)
        design = np.column_stack([A, np.ones(1500)])
        left, values, _ = np.linalg.svd(design / np.linalg.norm(design, axis=0), full_matrices=False)
        basis = left[:, values > 30 * EPS]
        solution, best = compiled(A, y), np.mean((y - basis @ (y @ basis)) ** 2) / 2
        assert not solution.converged or solution.value < 1.0005 * best
        converged.append(bool(solution.converged))
    assert converged[-1]


def dependent(rng, kind):
    """Columns that would cancel but for the float32 arithmetic that made them."""
    A = rng.standard_normal((30, 12)).astype("f")
    if kind == "units":
        A[:, -3:] = A[:, :3] * np.float32(2.54)
    if kind == "shares":
        A[:, :6] = abs(A[:, :6]) / abs(A[:, :6]).sum(1, keepdims=True)
    if kind == "categories":
        A[:, :4] = np.eye(4)[rng.integers(0, 4, 30)]
    return A[:, :6] @ A[:6] if kind == "low rank" else A


@pytest.mark.parametrize("form", [jnp.asarray, stored, lambda A: Products(jnp.asarray(A), 10.0)])
def test_dependent_columns_refute_no_answer(form, rng):
    @jax.jit
    def is_refuted(A, y, x):
        problem = optjax.Composite(losses.LeastSquares(A, y, intercept=True)).analysed(x)
        return Search.of(problem, Claim(None, x, None, problem.value(x), jnp.float32(1e-4)), is_near=True).refutes()

    for kind in ["units", "shares", "categories", "low rank"] * 40:
        A, y = dependent(rng, kind), rng.standard_normal(30)
        *coef, intercept = np.linalg.lstsq(np.column_stack([A, np.ones(30)]), y, rcond=1e-5)[0]
        assert not is_refuted(form(A), y, (jnp.array(coef), jnp.array(intercept))), kind


def test_a_soft_direction_that_a_penalty_resists_or_a_perfect_fit_leaves_alone_is_no_obstacle(rng):
    A, basis = near_twins(rng, 10)
    fit = jax.jit(lambda y, lam: optjax.minimize(losses.LeastSquares(A, y), None, prox.SquaredL2(lam)))
    assert fit(basis.sum(1), 1e-3).converged and fit(A.sum(1), 0.0).converged


@pytest.mark.parametrize(("width", "form"), [(5, np.asarray), (70, np.asarray), (5, packed)])
def test_a_loss_made_in_float64_can_be_searched_in_float32(width, form, rng):
    with jax.enable_x64(True):
        f = losses.Hinge(form(rng.standard_normal((100, width))), np.arange(100) % 2)
    fit = lambda f: optjax.minimize(f, None, prox.L1(0.1), solver=solvers.Subgradient())
    assert jax.eval_shape(fit, f).x.dtype == np.float32


WIDER = {"dense": (4, jnp.asarray), "wide": (70, jnp.asarray), "sparse": (10, stored)}


@pytest.mark.parametrize("name", mostly_thorough(WIDER, "dense"))
def test_float64_data_are_searched_in_the_precision_of_a_float32_start(name, rng):
    width, form = WIDER[name]
    with jax.enable_x64(True):
        compiled = jax.jit(lambda A, y: optjax.minimize(losses.Huber(A, y), np.zeros(width, "f")))
        draws = [twin_draw(rng, roundings, (300, width)) for roundings in (5, 10, 20)]
        assert_no_false_claim(lambda A, y: compiled(form(A.astype(float)), y), draws)


@pytest.mark.thorough
def test_the_rounding_of_a_long_sum_does_not_make_dependent_columns_real(rng):
    fit = jax.jit(lambda A, y: optjax.solve(ridge(A, y)))
    for _ in range(8):
        A = rng.standard_normal((1300, 500)).astype("f")
        A[:, -3:] = A[:, :3] * np.float32(2.54)
        assert fit(A, A[:, 0] + rng.standard_normal(1300)).converged
