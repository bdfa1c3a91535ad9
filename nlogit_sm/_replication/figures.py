"""A published figure beside a computed one, and the fits that fits.json describes."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import import_module, resources
from typing import Any, NamedTuple

from statsmodels.tools.sm_exceptions import ModelWarning

from .. import datasets
from .._report import Report, Table


class Figure(NamedTuple):
    """It holds within one unit of its last digit, or within a tolerance.

    Where the source is wrong, it is ``corrected`` that must hold.
    """

    label: str
    published: str
    computed: float
    corrected: str = ""
    rtol: float = 0.0
    atol: float = 0.0

    @property
    def decimals(self) -> int:
        return len((self.corrected or self.published).partition(".")[2])

    @property
    def difference(self) -> float:
        return self.computed - float(self.corrected or self.published)

    @property
    def holds(self) -> bool:
        relative = self.rtol * abs(float(self.corrected or self.published))
        return abs(self.difference) <= max(1.000001 * 10.0**-self.decimals, relative, self.atol)


def comparison(title: str, figures: list[Figure], remarks: Iterable[str]) -> Report:
    has_corrections = any(figure.corrected for figure in figures)
    rows = [
        [
            figure.label,
            figure.published,
            *([figure.corrected] if has_corrections else []),
            f"{figure.computed:.{figure.decimals + 1}f}",
            f"{figure.difference:+.1e}",
            "ok" if figure.holds else "MISMATCH",
        ]
        for figure in figures
    ]
    sources = ["published", "corrected"] if has_corrections else ["published"]
    header = ["", *sources, "computed", "difference", ""]
    return Report(title, [Table(rows, "l" + "r" * (len(header) - 1), header)], remarks)


@cache
def specifications() -> dict[str, Any]:
    text = resources.files(__package__).joinpath("fits.json").read_text()
    return {case["id"]: case for case in json.loads(text)}


def make_model(name: str, kind: str | None = None, **changes: Any) -> Any:
    case = specifications()[name]
    model_type = getattr(import_module(__name__.partition(".")[0]), kind or case["model"])
    return model_type.from_formula(
        case["formula"], getattr(datasets, case["data"])(), **{**case["options"], **changes}
    )


def quiet_fit(model: Any, constraints: str | None = None, **options: Any) -> Any:
    """The warnings stay on the summary as notes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return (
            model.fit(**options)
            if constraints is None
            else model.fit_constrained(constraints, **options)
        )


@cache
def fitted(name: str) -> Any:
    case = specifications()[name]
    return quiet_fit(make_model(name), case.get("constraints"), **case.get("fit", {}))


def estimates(name: str, superseded: dict[str, str] | None = None) -> Iterator[Figure]:
    """A fit's figures. With ``superseded``, those in fits.json correct these published ones."""
    case, results = specifications()[name], fitted(name)
    rows = [("log likelihood", case["llf"], results.llf, 0.0, case.get("llf_tol", 0.0))]
    for parameter, (value, *errors) in case["params"].items():
        rows.append((parameter, value, results.params[parameter], case.get("rtol", 0.0), 0.0))
        rows += [
            ("  std err", error, results.bse[parameter], case.get("rtol", 0.0), 0.0)
            for error in errors
        ]
    for label, expected, computed, rtol, atol in rows:
        if superseded is None:
            yield Figure(label, expected, computed, "", rtol, atol)
        else:
            yield Figure(label, superseded.get(label, ""), computed, expected, rtol, atol)
