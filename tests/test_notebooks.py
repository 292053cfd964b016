import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_keeps_its_plots_and_runs_at_a_small_size(path, request):
    def plots():
        return sum("image/png" in output.get("data", {}) for cell in code for output in cell.outputs)

    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    saved = plots()
    assert saved, "Commit the notebook with its outputs."
    environment = os.environ | {"TORCHNLME_SMALL": "1", "OMP_NUM_THREADS": "1"}
    environment.pop("MPLBACKEND", None)
    if any("warfarin(" in cell.source for cell in code):
        environment["TORCHNLME_DATA"] = str(request.getfixturevalue("shared") / "files")
    NotebookClient(notebook, resources={"metadata": {"path": FOLDER}}).execute(env=environment)
    assert plots() == saved
