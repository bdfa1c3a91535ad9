"""What the plots share: axes, labels, legends, and estimates with their intervals."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES, _MARKERS = ("-", "--", ":", "-."), "os^D"


def axes_for(ax: Axes | None, width: float = 6.4, height: float = 4.0) -> tuple[Any, Axes]:
    if ax is not None:
        return ax.figure, ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install the 'plot' extra, nlogit_sm[plot], or run: pip "
            "install matplotlib"
        ) from None
    return pyplot.subplots(figsize=(width, height), layout="constrained")


def wrapped(label: Any, width: int = 18) -> str:
    """Wrapped, and with no dollar sign left to start a formula."""
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return textwrap.fill(text, width).replace("$", r"\$")


def add_legend(axes: Axes, lines: Sequence[Any], names: Sequence[Any]) -> None:
    legend = axes.legend(
        lines, ["line"] * len(lines), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False
    )
    # Given as a label, one that starts with an underscore would be left out.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(wrapped(name))


def draw_shares(
    axes: Axes, grid: list[Any], is_numeric: bool, tables: list[pd.DataFrame], size: int
) -> list[Any]:
    """A colour for each of the ``size`` alternatives, and a style for each group of them."""
    estimate, lower, upper = (
        np.array([table[end] for table in tables]).T.clip(0, 1)
        for end in ("estimate", "lower", "upper")
    )
    lines: list[Any] = []
    for j, share in enumerate(estimate):
        colour, style = f"C{j % size}", j // size % len(_LINES)
        if is_numeric:
            lines += axes.plot(grid, share, _LINES[style], color=colour)
            axes.fill_between(grid, lower[j], upper[j], color=colour, alpha=0.2, linewidth=0)
            continue
        places = np.arange(len(grid)) + 0.4 * ((j + 0.5) / len(estimate) - 0.5)
        lines += axes.plot(places, share, _MARKERS[style], color=colour)
        axes.vlines(places, lower[j], upper[j], color=colour)
    if is_numeric:
        axes.set_xlim(grid[0], grid[-1])
    else:
        axes.set_xticks(
            range(len(grid)), [wrapped(f"{x:g}" if isinstance(x, float) else x) for x in grid]
        )
    return lines


def draw_intervals(
    tables: Mapping[Any, pd.DataFrame], xlabel: str, alpha: float, ax: Axes | None
) -> tuple[Any, Axes]:
    """A row for each label, and a colour for each table of estimates and their two ends."""
    rows = list(dict.fromkeys(label for table in tables.values() for label in table.index))
    height = 1.1 + len(rows) * (0.17 + 0.12 * len(tables))
    figure, axes = axes_for(ax, 7.2, min(height, 40))
    axes.axvline(0, color="0.6", linewidth=1)
    lines = []
    for i, table in enumerate(tables.values()):
        places = pd.Index(rows).get_indexer(table.index) + 0.6 * ((i + 0.5) / len(tables) - 0.5)
        estimate, lower, upper = table.to_numpy().T
        lines += axes.plot(
            estimate, places, _MARKERS[i % len(_MARKERS)], color=f"C{i}", markersize=5
        )
        axes.hlines(places, lower, upper, color=f"C{i}")
    axes.set_yticks(range(len(rows)), [wrapped(label, 44) for label in rows])
    axes.set(xlabel=f"{xlabel}, with {100 * (1 - alpha):g}% interval", ylim=(len(rows) - 0.5, -0.5))
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    if len(tables) > 1:
        add_legend(axes, lines, list(tables))
    return figure, axes
