"""What a solver needs of a problem and how it behaves, in one record; and the needs that solvers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from optjax.core import PyTree
from optjax.functions import Function
from optjax.optimality.bounds import is_box
from optjax.optimality.limits import restricts
from optjax.optimality.smooth import knows_units
from optjax.problems import Composite


class Need(NamedTuple):
    """One condition that a solver puts on a problem, as part of its `Traits`.

    Args:
        what: what the solver needs, in the words of its refusal.
        holds: `holds(problem)` says whether it is met. It may rely on the needs before it.
        instead: the advice of the refusal.
        by_value: whether `holds` reads numbers, and so is asked before tracing too.

    Example:
        >>> import optjax
        >>> from optjax import prox, solvers
        >>> need = solvers.Need("a smooth f", lambda problem: problem.f.smooth, "Use Subgradient")
        >>> need.holds(optjax.Composite(prox.L1()))
        False
    """

    what: str
    holds: Callable[[Any], Any]
    instead: str
    by_value: bool = False


class Traits(NamedTuple):
    """What a solver needs and how it behaves. Its refusals, its treatment by `solve` and the default choice follow.

    Args:
        needs: each `Need`, in the order in which to check them.
        max_steps: the default of `solve`.
        costly_steps: a step costs so much that `solve` should test every one.
        wanders: `x` can rest, or keep moving, without that saying how near the solution it is.
        solves_inside: an update can hold a whole iterative or direct solve.
        unrolls: reverse mode can differentiate an update.
        shares_work: `prepared_for` finds something that all solves of one loss can use.
        longest_wait: the steps for which `may_be_done` can put off a test.
        suits: for a candidate of the default choice, `suits(problem, x0)` says whether it is worth taking where its
            needs are met. By default it always is.
        lanes: `lanes(problem, x0)` is how many lanes of a wide `vmap` a CPU should run at once; by default None, for
            all.
        certifies: its steps rely on the built-in certificate and derivative, so a problem that redefines those avoids
            it.
        dense_work: `dense_work(problem, x0)` is how many numbers a step holds besides the state, if that is more than a
            few copies of the data and of `x`.
        leaner: what to use where these and the state cannot fit in memory.
        first_test: the step by which `solve` tests even an `x` that has not settled.

    Example:
        >>> from optjax import solvers
        >>> solvers.FISTA().traits.unrolls, solvers.WorkingSet().traits.unrolls
        (True, False)
    """

    needs: tuple[Need, ...] = ()
    max_steps: int = 20_000
    costly_steps: bool = False
    wanders: bool = False
    solves_inside: bool = False
    unrolls: bool = True
    shares_work: bool = False
    longest_wait: int = 32
    suits: Callable[[Any, PyTree], Any] = lambda problem, x0: True
    lanes: Callable[[Any, PyTree], int | None] = lambda problem, x0: None
    certifies: bool = False
    dense_work: Callable[[Any, PyTree], int] = lambda problem, x0: 0
    leaner: str = "Take a shorter memory, or a solver that keeps a few vectors, such as FISTA or FixedPointIteration"
    first_test: int = 256

    def unmet(self, problem: Any) -> Need | None:
        """The first need that `problem` does not meet."""
        return next((need for need in self.needs if not need.holds(problem)), None)


def is_unpenalised(problem: Composite, x0: PyTree = None) -> bool:
    return not problem.g.summands()


def is_opaque(problem: Composite, x0: PyTree) -> bool:
    """Whether there is a `g`, and `f` does not know the units of x, as a callable does not."""
    jax.eval_shape(lambda x: problem.value_inside(x), x0)  # the loss's shape errors say the most
    return not is_unpenalised(problem) and not knows_units(problem.f, x0)


def is_opaque_in_a_box(problem: Composite, x0: PyTree) -> bool:
    return is_opaque(problem, x0) and is_box(problem.g, x0)


def objective(problem: Composite) -> Function:
    return problem.f if is_unpenalised(problem) else problem.f + problem.g


COMPOSITE = Need("a Composite problem", lambda p: isinstance(p, Composite), "Leave solver= out, and solve() picks one")
SMOOTH_F = Need("a smooth f", lambda p: p.f.smooth, "Pass a penalty or a set as g, or use PrimalDual or Subgradient")
PROX_OF_G = Need("the prox of g", lambda p: p.g.has_prox, "Add a smooth term to f instead, or use PrimalDual")
PROX_OF_SETS = Need("the prox of g if it is a set", lambda p: p.g.has_prox or not restricts(p.g), "Use PrimalDual")
PROXIMAL = COMPOSITE, SMOOTH_F, PROX_OF_G
SMOOTH = COMPOSITE, SMOOTH_F, Need("a smooth objective", lambda p: p.g.smooth, "Use FISTA or Newton, which take a prox")
BOUNDED = COMPOSITE, SMOOTH_F, Need("g to be a box", lambda p: is_box(p.g), "Use PANOC, which takes any prox")
QUADRATIC = Need("a quadratic objective, such as LeastSquares", lambda p: objective(p).is_quadratic, "Use LBFGS")
SPLITTING = Need("a sum of terms with a gradient or a prox", lambda p: p.analysis.splitting, "Use Subgradient")
COUPLING = Need("constraints, or a term of the form h(Kx)", lambda p: p.analysis.splitting.coupled.terms, "Use FISTA")
