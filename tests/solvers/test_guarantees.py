"""Each deterministic method's theorem, at every step, on a random problem and on a hard one."""

import dataclasses
import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import optjax
from optjax import Composite, losses, prox, sets, solvers, theory
from optjax.solvers import steps
from tests.support.tools import cvx_minimum, regression

pytestmark = pytest.mark.usefixtures("guarantee")

# A sublinear bound takes many steps to fall below the excess at the start.
SIZE, STEPS, MANY_STEPS = 41, 120, 4000
K, MANY = np.arange(1, STEPS + 1), np.arange(1, MANY_STEPS + 1)


def scan_updates(solver, problem, x0, key=None, length=STEPS):
    def step(state, _):
        state = solver.update(problem, state)
        return state, state.x

    return jax.lax.scan(step, solver.init(problem, x0, key=key), length=length)[1]


def iterates(solver, problem, x0=None, length=STEPS):
    run = jax.jit(scan_updates, static_argnames="length")
    return np.asarray(run(solver, problem, np.zeros(SIZE) if x0 is None else x0, length=length))


@dataclasses.dataclass
class Case:
    Q: np.ndarray
    c: np.ndarray

    def __post_init__(self):
        self.f = losses.Quadratic(self.Q, self.c)
        self.mu, self.L = np.linalg.eigvalsh(self.Q)[[0, -1]]
        self.x = np.linalg.solve(self.Q, -self.c)
        self.R = np.linalg.norm(self.x)

    def value(self, xs):
        return np.sum((xs @ self.Q / 2 + self.c) * xs, axis=-1)

    def excess(self, xs):
        return self.value(xs) - self.value(self.x)

    def distances(self, xs):
        return np.linalg.norm(xs - self.x, axis=-1)

    def minimum_with(self, penalty=lambda x: 0, constraints=lambda x: []):
        x = cp.Variable(SIZE)
        return cvx_minimum(cp.quad_form(x, self.Q) / 2 + self.c @ x + penalty(x), constraints(x)), x.value


@functools.cache
def build(name):
    if name == "hard":
        f, _ = theory.worst_case_quadratic(SIZE // 2, L=2.0)
        return Case(np.asarray(f.Q.matrix), np.asarray(f.c))
    A, y = regression(60, SIZE)
    A = A * np.linspace(0.5, 2, SIZE)
    return Case(A.T @ A / 60, -A.T @ y / 60)


@pytest.fixture(params=["random", "hard"])
def case(request):
    return build(request.param)


def assert_below(values, bounds):
    assert np.all(values <= bounds + 1e-10) and np.isfinite(values).all()


def lasso_excess(case, solver):
    optimum, x = case.minimum_with(lambda x: 0.01 * cp.norm1(x))
    xs = iterates(solver, Composite(case.f, prox.L1(0.01)))
    return case.value(xs) + 0.01 * np.abs(xs).sum(1) - optimum, np.linalg.norm(x)


def test_proximal_gradient(case):
    excess, R = lasso_excess(case, solvers.ProximalGradient(1 / case.L))
    assert_below(np.diff(excess), 0)
    assert_below(excess, theory.proximal_gradient(K, L=case.L, R=R))
    for tuned, step in [(False, 1 / case.L), (True, 2 / (case.mu + case.L))]:
        distances = case.distances(iterates(solvers.ProximalGradient(step), Composite(case.f)))
        assert_below(distances, theory.proximal_gradient_distance(K, L=case.L, mu=case.mu, R=case.R, tuned=tuned))


def test_gradient_descent_on_a_nonconvex_function(rng):
    f, x0 = lambda x: jnp.sum(x**2 / 2 + 3 * jnp.sin(x) ** 2), 5 * rng.standard_normal(SIZE)  # L = 7, infimum 0
    xs = np.vstack([x0, iterates(solvers.ProximalGradient(1 / 7), Composite(f), x0)[:-1]])
    least = np.minimum.accumulate(np.sum((xs + 3 * np.sin(2 * xs)) ** 2, axis=1))
    assert_below(least, theory.nonconvex_gradient(K, L=7, excess=f(x0)))


def test_fista(case):
    excess, R = lasso_excess(case, solvers.FISTA(1 / case.L, restart=None))
    assert_below(excess, theory.fista(K, L=case.L, R=R))
    known = solvers.FISTA(1 / case.L, restart=None, strong_convexity=case.mu)
    assert_below(case.excess(iterates(known, Composite(case.f))), theory.fista(K, L=case.L, R=case.R, mu=case.mu))


def test_each_period_of_fista_halves_the_excess(case):
    period = theory.restart_period(L=case.L, mu=case.mu)
    xs = np.vstack([np.zeros(SIZE), iterates(solvers.FISTA(1 / case.L, restart=period), Composite(case.f), length=400)])
    excess = case.excess(xs[::period])
    assert len(excess) > 3
    assert_below(excess[1:], excess[:-1] / 2)


def test_the_tuned_heavy_ball_has_the_optimal_rate(case):
    rate = theory.momentum_rate(L=case.L, mu=case.mu)
    xs = iterates(solvers.HeavyBall(smoothness=case.L, strong_convexity=case.mu), Composite(case.f))
    assert_below(case.distances(xs), (1 + 2 * K) * rate**K * case.R)  # the double root costs the linear factor


def test_chebyshev(case):
    xs = iterates(solvers.Chebyshev(smoothness=case.L, strong_convexity=case.mu), Composite(case.f))
    assert_below(case.distances(xs), theory.chebyshev_distance(K, L=case.L, mu=case.mu, R=case.R))


def test_linear_coupling(case):
    excess, start = (
        case.excess(iterates(solvers.LinearCoupling(1 / case.L, restart=None), Composite(case.f))),
        case.excess(0 * case.x),
    )
    assert excess[theory.linear_coupling_steps(L=case.L, R=case.R, excess=start) - 1] <= start / 2
    assert_below(excess, theory.fista(K, L=case.L, R=case.R))


@pytest.mark.parametrize("variant", ["long", "short"])
def test_sparsa_stays_below_its_recent_worst(case, variant):
    excess = lasso_excess(case, solvers.SpaRSA(variant=variant, memory=4))[0]
    accepted = excess[np.append(True, np.diff(excess) != 0)]
    assert accepted[-1] < accepted[0] / 100
    assert_below(accepted[4:], np.lib.stride_tricks.sliding_window_view(accepted[:-1], 4).max(1))


def test_proximal_point(case):
    solver = solvers.ProximalPoint(3.0)
    assert_below(case.excess(iterates(solver, Composite(case.f))), theory.proximal_point(K, step=3.0, R=case.R))
    excess, R = lasso_excess(case, solver)
    assert_below(excess, theory.proximal_point(K, step=3.0, R=R))


def test_conjugate_gradients(case):
    energy = np.sqrt(2 * np.abs(case.excess(iterates(solvers.ConjugateGradient(), Composite(case.f)))))
    start = np.sqrt(2 * case.excess(0 * case.x))
    assert_below(energy, theory.chebyshev_distance(K, L=case.L, mu=case.mu, R=start) + 1e-7)


def test_conjugate_gradients_end_with_the_distinct_eigenvalues():
    rotation = np.linalg.qr(regression(SIZE, SIZE)[0])[0]
    case = Case(rotation * np.array([1.0, 7, 50])[np.arange(SIZE) % 3] @ rotation.T, np.ones(SIZE))
    distances = case.distances(iterates(solvers.ConjugateGradient(), Composite(case.f)))
    assert distances[1] > 1e-3 and distances[2:].max() < 1e-12
    exact = solvers.ConjugateGradient(preconditioner=np.linalg.inv(case.Q))
    assert case.distances(iterates(exact, Composite(case.f))).max() < 1e-12


@pytest.mark.parametrize("variant", ["fletcher-reeves", "polak-ribiere"])
def test_nonlinear_conjugate_gradients_are_the_textbook_recurrence(variant):
    A, y = regression(200, SIZE)
    gradient = lambda x: A.T @ (scipy.special.expit(A @ x) - (y > 0)) / 200 + 0.01 * x
    solver = solvers.ConjugateGradient(variant=variant)
    xs = iterates(solver, Composite(losses.Logistic(A, y > 0), prox.SquaredL2(0.01)))
    x = np.zeros(SIZE)
    direction = -gradient(x)
    for found in xs[:6]:
        length = scipy.optimize.brentq(lambda t, x=x, d=direction: gradient(x + t * d) @ d, 0, 1e3)
        old, x = gradient(x), x + length * direction
        new = gradient(x)
        direction = max(new @ (new - old * (variant == "polak-ribiere")) / (old @ old), 0) * direction - new
        np.testing.assert_allclose(found, x, atol=1e-6)
    assert np.abs(gradient(xs[-1])).max() < 1e-8


def test_newton_converges_quadratically():
    A, y = regression(200, SIZE)
    xs = iterates(solvers.Newton(), Composite(losses.Logistic(A, y > 0), prox.SquaredL2(0.01)))
    errors = np.linalg.norm(xs[:10] - xs[-1], axis=1)
    near = (errors[:-1] < 0.1) & (errors[:-1] > 1e-7)
    assert near.sum() >= 2 and (errors[1:] <= 2 * errors[:-1] ** 2)[near].all()


@pytest.fixture(params=["random", "hard"])
def kinked(request):
    """A sum of absolute values with optimum 0 at a known point, and a bound on its subgradients."""
    A = regression(SIZE, SIZE)[0] if request.param == "random" else np.eye(SIZE) - np.eye(SIZE, k=1)
    x = np.linspace(-1, 1, SIZE)
    return losses.Absolute(A, A @ x), x, np.linalg.norm(A, 2) / np.sqrt(SIZE)


def subgradient_values(f, solver):
    return jax.vmap(f)(iterates(solver, Composite(f, sets.Box(-1, 1)), length=MANY_STEPS))


def test_subgradient_with_polyaks_step(kinked):
    f, x, G = kinked
    values = subgradient_values(f, solvers.Subgradient(steps.Polyak(0.0)))
    assert_below(values, theory.subgradient_polyak(MANY, G=G, R=np.linalg.norm(x)))


@pytest.mark.parametrize("average", [None, "step"])
def test_subgradient_with_falling_steps(kinked, average):
    f, x, G = kinked
    values = subgradient_values(f, solvers.Subgradient(steps.InverseSqrt(2.0), average=average))
    assert_below(values, theory.subgradient(2 / np.sqrt(MANY), G=G, R=np.linalg.norm(x)))


def test_subgradient_on_a_strongly_convex_function(kinked):
    f, x, G = kinked
    strong = f + prox.Translated(prox.SquaredL2(0.05), x)
    values = subgradient_values(strong, solvers.Subgradient(steps.StronglyConvex(0.05), average="linear"))
    assert_below(values, theory.subgradient_strongly_convex(MANY, G=G + 0.05 * 2 * np.sqrt(SIZE), mu=0.05))


def test_entropic_mirror_descent_is_multiplicative_weights(case):
    weights = np.full(SIZE, 1 / SIZE)
    for x in iterates(solvers.MirrorDescent(0.3), Composite(case.f, sets.Simplex()), weights):
        weights = weights * np.exp(-0.3 * (case.Q @ weights + case.c))
        weights /= weights.sum()
        np.testing.assert_allclose(x, weights, rtol=1e-9)


@pytest.mark.parametrize(
    "solver", [solvers.FrankWolfe(steps.Harmonic()), solvers.FrankWolfe(pairwise=False), solvers.FrankWolfe()]
)
def test_frank_wolfe(case, solver):
    optimum = case.minimum_with(constraints=lambda x: [cp.norm1(x) <= 2])[0]
    problem = Composite(case.f, sets.L1Ball(2.0))
    history = optjax.solve(problem, solver=solver, tol=0, max_steps=1000, history=True).history
    assert_below(history.value - optimum, theory.frank_wolfe(MANY[:1000], L=case.L, D=4.0))
    assert_below(history.value - optimum, history.gap)


@pytest.mark.parametrize(("order", "gamma"), [("uniform", 0), ("importance", 1)])
def test_random_coordinate_descent(case, order, gamma):
    run = functools.partial(
        scan_updates, solvers.CoordinateDescent(order=order), Composite(case.f), np.zeros(SIZE), length=30
    )
    mean = case.excess(np.asarray(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 64)))).mean(0)
    constants = dict(curvatures=np.diag(case.Q), mu=case.mu, excess=case.excess(0 * case.x), gamma=gamma)
    assert_below(mean, theory.coordinate_descent(SIZE * K[:30], **constants))


def test_cyclic_coordinate_descent_is_gauss_seidel(case):
    first = np.linalg.solve(np.tril(case.Q), -case.c)
    np.testing.assert_allclose(iterates(solvers.CoordinateDescent(), Composite(case.f))[0], first, atol=1e-13)


IN_THE_SPAN = [
    solvers.ProximalGradient(1.0),
    solvers.FISTA(1.0, restart=None),
    solvers.FISTA(),
    solvers.HeavyBall(),
    solvers.Chebyshev(),
    solvers.LinearCoupling(),
    solvers.SpaRSA(),
    solvers.ConjugateGradient(),
    solvers.LBFGS(),
]


@pytest.mark.parametrize("solver", IN_THE_SPAN, ids=lambda solver: type(solver).__name__)
def test_nothing_beats_the_lower_bound(solver):
    k = SIZE // 2
    f, x = theory.worst_case_quadratic(k)
    xs = iterates(solver, Composite(f))
    assert (f(0 * x) - f(x)) / 2 > f(xs[k - 1]) - f(x) >= theory.lower_bound(k, L=1.0, R=np.linalg.norm(x))
    assert not np.triu(xs[:k], 1).any()  # each step can reach only one more entry


@pytest.mark.parametrize("solver", [solvers.AlternatingProjections(), solvers.GreedyProjections()], ids=repr)
def test_projections_never_move_away_from_a_common_point(solver, rng):
    A, common = regression(30, SIZE)[0], np.abs(rng.standard_normal(SIZE)) * (np.arange(SIZE) % 2)
    problem = optjax.Feasibility([sets.Affine(A, A @ common), sets.NonNegative(), sets.L2Ball(np.linalg.norm(common))])
    distances = np.linalg.norm(iterates(solver, problem, 5 * rng.standard_normal(SIZE)) - common, axis=1)
    assert_below(np.diff(distances), 0)
    assert distances[-1] < distances[0] / 10


@pytest.mark.thorough
@pytest.mark.parametrize("inner", [solvers.LBFGS(), solvers.Newton()], ids=lambda solver: type(solver).__name__)
def test_the_method_of_multipliers_with_another_inner_solver(case, inner):
    E, b = regression(5, SIZE)
    y = -np.linalg.solve(E @ np.linalg.solve(case.Q, E.T), b - E @ case.x)
    dual = lambda ys: (
        case.value(xs := -np.linalg.solve(case.Q, (case.c + ys @ E).T).T) + np.sum(ys * (xs @ E.T - b), -1)
    )
    solver, problem = solvers.AugmentedLagrangian(0.3, inner=inner), optjax.Constrained(case.f, eq=(E, b))
    ys = np.array([optjax.solve(problem, solver=solver, tol=0, max_steps=k).dual for k in K[:8]])
    assert_below(dual(y) - dual(ys), y @ y / (2 * 0.3 * K[:8]))
    assert dual(y) - dual(ys[-1]) < 1e-6 * (dual(y) - dual(0 * y))
