"""The public surface and the stored states' layout, as text. `python -m tests.support.surface` writes both afresh."""

import inspect
import pathlib

import jax

import optjax
from optjax.models.base import Classification, Regression
from optjax.models.kernel import KernelSVM
from optjax.models.matrices import Completion
from tests.support.solver_list import SOLVERS

ROOT = pathlib.Path(__file__).parents[2]
SUBMODULES = [getattr(optjax, name) for name in optjax.__all__ if inspect.ismodule(getattr(optjax, name))]
MODULES = [optjax, *SUBMODULES, optjax.solvers.steps]
# Users get these from `models` and call their methods, but never name them.
RETURNED = [Regression, Classification, KernelSVM, Completion]
# Their members are recorded once.
BASES = [
    optjax.Function,
    optjax.Problem,
    optjax.linops.LinearOperator,
    optjax.solvers.Solver,
    optjax.solvers.steps.StepRule,
]
# Users read these, but never build them.
RESULTS = {"Solution", "History", "Status", "CrossValidation", "Tuned", "LarsPath", "Constants", "Rate"}


def parameters(fn):
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(fn).parameters.values() if p.name != "self"]
    return str(inspect.Signature(plain))


def members(cls, inherited):
    """The methods, properties and, of a result, the fields."""
    owners = [owner for owner in cls.__mro__ if owner.__module__.startswith("optjax")] if inherited else [cls]
    found = {name: inspect.getattr_static(cls, name) for owner in owners for name in vars(owner) if name[0] != "_"}
    for name, member in sorted(found.items()):
        if isinstance(member, classmethod | staticmethod) or inspect.isfunction(member):
            yield name + parameters(getattr(cls, name)), getattr(cls, name)
        elif isinstance(member, property) and name not in ("smooth", "separable") or isinstance(member, optjax.Status):
            yield name, member
    if cls.__name__ in RESULTS:
        yield from ((field, None) for field in getattr(cls, "_leaf_names", ()) + getattr(cls, "_static_names", ()))
        yield from ((field, None) for field in getattr(cls, "_fields", ()))


def entries(module):
    for name in sorted(module.__all__, key=str.lower):
        item = getattr(module, name)
        if not inspect.isclass(item):
            yield from [(name + parameters(item), item)] if callable(item) else []
        elif name in RESULTS or not inspect.isfunction(item.__init__):
            yield name, item
        else:
            yield name + parameters(item.__init__), item
    if module is optjax.models:
        yield from ((cls.__name__, cls) for cls in RETURNED)


def surface():
    for module in MODULES:
        for heading, item in entries(module):
            yield f"{module.__name__}.{heading}"
            if inspect.isclass(item):
                base = next((base for base in BASES if issubclass(item, base) and item is not base), optjax.Module)
                shared = dict(members(base, inherited=True))
                yield from [f"    has all of {base.__name__}"] * (base is not optjax.Module)
                yield from (f"    .{member}" for member, _ in members(item, inherited=True) if member not in shared)


def states():
    for entry in SOLVERS:
        start = lambda entry=entry: entry.solver().init(entry.kind.vector(0.1), key=jax.random.key(0))
        with jax.enable_x64(False):
            state = jax.eval_shape(start)
        leaves = (
            f"{jax.tree_util.keystr(path)}:{leaf.dtype}{list(leaf.shape)}"
            for path, leaf in jax.tree.leaves_with_path(state)
        )
        yield f"{entry.name} {type(state).__name__} " + " ".join(leaf.replace(" ", "") for leaf in leaves)


if __name__ == "__main__":
    for name, lines in {"public_surface.txt": surface(), "stored_states.txt": states()}.items():
        (ROOT / "tests" / name).write_text("\n".join(lines) + "\n", "utf-8")
