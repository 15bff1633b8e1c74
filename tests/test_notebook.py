"""The example notebook, in a real kernel."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

_CHECK = """
assert len(results) == 9
best = results.groupby("trust").accuracy.mean()
assert best.central > best.local and best.shuffle > best.local > 0.5
fedsim.train(model, train=train, test=test, data={"label": "renews"}, rounds=2);
"""


def test_the_notebook_runs_plots_and_shows_a_bar(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(Path(__file__).parents[1] / "examples/own_data.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell(_CHECK))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "round 0/2" in str(notebook.cells[-1].outputs)
