"""Statuses, history, resuming and progress."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import Status, losses, prox, sets, solvers
from tests.support.tools import assert_close, assert_solved, lasso_reference, quietly, regression, run_python

A, Y = regression()


def lasso(lam=0.1, y=Y, **options):
    return optjax.minimize(losses.LeastSquares(A, y), None, prox.L1(lam), **options)


def test_out_of_steps_warns_at_the_callers_line():
    with pytest.warns(optjax.ConvergenceWarning, match="out of steps.*max_steps") as caught:
        solution = lasso(max_steps=2)
    assert caught[0].filename == __file__
    assert solution.status == Status.MAX_STEPS and solution.steps == 2 and not solution.converged
    assert "out of steps" in repr(solution) and str(solution.status) == "out of steps"


def test_an_unreachable_tolerance_stalls(dtype):
    with pytest.warns(optjax.ConvergenceWarning, match="stalled"):
        solution = lasso(tol=1e-25)
    assert solution.status == Status.STALLED and solution.steps < 2000
    assert_close(solution.value, lasso_reference(A, Y, 0.1)[1], 1e-6)


@pytest.mark.parametrize("solver", [solvers.FISTA, solvers.ProximalGradient])
@pytest.mark.parametrize("max_steps", [30, 20_000])
def test_a_step_too_large_diverges_and_keeps_the_last_finite_iterate(solver, max_steps, dtype):
    with pytest.warns(optjax.ConvergenceWarning, match="diverged"):
        solution = lasso(solver=solver(5.0), max_steps=max_steps)
    assert solution.status == Status.DIVERGED and np.isfinite(solution.state.x).all()
    assert np.isnan(solution.x).all()


@pytest.mark.thorough
@pytest.mark.parametrize("f", [lambda x: x, lambda x: -x * x, lambda x: -jnp.exp(x)])
def test_an_unbounded_objective_diverges(f):
    with quietly():
        assert optjax.minimize(f, 1.0).status == Status.DIVERGED


@pytest.mark.parametrize("f", [lambda x: jnp.log(x - 1), lambda x: jnp.sqrt(x) + x * x])
def test_a_start_with_no_value_or_gradient_is_non_finite(f):
    with pytest.warns(optjax.ConvergenceWarning, match="non-finite"):
        solution = optjax.minimize(f, 0.0)
    assert solution.status == Status.NON_FINITE and solution.state.x == 0 and np.isnan(solution.x)


def test_bad_lanes_show_in_their_own_status():
    def fit(y, weight, upper):
        return optjax.minimize(losses.LeastSquares(A, y, sample_weight=weight), None, sets.Box(0, upper))

    ys, weights = np.tile(Y, (4, 1)), np.ones((4, 30))
    ys[1, 3], weights[2, 0] = np.nan, -1
    swept = jax.vmap(fit)(ys, weights, jnp.array([1.0, 1, 1, -1]))
    assert list(swept.status) == [Status.CONVERGED, Status.NON_FINITE, Status.NON_FINITE, Status.INFEASIBLE]
    assert str(swept.status) == "[1 converged, 2 non-finite, 1 infeasible]"
    assert_close(swept.x[0], fit(Y, np.ones(30), 1.0).x, 1e-9)


def test_history_matches_the_steps_and_is_padded():
    solution, plain = lasso(history=True, max_steps=200), lasso()
    history, steps = solution.history, int(solution.steps)
    assert plain.history is None and plain.steps == steps and history.value.shape == (200,)
    for name in ("value", "residual", "gap"):
        assert (getattr(history, name)[steps - 1 :] == getattr(solution, name)).all()
    for k in (1, 5):
        assert_close(history.value[k - 1], lasso(tol=0, max_steps=k).value, 1e-12)


def test_no_steps_gives_a_feasible_start():
    solution = optjax.minimize(losses.LeastSquares(A, Y), np.full(8, 5.0), sets.Box(0, 1), tol=0, max_steps=0)
    assert solution.steps == 0 and (solution.x == 1).all()


@pytest.mark.parametrize("solver", [None, solvers.FISTA(), solvers.ProximalGradient()])
def test_resuming_goes_on_to_the_same_bits(solver, dtype):
    run = lambda steps, **options: lasso(solver=solver, tol=0, max_steps=steps, **options)
    resumed = run(4, state=run(3).state)
    assert resumed.steps == 4
    np.testing.assert_array_equal(resumed.x, run(7).x)


@pytest.mark.parametrize(("before", "after"), [((0.5, Y), (0.1, Y)), ((0.1, Y), (0.1, -Y)), ((9.0, Y), (0.1, -Y))])
def test_resuming_with_other_data_solves_the_new_problem(before, after):
    assert_solved(lasso(*after, state=lasso(*before).state), lasso_reference(A, after[1], after[0])[1])


def test_a_state_of_another_solver_is_refused():
    with pytest.raises(ValueError, match="does not fit ProximalGradient"):
        lasso(state=lasso().state, solver=solvers.ProximalGradient())


@pytest.mark.parametrize("transform", [jax.jit, lambda fit: lambda lam: jax.vmap(fit)(jnp.array([lam, 0.3]))])
def test_progress_bar(transform, capsys):
    steps = transform(lambda lam: lasso(lam, progress=True).steps)(0.1).max().item()
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert "converged" in shown and f"{steps}/{steps}" in shown


def test_importing_changes_no_setting_and_starts_no_backend():
    script = (
        "import jax; before = dict(jax.config.values); import optjax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count())"
    )
    assert run_python("-c", script).strip() == "3"
