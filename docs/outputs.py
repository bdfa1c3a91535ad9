"""Runs a page's Python blocks. What one prints follows it as text, and its `figure` as an image."""

import contextlib
import io
import re
from typing import NamedTuple

import numpy as np

BLOCK = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(\n```text\n(?P<text>.*?)```\n)?"
    r"(\n!\[[^\]]*\]\((?P<image>[^)]+)\)\n)?",
    re.S,
)


class Output(NamedTuple):
    block: re.Match
    text: str
    figure: object


def run_page(source, names):
    for block in BLOCK.finditer(source):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], "<page>", "exec"), names)
        text = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        yield Output(block, text, names["figure"] if block["image"] else None)


def figure_totals(figure):
    """A few sums of what it draws. The stored picture has them, so that a test sees it go stale."""
    axes = figure.axes[0]
    kinds = [
        [line.get_xydata() for line in axes.lines],
        [path.vertices.mean(axis=0) for each in axes.collections for path in each.get_paths()],
        [[patch.get_width()] for patch in axes.patches],
        [image.get_array() for image in axes.images],
        [[float(x) for x in re.findall(r"\d+\.\d+", text.get_text())] for text in axes.texts],
    ]
    return [float(sum(np.nansum(np.abs(each)) for each in kind)) for kind in kinds]
