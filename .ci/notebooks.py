"""Run the tutorials. With ``--write``, store their outputs in them."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "tutorials"

for path in sorted(FOLDER.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": str(FOLDER)}}
    NotebookClient(notebook, timeout=600, resources=resources, record_timing=False).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    if warnings := [output.text for output in outputs if "Warning" in output.get("text", "")]:
        sys.exit(f"{path.name} warns: {warnings[0]}")
    if "--write" in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path.name} runs", flush=True)
