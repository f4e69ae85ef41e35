import collections
import gc
import os
import pathlib
from importlib.metadata import version

# Compilation dominates the suite, and these flags cut it to a third. Set XLA_FLAGS to test without them.
QUICK_COMPILE = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)
os.environ.setdefault("MPLBACKEND", "agg")
for pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(pool, "1")

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # speeds up lowering


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.thorough)])
def dtype(request):
    """Runs a test as a user of each precision would: float32 is JAX's default mode. Other tests run in float64."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pytest_addoption(parser):
    parser.addoption("--third", type=int, help="run every third case of each test; three numbers in a row cover all")


@pytest.hookimpl(trylast=True)  # after the selection by -m and -k
def pytest_collection_modifyitems(config, items):
    if (third := config.getoption("third")) is None:
        return
    by_test = collections.defaultdict(list)
    for item in items:
        by_test[item.path, item.originalname].append(item)
    kept = {case for cases in by_test.values() for case in cases[third % min(3, len(cases)) :: 3]}
    left_out = set(items) - kept
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def pytest_collection_finish():
    gc.freeze()  # each collection would otherwise walk every imported module


def release():
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True, scope="module")
def release_captured_data():
    """While a cache holds the float32 copy of a NumPy array, JAX hands it to float64 code too."""
    yield
    release()


@pytest.fixture(autouse=True)
def release_compiled_code():
    """Each kernel is a memory mapping, and Linux lets a process hold 65,530."""
    yield
    mappings = pathlib.Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 40_000:
        release()
