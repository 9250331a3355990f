"""Run the tutorials, or those whose numbers are given. ``--write`` stores their outputs."""

import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "tutorials"
# A backend that is set from outside would keep the pictures out of the notebooks.
os.environ.pop("MPLBACKEND", None)

names = [f"{word}_" for word in sys.argv[1:] if word != "--write"] or [""]
for path in sorted(path for name in names for path in FOLDER.glob(f"{name}*.ipynb")):
    start = time.perf_counter()
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": str(FOLDER)}}
    NotebookClient(notebook, timeout=600, resources=resources, record_timing=False).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    if warnings := [output.text for output in outputs if "Warning" in output.get("text", "")]:
        sys.exit(f"{path.name} warns: {warnings[0]}")
    if "--write" in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path.name} runs in {time.perf_counter() - start:.0f} s", flush=True)
