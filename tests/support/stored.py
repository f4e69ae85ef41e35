"""What users store. `python -m tests.support.stored VERSION FOLDER` writes it with whichever optjax it imports."""

import pathlib
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import scipy.sparse

import optjax
from optjax import linops, losses, models, optim, prox, sets, tuning
from tests.support.function_list import FUNCTIONS
from tests.support.solver_list import RELEASE_1, SOLVERS, A, Entry, Kind, Y

STEPS = 3
BLOCKS = Kind(lambda t: optjax.Consensus([losses.LeastSquares(A[i::2], Y[i::2]) for i in (0, 1)], prox.L1(t)))
ENTRIES = [*RELEASE_1, Entry("ADMM-consensus", optjax.solvers.ADMM, BLOCKS)]

L1, BOX = prox.L1(0.1), sets.Box(0, 1)
OPTIMISERS = {
    "prox_sgd": lambda rate: optim.prox_sgd(rate, L1, momentum=0.5),
    "prox_adam": lambda rate: optim.prox_adam(rate, L1),
    "prox_adagrad": lambda rate: optim.prox_adagrad(rate, L1),
    "fista": lambda rate: optim.fista(rate, L1),
    "project": lambda rate: optax.chain(optax.sgd(rate), optim.project(BOX)),
    "frank_wolfe": lambda rate: optim.frank_wolfe(rate, BOX),
    "mirror_descent": lambda rate: optim.mirror_descent(rate, sets.Simplex()),
    "multiplicative_weights": optim.multiplicative_weights,
    "online_gradient": lambda rate: optim.online_gradient(rate, BOX),
    "average_iterates": lambda rate: optax.chain(optax.sgd(rate), optim.average_iterates("tail")),
    "svrg": lambda rate: optim.svrg(rate, L1),
    "saga": lambda rate: optim.saga(rate, L1, num_batches=1),
}
START = np.array([0.5, 0.25, 0.25])


def step(tx, params, state):
    grads = jax.tree.map(lambda p: p - jnp.arange(3, dtype=p.dtype), params)
    zeros = jax.tree.map(jnp.zeros_like, params)
    updates, state = tx.update(grads, state, params, snapshot_grads=zeros, full_grads=zeros, batch_index=0)
    return optax.apply_updates(params, updates), state


def trained(tx, pair=None):
    pair = pair or (jnp.asarray(START), tx.init(jnp.asarray(START)))
    return jax.lax.scan(lambda pair, _: (step(tx, *pair), None), pair, length=STEPS)[0]


def first_steps(entry):
    problem, key = entry.kind.vector(0.1), jax.random.key(0)
    return optjax.solve(problem, solver=entry.solver(), key=key, tol=0, max_steps=STEPS)


def half_square(z, y):
    return (z - y) ** 2 / 2


def problems():
    f, signal = losses.LeastSquares(A, Y), Y[:8]
    stack = A[:, :4].reshape(-1, 2, 2)
    return {
        "lasso": models.lasso(A, Y, 0.1),
        "sparse": models.elastic_net(scipy.sparse.csr_array(A), Y, 0.1, 0.1),
        "logistic": models.logistic_regression(A, np.where(Y > 0, "yes", "no"), prox.L1(0.1)),
        "poisson": models.poisson_regression(A, np.arange(30) % 4, prox.SquaredL2()),
        "kernel_svm": models.kernel_svm(A, Y > 0),
        "completion": models.matrix_completion(A[:4, :3], 0.01),
        "sensing": models.matrix_sensing(stack, Y, 0.1),
        "exact-sensing": models.matrix_sensing(stack[:3], Y[:3]),
        "denoising": models.tv_denoising(signal, 0.5),
        "network": models.network_utility([[1, 1]], [3.0], [1.0, 2.0]),
        "program": models.quadratic_program(A.T @ A, signal, lower=-1, eq=(A[:1], Y[:1]), ineq=(A[1:3], Y[1:3])),
        "linear-model": optjax.Composite(losses.LinearModel(A, Y, half_square), L1),
        "plain-linear-model": optjax.Composite(losses.LinearModel(A, Y), L1),
        "split": optjax.Split(f, L1, linops.Stack(linops.Difference(8), linops.Diagonal(signal))),
        "consensus": BLOCKS.vector(0.1),
        "feasibility": optjax.Feasibility([sets.Affine(A[:3], Y[:3]), sets.Box(-2, 2)]),
    }


def point_of(shape):
    return np.eye(*shape) + 0.1 if len(shape) == 2 else np.linspace(0.1, 0.9, *shape)


def can_pickle(item):
    try:
        return bool(pickle.dumps(item))
    except (pickle.PicklingError, AttributeError):  # it holds a lambda
        return False


def write_checkpoint(folder, contents):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder.resolve() / "checkpoint", contents)
    (folder / "checkpoint" / "commit_success.txt").write_text("")  # it named the folder


def write_version_1(folder):
    solutions = {entry.name: first_steps(entry) for entry in ENTRIES}
    optimisers = {name: trained(make(0.1)) for name, make in OPTIMISERS.items()}
    functions = {e.name: (e.make(1.0), point_of(e.shape)) for e in FUNCTIONS if can_pickle(e.make(1.0))}
    lasso = lambda lam: models.lasso(A, Y, lam)
    contents = {
        "solutions": solutions,
        "solvers": {entry.name: entry.solver() for entry in ENTRIES if can_pickle(entry.solver())},
        "optimisers": optimisers,
        "optimisers_later": {name: trained(OPTIMISERS[name](0.1), pair) for name, pair in optimisers.items()},
        "functions": {name: (f, x, f(x)) for name, (f, x) in functions.items()},
        "problems": {name: (problem, optjax.solve(problem)) for name, problem in problems().items()},
        "results": {
            "history": optjax.solve(lasso(0.1), history=True, max_steps=8),
            "cross_validation": tuning.cross_validate(lasso, [0.3, 0.1], folds=2),
            "lars": tuning.lars(A, Y),
        },
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "objects.pickle").write_bytes(pickle.dumps(contents, protocol=4))
    for protocol in 0, 1:  # these rebuild an object without asking its class
        (folder / f"optimisers_protocol_{protocol}.pickle").write_bytes(pickle.dumps(optimisers, protocol))
    write_checkpoint(folder, {"solutions": solutions, "optimisers": optimisers})


def write_version_2(folder):
    solutions = {entry.name: first_steps(entry) for entry in SOLVERS}
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "solutions.pickle").write_bytes(pickle.dumps(solutions, protocol=4))
    write_checkpoint(folder, solutions)


if __name__ == "__main__":
    from tests.support import stored  # so that pickles do not name __main__

    write = {"1": stored.write_version_1, "2": stored.write_version_2}[sys.argv[1]]
    write(pathlib.Path(sys.argv[2]))
