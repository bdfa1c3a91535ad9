"""Tables for the terminal, HTML and LaTeX, in which labels always stay text."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ._numerics.arrays import Array

WIDTH = 78

_SIDES = {"l": "left", "r": "right"}

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    '"': r"{\char34}",
    "`": r"\textasciigrave{}",
    "\n": " ",
}

_TABLE_STYLE = (
    "border-collapse: collapse; border-top: 1px solid; border-bottom: 1px solid; "
    "margin-bottom: 1em; white-space: nowrap; font-variant-numeric: tabular-nums"
)
_CAPTION_STYLE = "caption-side: top; text-align: left; white-space: normal"

# MathJax would set the text between two dollar signs as a formula.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def escape_latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in text)
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # a pair would join into one sign


def as_plain_html(markup: str) -> str:
    return f'<div class="{_NO_MATHEMATICS}">\n{markup}\n</div>'


def _csv(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(_not_a_formula, row) for row in rows])
    return text.getvalue()


def _not_a_formula(cell: str) -> str:
    """A spreadsheet would run a label that starts with one of these signs."""
    try:
        float(cell)
    except ValueError:
        return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    return cell


def number(value: Any, decimals: int = 5) -> str:
    """Fixed decimals, unless they would leave fewer than three digits or far too many."""
    if not isinstance(value, (float, np.floating)):
        return str(value)
    if value == 0 or not np.isfinite(value) or 10.0 ** (2 - decimals) <= abs(float(value)) < 1e9:
        return f"{value + 0.0:.{decimals}f}"
    return f"{value:.{max(decimals - 2, 2)}e}"


def column_format(values: Array, errors: Array, decimals: int) -> Callable[[float], str]:
    """One for all of a table's figures, that leaves the smallest error three digits.

    A value without an error stands in for it.
    """
    sizes = np.where(errors > 0, errors, np.abs(values))
    least = sizes[sizes > 0].min(initial=1.0)
    needed = max(decimals, 2 - int(np.floor(np.log10(least))))
    greatest = np.abs(np.append(values, errors))
    if needed > decimals + 3 or greatest[np.isfinite(greatest)].max(initial=0) >= 1e9:
        return lambda value: f"{value + 0.0:.{decimals - 1}e}"
    return lambda value: f"{round(value, needed) + 0.0:.{needed}f}"


class Table(SimpleTable):
    """Cells that are already text. By column, ``aligns`` has l or r, and ``least`` a width."""

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        aligns: str,
        header: Sequence[str] | None = None,
        title: str = "",
        least: Sequence[int] = (),
    ) -> None:
        super().__init__([list(row) for row in rows], header and list(header), title=title)
        self._cells, self._aligns, self._header, self._least = rows, aligns, header, least

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._cells, self._aligns, self._header, self.title, self._least)

    @classmethod
    def of_frame(
        cls, frame: pd.DataFrame, title: str = "", decimals: int = 4, errors: str | None = None
    ) -> Table:
        """Its cells are text, or else figures with the estimates first and a column of errors."""
        labels = [key if frame.index.nlevels > 1 else (key,) for key in frame.index]
        figure: Callable[[float], str] = str
        if errors is not None:
            figure = column_format(frame.iloc[:, 0].to_numpy(), frame[errors].to_numpy(), decimals)
        rows = [
            [*map(str, label), *(x if isinstance(x, str) else figure(x) for x in values)]
            for label, values in zip(labels, frame.itertuples(index=False), strict=True)
        ]
        header = [*(str(name or "") for name in frame.index.names), *map(str, frame.columns)]
        return cls(rows, "l" * frame.index.nlevels + "r" * frame.shape[1], header, title)

    @property
    def _rows(self) -> list[Sequence[str]]:
        return [*([self._header] if self._header else []), *self._cells]

    def _widths(self) -> list[int]:
        widths = [max(map(len, column)) for column in zip(*self._rows, strict=True)]
        return [max(pair) for pair in zip_longest(widths, self._least, fillvalue=0)]

    @property
    def width(self) -> int:
        return sum(self._widths()) + 2 * (len(self._aligns) - 1)

    def as_text(self, width: int = 0, **_: Any) -> str:
        widths, width = self._widths(), max(width, self.width)
        stretched = [i for i, align in enumerate(self._aligns) if align == "r"] or [len(widths) - 1]
        for spare in range(width - self.width):
            widths[stretched[spare % len(stretched)]] += 1
        lines = [
            "  ".join(
                cell.ljust(size) if align == "l" else cell.rjust(size)
                for cell, size, align in zip(row, widths, self._aligns, strict=True)
            ).rstrip()
            for row in self._rows
        ]
        if self._header:
            lines.insert(1, "-" * width)
        return "\n".join([*textwrap.wrap(self.title, width), *lines])

    def as_html(self, **_: Any) -> str:
        """Styled in place, so that it needs no style sheet."""
        lines = [f'<table class="simpletable {_NO_MATHEMATICS}" style="{_TABLE_STYLE}">']
        if self.title:
            lines.append(f'<caption style="{_CAPTION_STYLE}">{html.escape(self.title)}</caption>')
        for row in self._rows:
            tag, rule = ("th", "; border-bottom: 1px solid") if row is self._header else ("td", "")
            cells = (
                f'<{tag} style="text-align: {_SIDES[align]}; padding: 0.1em 0.6em{rule}">'
                f"{html.escape(cell, False)}</{tag}>"
                for cell, align in zip(row, self._aligns, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        lines = [" & ".join(map(escape_latex, row)) + r" \\" for row in self._rows]
        if self._header:
            lines.insert(1, r"\hline")
        lines = [rf"\begin{{tabular}}{{{self._aligns}}}", r"\hline", *lines]
        lines += [r"\hline", r"\end{tabular}"]
        if self.title:
            lines.insert(0, escape_latex(self.title) + r"\par\smallskip")
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        return _csv(self._rows)


class Report(Summary):
    """A statsmodels Summary: a title, tables, and paragraphs below them."""

    def __init__(self, title: str, tables: Iterable[Table], paragraphs: Iterable[str] = ()) -> None:
        super().__init__()
        self.title, self.tables = title, list(tables)
        self.add_extra_txt(list(paragraphs))

    def _paragraphs(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        width = max([WIDTH, *(getattr(table, "width", 0) for table in self.tables)])
        lines = [self.title.center(width).rstrip(), "=" * width]
        for table in self.tables:
            lines += [table.as_text(width=width), "=" * width]
        wrap = textwrap.TextWrapper(
            width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
        return "\n".join([*lines, *map(wrap.fill, self._paragraphs())])

    def as_html(self) -> str:
        paragraphs = (f"<p>{html.escape(text, quote=False)}</p>" for text in self._paragraphs())
        title = f"<p><strong>{html.escape(self.title)}</strong></p>"
        tables = (table.as_html() for table in self.tables)
        return as_plain_html("\n".join([title, *tables, *paragraphs]))

    def as_csv(self) -> str:
        tables = [table.as_csv() for table in self.tables]
        return "\n".join([*tables, _csv([text] for text in self._paragraphs())])

    def as_latex(self) -> str:
        title = rf"\begin{{center}}\textbf{{{escape_latex(self.title)}}}\end{{center}}"
        tables = (table.as_latex_tabular() for table in self.tables)
        return "\n\n".join([title, *tables, *map(escape_latex, self._paragraphs())])


class WideFrame(pd.DataFrame):
    """A DataFrame that wraps in a terminal, where pandas would hide its middle columns."""

    @property
    def _constructor(self) -> type[WideFrame]:
        return WideFrame

    def __repr__(self) -> str:
        with pd.option_context("display.max_columns", 40):
            return super().__repr__()

    def _repr_html_(self) -> str:
        return as_plain_html(self.to_html(max_rows=60, notebook=True))


class Displayed(ABC):
    """Shows as its summary in a terminal and a notebook."""

    @abstractmethod
    def summary(self) -> Report: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
