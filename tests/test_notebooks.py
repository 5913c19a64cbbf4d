"""The notebooks are stored with clean outputs, and still run."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_the_docs_list_every_notebook():
    listed = re.findall(r"\(\.\./notebooks/(.+?)\)", (ROOT / "docs/notebooks.md").read_text())
    assert sorted(listed) == [path.name for path in NOTEBOOKS]


@each_notebook
def test_it_is_stored_small_and_with_its_outputs(path):
    assert path.stat().st_size < 500_000
    cells = code_cells(nbformat.read(path, 4))
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [out for out in outputs if out.output_type == "error" or out.get("name") == "stderr"]


@each_notebook
def test_it_imports_nothing_from_the_checkout(path):
    source = "\n".join(cell.source for cell in code_cells(nbformat.read(path, 4)))
    assert not re.findall(r"sys\.path|(?:from|import) (?:benchmarks|tests)\b", source)


@pytest.mark.notebook
@each_notebook
def test_it_runs_at_a_reduced_size(path, monkeypatch, tmp_path):
    monkeypatch.setenv("INVJAX_NOTEBOOK_QUICK", "1")
    nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=600)
