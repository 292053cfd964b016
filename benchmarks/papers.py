"""Reruns the papers' experiments at full size: executes their notebooks in place, and prints the tables.

python benchmarks/papers.py        # all three
python benchmarks/papers.py 3 4    # by number
"""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"

if __name__ == "__main__":
    for number in sys.argv[1:] or "234":
        paths = list(FOLDER.glob(f"{number}_*.ipynb"))
        if not paths:
            sys.exit(f"There is no notebook {number}. Choose from 2, 3 and 4.")
        notebook = nbformat.read(paths[0], as_version=4)
        client = NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": FOLDER}})
        client.execute(env=os.environ | {"PYTHONWARNINGS": "ignore:IProgress not found"})
        nbformat.write(notebook, paths[0])
        print(f"\n# {paths[0].name}")
        for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
            if output.output_type != "display_data":
                print(output.get("text") or output.data["text/plain"], end="\n\n", flush=True)
