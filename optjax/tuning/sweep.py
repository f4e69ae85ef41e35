"""Warm-started solves over many values, a chunk at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array, PyTree, tree
from optjax.core.checks import as_inexact, as_point, as_size, is_traced
from optjax.core.memory import bytes_in
from optjax.core.meshes import on_any_mesh
from optjax.core.modes import lenient
from optjax.driver.choice import choose
from optjax.driver.failures import has_answer
from optjax.driver.solution import Solution, Status, advice
from optjax.driver.solve import solve
from optjax.driver.warning import has_failed, warn
from optjax.problems import Problem
from optjax.solvers.base import Solver
from optjax.solvers.working_set.solver import chains_lanes
from optjax.tuning.family import Family, Labels

MAX_BYTES = 2**28
_COPIES = 12  # a lane's work memory, in copies of its solver's state
_CHUNK = 8  # more values would share little more, and start from further away
_CHAIN = 32  # unless each starts from the one before


class Options(NamedTuple):
    tol: Any
    max_steps: Any
    key: Array | None


@lenient
def path(
    make_problem: Callable[[Any], Problem],
    values: PyTree,
    x0: PyTree = None,
    *,
    solver: Solver | None = None,
    tol: float | Array | None = None,
    max_steps: int | None = None,
    key: Array | None = None,
    chunk_size: int | None = None,
    max_bytes: int = MAX_BYTES,
) -> Solution:
    """Solve a problem for each of many values in turn, each from the answer before.

    The call can be jitted, vmapped and differentiated.

    Args:
        make_problem: a function that JAX can trace, from one value to a problem.
        values: an array, or a pytree of arrays, with the values along the first axis. Give penalty weights from large
            to small.
        x0: the start of the first solve; zeros by default, where the data fix the shape.
        solver: the method; by default one is chosen from the problem's structure.
        tol: the relative error to reach; by default 1e-6 in float64 and 1e-4 in float32.
        max_steps: the most updates of each solve; by default the solver's own limit.
        key: a JAX random key, which only a randomised solver needs.
        chunk_size: how many values to solve at once, all from the last answer of the chunk before. By default up to 32
            for least squares under `WorkingSet`, where they share their products, else 1.
        max_bytes: roughly the most memory to use beyond the data and the result, by default 256 MB. It limits the
            chunks.

    Returns:
        A `Solution` with a first axis over the values, and with no `state`.

    Example:
        >>> import jax.numpy as jnp
        >>> from optjax import models, tuning
        >>> make_problem = lambda lam: models.lasso(jnp.eye(2), [4.0, 1.0], lam, intercept=False)
        >>> print(tuning.path(make_problem, [2.5, 1.0, 0.25]).x.round(2))
        [[0.  0. ]
         [2.  0. ]
         [3.5 0.5]]
    """
    values, options = as_values(values), Options(tol, max_steps, key)
    solutions, _, _ = sweep(_path, make_problem, values, x0, solver, options, chunk_size, max_bytes, lanes=1)
    report_failures(solutions.status, make_problem, values, tol)
    return solutions


def as_values(values: PyTree) -> PyTree:
    is_numbers = isinstance(values, tuple | list | range) and all(np.ndim(value) == 0 for value in values)
    values = as_point(as_inexact("values", list(values)) if is_numbers else values, "values", finite=True)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(values)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError("values must be a non-empty array, or a pytree of arrays that are equally long")
    return values


def sweep(
    run: Callable[..., tuple[PyTree, Solution, PyTree]],
    make_problem: Callable[[Any], Problem],
    values: PyTree,
    x0: PyTree,
    solver: Solver | None,
    options: Options,
    chunk_size: int | None,
    max_bytes: int,
    lanes: int,
) -> tuple[Solution, PyTree, Labels]:
    """Join the results of `run(family, start, options, chunk)`, which returns the next start, a path, and any more.

    `lanes` is the number of solves for each value. Problems that are large for each value, such as
    one kernel matrix for each width, are built a batch at a time.
    """
    count, max_bytes = len(jax.tree.leaves(values)[0]), as_size("max_bytes", max_bytes)
    build = lambda values: Family.of(make_problem, values, x0, solver)
    sizes: list[int] = []
    measure = on_any_mesh(lambda family: sizes.extend(_sizes(family, lanes, options.key)))
    jax.eval_shape(lambda: measure(build(tree.tmap(lambda v: v[:1], values))[0]))
    own_bytes, work_bytes, preferred = sizes
    batch = _even(count, max_bytes // max(2 * own_bytes, 1))
    chunk = min(preferred, max_bytes // work_bytes) if chunk_size is None else as_size("chunk_size", chunk_size)
    chunk = _even(batch, chunk)
    batch, start, results = chunk * math.ceil(batch / chunk), None, []
    for first in range(0, count, batch):
        places = np.minimum(np.arange(first, first + batch), count - 1)  # the last value fills the last chunk
        family, labels = build(tree.tmap(lambda v, at=places: v[at], values))
        start, *result = run(family, start, options, chunk)
        results.append(result)
    join = lambda *parts: jnp.concatenate(parts)[:count]
    solutions, more = results[0] if batch == count else tree.tmap(join, *results)
    return family.finished(solutions, labels), more, labels


def _even(total: int, most: int) -> int:
    """The size of the fewest equal parts, of at most `most` but at least 1, that cover `total`."""
    return math.ceil(total / math.ceil(total / max(most, 1)))


def _with_solver(problem: Problem, solver: Solver | None, x0: PyTree) -> tuple[Any, Solver]:
    """The problem and the solver that `solve` would run."""
    return choose(problem.analysed(x0), x0) if solver is None else (problem, solver)


def _sizes(family: Family, lanes: int, key: Array | None) -> tuple[int, int, int]:
    """The bytes of one value's own data and of its solves, and the best number of values in a chunk."""
    first, solver, x0 = family.member([leaf[0] for leaf in family.own])
    problem, solver = _with_solver(first, solver, x0)
    shares = solver.traits.shares_work and family.shares_loss and problem.f.is_quadratic
    work = lanes * _COPIES * bytes_in(_state_shapes(solver, problem, x0, key))
    return bytes_in(family.own), work, (_CHAIN if chains_lanes(problem) else _CHUNK) if shares else 1


@jax.jit
def _state_shapes(solver: Solver, problem: Problem, x0: PyTree, key: Array | None) -> Any:
    return solver.init(problem, x0, key=key)


def shared_preparation(family: Family, folds: Array | None = None) -> Callable[[Problem], Solver | None]:
    """From the first problem, or from one of its `folds`, to a solver that holds the Gram matrix for all values."""
    first, given, x0 = family.member([leaf[0] for leaf in family.own])
    problem, solver = _with_solver(first, given, x0)
    if not (solver.traits.shares_work and family.shares_loss):
        return lambda _: None
    with jax.default_matmul_precision("highest"):
        prepare = solver._preparer(jax.lax.stop_gradient(problem), folds)

    @jax.default_matmul_precision("highest")
    def prepared(problem: Problem) -> Solver:
        return prepare(jax.lax.stop_gradient(_with_solver(problem, given, x0)[0]))

    return prepared


def scan_chunks(
    family: Family,
    start: PyTree,
    options: Options,
    chunk: int,
    prepare: Callable[[Problem], Solver | None],
    adapt: Callable[[Problem], Problem],
    finish: Callable[[Problem, Solution], PyTree],
) -> tuple[PyTree, PyTree]:
    """The last answer, and `finish(problem, solution)` for each member, where `adapt(problem)` is what was solved."""
    first, _, x0 = family.member([leaf[0] for leaf in family.own])
    prepared = prepare(adapt(first))

    def solve_one(own: list[Array], start: PyTree) -> tuple[PyTree, PyTree]:
        problem, given, _ = family.member(own)
        solution = solve(adapt(problem), start, solver=prepared or given, **options._asdict())
        return tree.select(has_answer(solution.status.code), solution.x, start), finish(problem, solution)

    def solve_chunk(start: PyTree, own: list[Array]) -> tuple[PyTree, PyTree]:
        if chunk == 1:
            answer, results = solve_one([leaf[0] for leaf in own], start)
            return jax.lax.stop_gradient(answer), tree.tmap(lambda leaf: leaf[None], results)
        answers, results = jax.vmap(solve_one, (0, None), axis_size=chunk)(own, start)
        return jax.lax.stop_gradient(tree.tmap(lambda leaf: leaf[-1], answers)), results

    chunks = [leaf.reshape(-1, chunk, *leaf.shape[1:]) for leaf in family.own]
    last, results = jax.lax.scan(solve_chunk, x0 if start is None else start, chunks)
    return last, tree.tmap(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)


@functools.partial(jax.jit, static_argnames="chunk")
@on_any_mesh
def _path(family: Family, start: PyTree, options: Options, chunk: int) -> tuple[PyTree, Solution, None]:
    finish = functools.partial(family.outwards, tol=options.tol)
    return *scan_chunks(family, start, options, chunk, shared_preparation(family), lambda same: same, finish), None


def report_failures(status: Status, make_problem: Callable[[Any], Problem], values: PyTree, tol: Any) -> None:
    """Warn of solves that did not converge. `status` has the values on its first axis."""
    if is_traced((status, tol)):
        return
    codes = np.asarray(status)
    failed = has_failed(codes, tol)
    if failed.any():
        place = tuple(np.argwhere(failed)[0])
        make_problem(tree.tmap(lambda leaf: leaf[place[0]], values))  # raises if the value itself is invalid
        message = f"{failed.sum()} of {failed.size} solves did not converge, the first at values[{place[0]}]"
        first = Status(codes[place])
        warn(f"{message}: {first}. {advice(first)}")
