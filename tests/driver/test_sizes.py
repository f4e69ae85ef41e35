"""What cannot fit in memory is refused before anything is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optjax
from optjax import linops, losses, models, sets, solvers
from optjax.core import memory

pytestmark = pytest.mark.usefixtures("float32")
SIZE = 10**6
ZEROS = np.zeros(SIZE, "f")
bowl = lambda x: jnp.sum((x - 1) ** 2)
program = lambda: optjax.Constrained(losses.Quadratic(linops.Identity(SIZE)), eq=(np.ones((1, SIZE)), [1.0]))

HOPELESS = {
    "BFGS": (lambda: optjax.Composite(bowl), solvers.BFGS(), "LBFGS"),
    "ProjectedNewton": (lambda: optjax.Composite(bowl, sets.Box(0, 2)), solvers.ProjectedNewton(), "LBFGSB"),
    "KKT": (program, solvers.KKT(), "ADMM"),
    "InteriorPoint": (program, solvers.InteriorPoint(), "PrimalDual"),
    "RestartedPDHG": (program, solvers.RestartedPDHG(), "PrimalDual"),
    "DirectLeastSquares": (
        lambda: optjax.Composite(losses.LeastSquares(np.ones((2, SIZE)), [1, 2])),
        solvers.DirectLeastSquares(),
        "LBFGS",
    ),
    "SAGA": (lambda: optjax.Composite(losses.FiniteSum(lambda x, row: row * bowl(x), ZEROS)), solvers.SAGA(), "SVRG"),
    "LBFGS": (lambda: optjax.Composite(bowl), solvers.LBFGS(memory=SIZE), "shorter memory"),
    "Anderson": (lambda: optjax.FixedPoint(jnp.cos), solvers.Anderson(memory=SIZE), "shorter memory"),
}


@pytest.mark.parametrize("name", HOPELESS)
def test_a_solver_is_refused_with_the_name_of_one_that_would_do(name):
    make, solver, instead = HOPELESS[name]
    problem, key = make(), jax.random.key(0)
    for start in (
        optjax.solve,
        jax.jit(optjax.solve),
        lambda problem, x0, solver, key: solver.init(problem, x0, key=key),
    ):
        with pytest.raises(ValueError, match=rf"{name} on 1,000,000 unknowns needs [\d,]+ GB.*{instead}"):
            start(problem, ZEROS, solver=solver, key=key)


def test_so_are_a_kernel_matrix_and_a_history(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 16e9)
    with pytest.raises(ValueError, match="kernel matrix of 1,000,000 samples needs 8,000 GB.*16 GB.*models.svm"):
        models.kernel_svm(ZEROS[:, None], np.arange(SIZE) % 2)
    with pytest.raises(ValueError, match="history.*Lower max_steps"):
        optjax.minimize(bowl, 0.0, history=True, max_steps=10**9)


def test_what_fits_is_not_refused():
    assert jax.eval_shape(lambda: optjax.minimize(bowl, ZEROS).x).shape == (SIZE,)
    assert jax.eval_shape(lambda: optjax.minimize(bowl, ZEROS[:8000], solver=solvers.BFGS()).x).shape == (8000,)
