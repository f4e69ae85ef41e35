"""Quadratic and linear programs by the interior-point method, against CVXPY, SciPy and finite differences."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
import scipy.optimize
import scipy.sparse

import optjax
from optjax import Composite, Constrained, Status, losses, models, prox, sets, solvers
from optjax.linalg.programs.scaling import Evaluation, Scaled
from optjax.optimality.program.certificate import assess
from tests.support.tools import assert_close, assert_derivatives, assert_solved, cvx_minimum, mostly_thorough, promise

SIZE, EQUATIONS, ROWS = 8, 3, 12


def drawn(seed, rank=SIZE):
    """Feasible and bounded: Q, c, lower, upper, A, b, G and h."""
    rng = np.random.default_rng(seed)
    root, inside = rng.normal(size=(SIZE, rank)), rng.uniform(-1, 1, SIZE)
    A, G = rng.normal(size=(EQUATIONS, SIZE)), rng.normal(size=(ROWS, SIZE))
    # An optimum that cancels to about 0 would be beyond float32.
    c = 3 * rng.normal(size=SIZE) - 6 * inside
    costs = dict(Q=root @ root.T, c=c, lower=np.full(SIZE, -2.0), upper=np.full(SIZE, 2.0))
    return costs | dict(A=A, b=A @ inside, G=G, h=G @ inside + rng.random(ROWS))


def program(Q, c, lower, upper, A, b, G, h):
    return models.quadratic_program(Q, c, lower=lower, upper=upper, eq=(A, b), ineq=(G, h))


def reference(Q, c, lower, upper, A, b, G, h):
    x, finite = cp.Variable(len(c)), lambda limits: np.flatnonzero(abs(limits) < 1e9)
    rows = [A @ x == b, (G @ x - np.nan_to_num(h, posinf=0))[finite(h)] <= 0]
    bounds = [x[finite(lower)] >= lower[finite(lower)], x[finite(upper)] <= upper[finite(upper)]]
    optimum = cvx_minimum(cp.quad_form(x, cp.psd_wrap(Q)) / 2 + c @ x, rows + [b for b in bounds if b.size])
    return optimum, x.value, (rows[0].dual_value, rows[1].dual_value)


@functools.cache
def traced_solve():
    """Traced, so that float32 has no float64 to fall back on."""
    return jax.jit(lambda data, state=None: optjax.solve(program(**data), state=state))


def changed(data, name, index, value):
    array = data[name].copy()
    array[index] = value
    return data | {name: array}


def redundant(data):
    data = changed(changed(data, "A", 2, data["A"][0] - data["A"][1]), "b", 2, data["b"][0] - data["b"][1])
    return changed(changed(data, "G", slice(6), data["G"][6:]), "h", slice(6), data["h"][6:])


def fixed(data):
    value = reference(**data)[1][:2]
    return changed(changed(data, "lower", slice(2), value), "upper", slice(2), value)


KINDS = {
    "definite": drawn,
    "singular": lambda seed: drawn(seed, 2),
    "linear": lambda seed: drawn(seed, 0),
    "redundant": lambda seed: redundant(drawn(seed, 2)),
    "fixed": lambda seed: fixed(drawn(seed)),
    "infinite": lambda seed: changed(changed(drawn(seed), "h", slice(5), np.inf), "lower", slice(5), -np.inf),
    "far": lambda seed: changed(changed(drawn(seed), "h", slice(5), 1e20), "upper", slice(8), 1e12),
}


def in_units(data, rng, spread):
    unit, of_A, of_G = (2.0 ** rng.integers(-spread, spread + 1, size) for size in (SIZE, EQUATIONS, ROWS))
    Q, c, lower, upper, A, b, G, h = data.values()
    scaled = unit[:, None] * Q * unit, unit * c, lower / unit, upper / unit
    scaled += of_A[:, None] * A * unit, of_A * b, of_G[:, None] * G * unit, of_G * h
    return dict(zip(data, scaled, strict=True)), unit


@pytest.mark.parametrize("kind", KINDS)
def test_drawn_programs_in_any_units(kind, dtype, rng):
    for seed in range(8):
        data = KINDS[kind](seed)
        scaled, unit = in_units(data, rng, 12 * (seed % 2))
        solution = traced_solve()(scaled)
        assert solution.method == "InteriorPoint" and solution.steps <= 25 and np.isfinite(solution.gap)
        assert_solved(solution, reference(**data)[0], dtype)
        x = unit * np.asarray(solution.x, float)
        assert (x >= data["lower"].astype(dtype)).all() and (x <= data["upper"].astype(dtype)).all()
        assert (abs(data["A"] @ x - data["b"]) <= promise(dtype) * abs(data["A"]) @ abs(x)).all()
        assert (data["G"] @ x - data["h"] <= promise(dtype) * abs(data["G"]) @ abs(x)).all()


def test_the_solution_and_its_multipliers_are_exact(dtype):
    solution, (_, x, dual) = traced_solve()(drawn(0)), reference(**drawn(0))
    assert_close((solution.x, solution.dual), (x, dual), 1e-4 if dtype == np.float32 else 1e-8)
    assert ((solution.dual[1] == 0) == (dual[1] < 1e-7)).all()


@pytest.mark.thorough
def test_the_face_is_found_among_nearly_dependent_columns(rng):
    A = np.exp(-np.linspace(0, 1, 60)[:, None] * np.geomspace(0.1, 100, 20))
    for y in A[:, [4, 10, 16]] @ [1, 2, 1] + 1e-2 * rng.normal(size=(6, 60)):
        solution = optjax.solve(models.quadratic_program(A.T @ A, -y @ A, lower=0))
        assert_close(solution.x, scipy.optimize.nnls(A, y)[0], 1e-6)


def test_a_row_whose_terms_are_small_is_not_excused(float32):
    problem = models.linear_program(np.zeros(3), lower=0, eq=([[1.0, 1, 1], [0, 1, -2]], [1.0, 0]))

    @jax.jit
    def residual(x):
        scaled, y = Scaled.of(problem.analysis.program), jnp.zeros(2)
        x /= scaled.units.columns
        return assess(scaled, x, y, Evaluation.at(scaled, x, y, scaled.K.times(x)), 1e-4, False)[0]

    assert residual(jnp.array([1, 2e-8, 1e-8])) < 1e-4 < residual(jnp.array([1, 1e-8, 1e-8]))


def infeasible(data):
    return changed(changed(data, "G", 0, -data["G"][1] - data["G"][2]), "h", 0, -data["h"][1] - data["h"][2] - 0.1)


def contradictory(data):
    return changed(redundant(data), "b", 2, data["b"][0] - data["b"][1] + 0.1)


def unbounded(data):
    data = changed(changed(changed(data, "Q", 0, 0), "Q", (..., 0), 0), "A", (..., 0), 0)
    return changed(changed(changed(data, "G", (..., 0), -abs(data["G"][:, 0]) - 5), "c", 0, -1), "upper", 0, np.inf)


def unbounded_obliquely(seed, rank):
    """Along a ray that is no axis, so that rounding leaves Q some curvature there and the rows some slope."""
    data, ray = drawn(seed, rank), np.linalg.qr(drawn(seed + 1)["Q"])[0][0]
    across, free = np.eye(SIZE) - np.outer(ray, ray), np.full(SIZE, np.inf)
    G = data["G"] @ across - np.outer(np.arange(ROWS) % 3, ray)
    rows = dict(A=data["A"] @ across, b=data["A"] @ across @ data["c"] / 9, G=G, h=G @ data["c"] / 9 + 1)
    return data | rows | dict(Q=across @ data["Q"] @ across, c=across @ data["c"] - 3 * ray, lower=-free, upper=free)


def test_a_ray_through_a_dense_singular_matrix_is_found(dtype):
    for seed in range(12):
        assert traced_solve()(unbounded_obliquely(seed, 3)).status == Status.DIVERGED


def test_a_tol_out_of_reach_ends_soon_with_the_right_answer(float32):
    solve = jax.jit(lambda data: optjax.solve(program(**data), tol=1e-15))
    for data in (drawn(seed, rank) for seed in range(4) for rank in (0, SIZE)):
        assert (solution := solve(data)).status == Status.STALLED and solution.steps <= 50
        np.testing.assert_allclose(solution.value, reference(**data)[0], rtol=1e-5)


@pytest.mark.parametrize("has_equations", mostly_thorough([True, False], True))
def test_statuses_without_inequalities(has_equations, dtype):
    solve = jax.jit(
        lambda Q, c, A, b: optjax.solve(models.quadratic_program(Q, c, eq=(A, b) if has_equations else None))
    )
    status = lambda data: solve(*(data[name] for name in "QcAb")).status
    for seed in range(6):
        singular = drawn(seed, 2)
        assert status(singular) == Status.DIVERGED
        assert status(singular | {"c": singular["Q"] @ singular["c"]}) == Status.CONVERGED
        assert not has_equations or status(contradictory(drawn(seed))) == Status.INFEASIBLE


def test_one_bad_lane_spoils_no_other(dtype):
    spoilers = infeasible, contradictory, lambda data: changed(data, "h", 0, -np.inf), unbounded
    spoilers += lambda data: changed(data, "G", (3, 3), np.nan), dict
    statuses = *[Status.INFEASIBLE] * 3, Status.DIVERGED, Status.NON_FINITE, Status.CONVERGED
    lanes = [spoil(drawn(seed, rank)) for seed in range(4) for rank in (0, 3, SIZE) for spoil in spoilers]
    found = jax.jit(jax.vmap(lambda data: optjax.solve(program(**data))))(jax.tree.map(lambda *a: np.stack(a), *lanes))
    np.testing.assert_array_equal(found.status.code, [int(status) for status in statuses] * 12)
    expected = [reference(**data)[0] for data in lanes[5::6]]
    np.testing.assert_allclose(found.value[5::6], expected, rtol=promise(dtype))


@pytest.mark.parametrize("name", ["c", "b", "h"])
def test_a_state_is_a_warm_start_on_other_data(name, float32):
    data = drawn(0)
    first = traced_solve()(data)
    assert traced_solve()(data, first.state).steps == 0
    near, far = data | {name: data[name] + 1e-3}, drawn(1, 0)
    warm = traced_solve()(near, first.state)
    assert warm.steps == 1
    assert_solved(warm, reference(**near)[0], "float32")
    assert_solved(traced_solve()(far, first.state), reference(**far)[0], "float32")


@pytest.mark.thorough
def test_a_loop_of_ones_own_may_change_the_problem():
    solver = solvers.InteriorPoint()
    state, update = solver.init(program(**drawn(0))), jax.jit(lambda data, state: solver.update(program(**data), state))
    for seed in (0, 1):
        for _ in range(60):
            state = update(drawn(seed), state)
        assert_close(state.x, reference(**drawn(seed))[1], 1e-7)


@pytest.mark.parametrize("by_rows", mostly_thorough([False, True], False))
def test_transport_in_float32(by_rows, float32, rng):
    sources, sinks = 8, 12
    A, G = np.kron(np.ones(sources), np.eye(sinks)), np.kron(np.eye(sources), np.ones(sinks))
    G, lower = (np.vstack([G, -np.eye(sources * sinks)]), None) if by_rows else (G, 0)
    solve = jax.jit(lambda c, b, h: optjax.solve(models.linear_program(c, lower=lower, eq=(A, b), ineq=(G, h))))
    for _ in range(10):
        c, supply = rng.uniform(1, 20, sources * sinks), rng.uniform(1e4, 5e4, sources)
        demand, h = 0.8 * supply.sum() * rng.dirichlet(np.ones(sinks)), np.pad(supply, (0, len(G) - sources))
        assert_solved(solve(c, demand, h), scipy.optimize.linprog(c, G, h, A, demand).fun, "float32")


DATA = drawn(2)
Q, C, _, _, A, B, G, H = DATA.values()
NO_ROWS = np.zeros((0, SIZE)), np.zeros(0)
LOOSE = np.where(np.arange(ROWS) % 2, np.inf, H)
quadratic = lambda x: cp.quad_form(x, Q) / 2 + C @ x
FORMS = {
    "polyhedron": (
        lambda: Composite(losses.Quadratic(Q, C), sets.Polyhedron(G, LOOSE, A, B)),
        lambda x: (quadratic(x), [A @ x == B, G[::2] @ x <= H[::2]]),
    ),
    "no equations": (
        lambda: models.quadratic_program(Q, C, eq=NO_ROWS, ineq=(G, H)),
        lambda x: (quadratic(x), [G @ x <= H]),
    ),
    "no rows at all": (lambda: models.quadratic_program(Q, C, eq=NO_ROWS, ineq=NO_ROWS), lambda x: (quadratic(x), [])),
    "bounds alone": (lambda: models.quadratic_program(Q, C, lower=0), lambda x: (quadratic(x), [x >= 0])),
    "squares on a simplex": (
        lambda: Constrained(losses.LeastSquares(G, H) + prox.SquaredL2(0.1), sets.Simplex(), ineq=(A, abs(B) / 9)),
        lambda x: (cp.sum_squares(G @ x - H) / 24 + cp.sum_squares(x) / 20, [x >= 0, sum(x) == 1, A @ x <= abs(B) / 9]),
    ),
    "a sum of sets": (
        lambda: Composite(losses.Quadratic(Q, C), sets.Halfspace(1, -1) + prox.Composed(sets.Box(-1, 2), G)),
        lambda x: (quadratic(x), [sum(x) <= -1, G @ x >= -1, G @ x <= 2]),
    ),
}


@pytest.mark.parametrize("name", mostly_thorough(list(FORMS), "polyhedron", "no equations"))
def test_it_is_the_default_however_the_program_is_written(name, float32):
    problem, x = FORMS[name][0](), cp.Variable(SIZE)
    solution = optjax.solve(problem)
    assert solution.method == "InteriorPoint"
    assert_solved(solution, cvx_minimum(*FORMS[name][1](x)), "float32")
    assert np.isfinite(problem.value(solution.x))
    if name == "no equations":
        assert [part.shape for part in solution.dual] == [(0,), (ROWS,)]


@pytest.mark.thorough
def test_a_checkpoint_of_a_program_with_no_rows_resumes(tmp_path, float32):
    solution = optjax.solve(problem := models.quadratic_program(Q, C, lower=0))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "solution", solution)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "solution", solution)
    resumed = optjax.solve(problem, state=restored.state)
    assert resumed.converged and resumed.steps == 0 and (resumed.x == solution.x).all()


@pytest.mark.thorough
def test_a_saddle_of_a_quadratic_on_a_polyhedron_is_no_answer():
    square = sets.Polyhedron(np.vstack([np.eye(2), -np.eye(2)]), np.ones(4))
    problem, start = optjax.Composite(losses.Quadratic(np.diag([1.0, -1.0])), square), jnp.array([0.5, 0.1])
    with pytest.warns(optjax.ConvergenceWarning, match="InteriorPoint did not converge"):
        optjax.solve(problem, start)
    solution = optjax.solve(problem, start, solver=solvers.FISTA())
    assert solution.converged and solution.gap == np.inf
    assert_close(abs(solution.x), [0, 1], 1e-5)


def control(horizon, start):
    """Steering a chain of four masses with two bounded inputs, over states and inputs together."""
    F, eye = np.eye(4) + 0.2 * np.eye(4, k=1), scipy.sparse.eye_array
    shift = eye(4 * horizon) - scipy.sparse.kron(eye(horizon, k=-1), F)
    A = scipy.sparse.hstack([shift, -scipy.sparse.kron(eye(horizon), np.eye(4)[:, 1::2])], format="csr")
    upper, b = np.repeat([np.inf, 0.3], [4 * horizon, 2 * horizon]), jnp.pad(F @ start, (0, 4 * horizon - 4))
    G = eye(horizon, 6 * horizon, format="csr") - eye(horizon, 6 * horizon, k=5)
    Q = eye(6 * horizon) + 0.3 * (eye(6 * horizon, k=4) + eye(6 * horizon, k=-4))
    return dict(Q=Q, c=np.zeros(6 * horizon), lower=-upper, upper=upper, A=A, b=b, G=G, h=np.full(horizon, 2.5))


@pytest.mark.thorough
def test_a_sparse_program_is_factorised_sparsely_also_inside_jit(dtype):
    start = np.array([2.0, -1, 1, 0.5])

    def solve(start):
        problem = program(**control(60, start))
        assert problem.analysis.program.layout().method.plan.core < 360 / 2
        return (solution := optjax.solve(problem)).x[:8].sum(), solution

    slope, solution = jax.jit(jax.grad(solve, has_aux=True))(start)
    with jax.enable_x64(True):
        outside = lambda start: reference(
            **{k: v if k in "QAG" else np.asarray(v) for k, v in control(60, start).items()}
        )
        optimum, step = outside(start)[0], 1e-4 * np.eye(4)[1]
        expected = (outside(start + step)[1] - outside(start - step)[1])[:8].sum() / 2e-4
    assert_solved(solution, optimum, dtype)
    assert_close(slope[1], expected, 1e-3)


def tangled(shift=0.0, size=400):
    """Rows that tie random entries together, so that a factor would fill in."""
    rng = np.random.default_rng(0)
    rows = lambda count: scipy.sparse.random_array((count, size), density=5 / size, rng=rng, format="csr")
    root, A, G, inside = rows(size), rows(size // 4), rows(size // 2), rng.uniform(-1, 1, size)
    costs = dict(Q=root.T @ root + 0.1 * scipy.sparse.eye_array(size), c=rng.normal(size=size) + shift * inside)
    return costs | dict(lower=-np.ones(size), upper=np.ones(size), A=A, b=A @ inside, G=G, h=G @ inside + 0.1)


@pytest.mark.thorough
def test_a_program_too_large_to_factorise_is_polished_and_warm_starts(monkeypatch, dtype):
    monkeypatch.setattr("optjax.optimality.program.form._LARGEST_SIDE", 50)
    solve = jax.jit(lambda shift, state=None: optjax.solve(program(**tangled(shift)), state=state))
    solution, (optimum, x, _) = solve(0.0), reference(**tangled())
    assert solution.method == "RestartedPDHG"
    assert_solved(solution, optimum, dtype)
    assert_close(solution.x, x, promise(dtype) / 10)
    warm = solve(1e-4, solution.state)
    assert_solved(warm, reference(**tangled(1e-4))[0], dtype)
    assert warm.steps <= solution.steps / 2


@pytest.mark.thorough
def test_first_order_steps_solve_and_refute_drawn_programs(dtype):
    solve = jax.jit(lambda data: optjax.solve(program(**data), solver=solvers.RestartedPDHG()))
    for seed in range(4):
        for make in KINDS.values():
            assert_solved(solve(make(seed)), reference(**make(seed))[0], dtype)
        assert solve(infeasible(drawn(seed))).status == Status.INFEASIBLE
        assert solve(unbounded(drawn(seed))).status == Status.DIVERGED


@pytest.mark.parametrize("rank", [SIZE, 0])
@pytest.mark.thorough
def test_derivatives_in_all_of_the_data(rank):
    def layer(data):
        root = data["Q"]
        solution = optjax.solve(program(**data | {"Q": root @ root.T * (rank > 0), "c": 5 * data["c"]}))
        return solution.x, solution.dual, solution.value

    assert_derivatives(layer, drawn(3) | {"Q": G[:SIZE] / 2, "upper": np.full(SIZE, 0.9)}, tol=1e-6)


@pytest.mark.thorough
def test_second_derivatives():
    moved = lambda t: DATA | {"Q": Q + t * np.eye(SIZE), "G": G * (1 + t * np.arange(SIZE) / 9)}
    assert_derivatives(jax.grad(lambda t: optjax.solve(program(**moved(t))).x @ C), 0.1, tol=1e-5)


@pytest.mark.thorough
def test_derivatives_at_a_degenerate_vertex(dtype):
    """Five faces meet at the apex, one of them given twice. The faces move together, so the vertex follows."""
    faces = np.array([[1.0, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1], [0, -1, 1]])

    def vertex(apex, c, G, nudge):
        return optjax.solve(models.linear_program(c, ineq=(G, G @ apex + nudge))).x

    at = jnp.array([1.0, 2, 3]), jnp.array([0.1, 0.2, -1]), jnp.asarray(faces), jnp.zeros(5)
    both = jax.jit(lambda *at: [mode(vertex, range(4))(*at) for mode in (jax.jacfwd, jax.jacrev)])(*at)
    for of_apex, of_c, of_G, of_nudge in both:
        assert_close(of_apex, np.eye(3), 1e-4)
        assert max(abs(of_c).max(), abs(of_G).max()) < 1e-3
        assert abs(of_nudge).max() < 1  # moving one face alone splits the vertex, and has no derivative
        assert_close(of_nudge @ faces, np.eye(3), 1e-3)


@pytest.mark.thorough
def test_a_tie_in_the_costs_leaves_the_derivatives_finite(dtype):
    split = lambda c, total: optjax.solve(models.linear_program(c, lower=0, eq=(np.ones((1, 3)), total))).x
    of_c, of_total = jax.jit(jax.jacrev(split, (0, 1)))(jnp.array([1.0, 1, 2]), jnp.ones(1))
    assert np.isfinite(of_c).all()
    assert_close(of_total.sum(), 1, 1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("as_rows", mostly_thorough([False, True], False))
def test_the_relaxed_derivative_is_that_of_the_central_path(as_rows, dtype):
    smoothing, cost = 0.05, np.array([0.3, 0.1, 0.5])

    def central(c):
        level = scipy.optimize.brentq(lambda y: np.sum(smoothing / (c + y)) - 1, 1e-9 - c.min(), 10, xtol=1e-15)
        return smoothing / (c + level)

    def choice(c):
        total, signs = (np.ones((1, 3)), [1.0]), (-np.eye(3), np.zeros(3))
        problem = (
            Constrained(prox.Linear(c), eq=total, ineq=signs)
            if as_rows
            else models.linear_program(c, lower=0, eq=total)
        )
        return (optjax.solve(problem, solver=solvers.InteriorPoint(smoothing=smoothing)).x,) * 2

    jacobian, x = jax.jit(jax.jacrev(choice, has_aux=True))(cost)
    assert_close(x, [0, 1, 0], 1e-6)
    expected = [(central(cost + step) - central(cost - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_close(jacobian, np.transpose(expected), 1e-3 if dtype == np.float32 else 1e-6)


INVALID = {
    "InteriorPoint needs a real quadratic": lambda: optjax.solve(
        Constrained(prox.L1(), eq=(A, B)), solver=solvers.InteriorPoint()
    ),
    "smoothing must be positive": lambda: solvers.InteriorPoint(smoothing=0),
    "but A has no rows": lambda: models.linear_program(C, eq=(NO_ROWS[0], B)),
    "c must be real": lambda: models.linear_program(1j * C, lower=0),
    r"matrix of shape \(3, 8\)": lambda: optjax.solve(models.linear_program(C[:5], eq=(A, B))),
}


@pytest.mark.parametrize("message", INVALID)
def test_invalid_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        INVALID[message]()


def test_a_sparse_matrix_with_many_entries_is_laid_out_in_little_memory(float32, rng):
    size, root = 300, scipy.sparse.random_array((300, 300), density=0.5, rng=rng, format="csr")
    for f in losses.Quadratic(root.T @ root), losses.LeastSquares(root, np.ones(size)):
        problem = Constrained(f, ineq=(root, np.ones(size)))
        laid_out = jax.jit(lambda problem: problem.analysis.program.matrices()).lower(problem).compile()
        assert laid_out.memory_analysis().temp_size_in_bytes < 20 * 4 * size**2
        assert_close(laid_out(problem)[1].full(), root.toarray(), 1e-6)
