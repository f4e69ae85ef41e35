import pathlib

from tests.support.tools import run_python


def test_demo_runs_outside_the_checkout(tmp_path):
    root = pathlib.Path(__file__).parents[1]
    report = run_python("-m", "optjax.demo", cwd=tmp_path, env={"PYTHONPATH": str(root)})
    assert "device: " in report and "[32 converged]" in report
    assert (tmp_path / "optjax-demo.png").read_bytes().startswith(b"\x89PNG")
