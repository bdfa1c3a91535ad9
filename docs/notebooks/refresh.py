"""Runs the notebooks, and stores their output without anything that belongs to this computer."""

import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                # A warning starts with the path of the cell's temporary file.
                output["text"] = re.sub(r"(?m)^\S+\.py:\d+: ", "", output["text"])
    notebook.metadata.pop("language_info", None)
    nbformat.write(notebook, path)
