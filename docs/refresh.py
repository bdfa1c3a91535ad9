"""Redraws the README's figure, and stores the notebooks' output without this computer's details."""

import contextlib
import io
import os
import re
from pathlib import Path

import matplotlib
import nbformat
from nbclient import NotebookClient

DOCS = Path(__file__).parent


def draw_figure():
    code = re.findall(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text("utf-8"), re.S)
    names = {}
    with contextlib.redirect_stdout(io.StringIO()):
        exec("".join(code), names)
    # Text stays text, so that a test can read the numbers.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "nlogit_sm"}):
        names["figure"].savefig(DOCS / "figures" / "elasticities.svg", metadata={"Date": None})


def run_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                # A warning starts with the path of the cell's temporary file.
                output["text"] = re.sub(r"(?m)^\S+\.py:\d+: ", "", output["text"])
    notebook.metadata.pop("language_info", None)
    nbformat.write(notebook, path)


os.environ["NLOGIT_SM_PROGRESS"] = "0"
draw_figure()
for path in sorted((DOCS / "notebooks").glob("*.ipynb")):
    run_notebook(path)
