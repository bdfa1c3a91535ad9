"""Stores the output and figures of the pages and notebooks, without this computer's details."""

import os
import re
import tempfile
import warnings
from pathlib import Path

import matplotlib
import nbformat
from nbclient import NotebookClient
from outputs import figure_totals, run_page

DOCS = Path(__file__).resolve().parent


def refresh_page(page):
    source, pieces, end = page.read_text("utf-8"), [], 0
    for block, text, figure in run_page(source, {}):
        pieces.append(source[end : block.end("code") + len("```\n")])
        pieces.append(f"\n```text\n{text}```\n" if text else "")
        end = block.end("code" if block["text"] is None else "text") + len("```\n")
        if figure is not None:
            metadata = {"Date": None, "Description": f"totals {figure_totals(figure)}"}
            with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "nlogit_sm"}):
                figure.savefig(page.parent / block["image"], metadata=metadata)
    page.write_text("".join(pieces) + source[end:], "utf-8")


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
matplotlib.use("agg")
with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True):
    os.chdir(folder)  # some pages save files
    for page in (DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))):
        refresh_page(page)
    os.chdir(DOCS)
for path in sorted((DOCS / "notebooks").glob("*.ipynb")):
    run_notebook(path)
