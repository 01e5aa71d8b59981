"""Each notebook runs, and is stored with outputs that read well."""

import re
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
XLA_REMARK = re.compile("slow_operation_alarm|Very slow compile")
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def complaints(notebook):
    """Errors and warnings, apart from XLA's remark that a busy machine compiles slowly."""
    found = [o for o in outputs(notebook) if o.output_type == "error" or o.get("name") == "stderr"]
    return [o for o in found if "Warning" in str(o) or not XLA_REMARK.search(str(o))]


@pytest.mark.slow
@each_notebook
def test_it_runs_with_no_warning(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(path, 4)
    stored_pictures = pictures(notebook)
    # This Python, whatever kernels the user has installed, and sockets that are files.
    kernel = AsyncKernelManager(transport="ipc")
    kernel.kernel_spec.argv[0] = sys.executable
    NotebookClient(notebook, kernel).execute(cleanup_kc=True)
    assert not complaints(notebook)
    assert pictures(notebook) == stored_pictures


@each_notebook
def test_it_is_stored_as_it_ran(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert pictures(notebook)
    assert not complaints(notebook)
    text = [o.get("text") or o.data["text/plain"] for o in outputs(notebook)]
    assert not re.search(r"(^|[\s'\"])/\w+/", "\n".join(text)), "an output shows a path"
