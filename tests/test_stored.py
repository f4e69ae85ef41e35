"""What each release stored opens whole and goes on.

Commit 6518a21 wrote `stored/version_1`, and e46a8c7 `stored/version_2`, both in float32.
"""

import pathlib
import pickle

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import optjax
from optjax.core.module import modules_in
from tests.support import stored
from tests.support.function_list import FUNCTIONS
from tests.support.solver_list import SOLVERS
from tests.support.tools import assert_close, mostly_thorough, over, promise

FOLDER = pathlib.Path(__file__).parent / "stored" / "version_1"
VERSION_2 = FOLDER.with_name("version_2")
pytestmark = pytest.mark.usefixtures("float32")


@pytest.fixture(scope="module")
def objects():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


def assert_identical(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), actual, expected)


def test_every_pickled_object_has_all_of_its_fields(objects):
    modules = list(modules_in(objects))
    assert len(modules) == 490
    for module in modules:
        assert vars(module).keys() - {"_sealed"} <= {*module._leaf_names, *module._static_names}, module
    assert_identical(pickle.loads(pickle.dumps(objects["solutions"])), objects["solutions"])


def with_state_of_today(solution, entry):
    start = lambda: entry.solver().init(entry.kind.vector(0.1), key=jax.random.key(0))
    return solution._replace(state=jax.eval_shape(start))


def restored_from(folder, shapes):
    target = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(folder.resolve() / "checkpoint", target)


def test_a_checkpoint_restores_into_the_states_of_today(objects):
    solutions = {entry.name: with_state_of_today(objects["solutions"][entry.name], entry) for entry in stored.ENTRIES}
    optimisers = jax.eval_shape(lambda: {name: stored.trained(make(0.1)) for name, make in stored.OPTIMISERS.items()})
    restored = restored_from(FOLDER, {"solutions": solutions, "optimisers": optimisers})
    assert_identical(restored, {name: objects[name] for name in restored})


@over(stored.ENTRIES, by_default=lambda entry: entry.name in ("FISTA", "WorkingSet", "SAGA"))
def test_a_state_resumes_with_its_solver(entry, objects):
    problem, state = entry.kind.vector(0.1), objects["solutions"][entry.name].state
    solver = objects["solvers"].get(entry.name) or entry.solver()
    solution = optjax.solve(problem, solver=solver, state=state, tol=entry.tol)
    assert solution.converged and solution.state.steps == stored.STEPS + solution.steps


def test_a_state_finds_its_solver(objects):
    for entry in stored.ENTRIES:
        if not entry.variant and entry.name not in ("Optax", "GreedyProjections", "SGD"):
            old = objects["solutions"][entry.name]
            resumed = jax.eval_shape(lambda e=entry, s=old.state: e.solver().update(e.kind.vector(0.1), s))
            assert type(resumed) is type(old.state)
            assert type(optjax.solvers.base.solver_of(old.state)).__name__ == old.method


ADAPTIVE = "prox_adam", "prox_adagrad"  # whose steps have come to count the penalty's slope


@pytest.mark.parametrize("name", [name for name in stored.OPTIMISERS if name not in ADAPTIVE])
def test_an_optimiser_goes_on_as_it_would_have(name, objects):
    later = stored.trained(stored.OPTIMISERS[name](0.1), objects["optimisers"][name])
    assert_close(later, objects["optimisers_later"][name], 1e-5)


@pytest.mark.parametrize("name", ADAPTIVE)
def test_an_adaptive_optimiser_goes_on_from_its_moments(name, objects):
    x, state = jax.tree.map(np.float64, objects["optimisers"][name])
    mean, count = x - np.arange(3), state.count + 1
    if name == "prox_adam":
        squares = (0.999 * state.nu + 0.001 * mean**2) / (1 - 0.999**count)
        mean = (0.9 * state.mu + 0.1 * mean) / (1 - 0.9**count)
    else:
        squares = state.sum_of_squares + mean**2
    steps = 0.1 / np.sqrt(squares + 0.1**2)
    pushed = x - steps * mean
    after = stored.step(stored.OPTIMISERS[name](0.1), *objects["optimisers"][name])[0]
    assert_close(after, pushed - np.clip(pushed, -0.1 * steps, 0.1 * steps), 1e-5)


@pytest.mark.parametrize("protocol", [0, 1])
def test_optimisers_open_from_the_oldest_protocols(protocol, objects):
    states = pickle.loads((FOLDER / f"optimisers_protocol_{protocol}.pickle").read_bytes())
    assert_close(states, objects["optimisers"], 1e-6)
    assert jax.tree.structure(states) == jax.tree.structure(objects["optimisers"])
    assert optax.tree_utils.tree_get(states["prox_adam"], "count") == stored.STEPS


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_optimisers_pickle_again(protocol, objects):
    assert_identical(pickle.loads(pickle.dumps(objects["optimisers"], protocol)), objects["optimisers"])


def test_functions_are_those_of_today(objects):
    makers = {entry.name: entry.make for entry in FUNCTIONS}
    for name, (f, _, _) in objects["functions"].items():
        today = makers[name](1.0)
        assert jax.tree.structure(f) == jax.tree.structure(today), name
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6), f, today)


@pytest.mark.thorough
def test_functions_keep_their_values(objects):
    for name, (f, x, value) in objects["functions"].items():
        np.testing.assert_allclose(jax.jit(lambda f, x: f(x))(f, x), value, rtol=1e-5, err_msg=name)


PROBLEMS = """lasso sparse logistic poisson kernel_svm completion sensing exact-sensing denoising network program
    linear-model plain-linear-model split consensus feasibility""".split()  # noqa: SIM905


@pytest.mark.parametrize("name", mostly_thorough(PROBLEMS, "linear-model"))
def test_a_problem_resumes_from_its_solution(name, objects):
    assert set(objects["problems"]) == set(PROBLEMS)
    problem, old = objects["problems"][name]
    solution = optjax.solve(problem, state=old.state)
    assert solution.converged and solution.method == old.method
    np.testing.assert_allclose(solution.value, old.value, rtol=2 * promise("float32"), atol=1e-7)


def test_results_keep_their_fields(objects):
    results = objects["results"]
    assert results["history"].history.value[-1] == results["history"].value
    assert results["cross_validation"].solution.converged and results["lars"].complete


@pytest.fixture(scope="module")
def solutions_2():
    return pickle.loads((VERSION_2 / "solutions.pickle").read_bytes())


def test_a_checkpoint_of_version_2_restores_into_the_states_of_today(solutions_2):
    shapes = {entry.name: with_state_of_today(solutions_2[entry.name], entry) for entry in SOLVERS}
    assert_identical(restored_from(VERSION_2, shapes), solutions_2)


@over(SOLVERS, by_default=lambda entry: entry.name in ("LBFGS", "Anderson"))
def test_a_state_of_version_2_resumes(entry, solutions_2):
    old = solutions_2[entry.name]
    solution = optjax.solve(entry.kind.vector(0.1), solver=entry.solver(), state=old.state, tol=entry.tol)
    earlier = 0 if old.method == "DirectLeastSquares" else old.state.steps  # its state is only a point
    assert solution.converged and solution.state.steps == earlier + solution.steps
