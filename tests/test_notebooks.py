"""The notebooks hold their pictures, and still run. CI runs them apart from the suite, with `-m examples`."""

import json
import pathlib

import pytest

from tests.support.tools import run_python

NOTEBOOKS = sorted((pathlib.Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
EACH = pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.stem)
STRICT = "import warnings, optjax; warnings.simplefilter('error', optjax.ConvergenceWarning)"
COUNT = "import matplotlib.pyplot; print(len(matplotlib.pyplot.get_fignums()))"


def code_cells(notebook):
    return [cell for cell in json.loads(notebook.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell["outputs"]]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@EACH
def test_is_stored_with_its_pictures_and_no_errors(notebook):
    assert pictures(notebook) > 0
    assert not [output for output in outputs(notebook) if "traceback" in output or output.get("name") == "stderr"]


@pytest.mark.examples
@EACH
def test_runs_and_draws_as_many_pictures(notebook, tmp_path):
    script = "\n".join([STRICT, *("".join(cell["source"]) for cell in code_cells(notebook)), COUNT])
    assert int(run_python("-c", script, cwd=tmp_path).split()[-1]) == pictures(notebook)
