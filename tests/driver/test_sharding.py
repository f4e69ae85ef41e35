"""Several devices and several processes, each in an interpreter of its own since they are set at start-up."""

import concurrent.futures
import pathlib
import socket

import pytest

from tests.support.tools import mostly_thorough, run_python

ROOT = pathlib.Path(__file__).parents[2]
CHECKS = (
    "rows",
    "whitened",
    "working_set",
    "timestamps",
    "constraints",
    "explicit_axes",
    "consensus",
    "sweep",
    "batched_sweep",
)


@pytest.mark.parametrize("check", mostly_thorough(CHECKS, "sweep"))
def test_on_four_devices(check):
    assert run_python("-m", "tests.support.on_devices", check, cwd=ROOT).strip() == "ok"


MANUAL = "manual_sweep", "manual_rows", "manual_everywhere"
ON_MESHES = *MANUAL, "set_mesh", "explicit_everywhere", "unseen_sharding", "idle_devices"


@pytest.mark.parametrize("check", mostly_thorough(ON_MESHES, "manual_rows"))
def test_with_a_mesh_in_context(check):
    assert run_python("-m", "tests.support.on_meshes", check, cwd=ROOT).strip() == "ok"


@pytest.mark.thorough
def test_two_processes_that_each_hold_half_of_the_rows():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    start = lambda rank: run_python("-m", "tests.support.on_devices", "processes", port, rank, cwd=ROOT)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert all(output.strip().endswith("ok") for output in pool.map(start, "01"))
