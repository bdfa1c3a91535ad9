"""The summary of a fit."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from .._analysis.fitted import interval_headings, wald_table
from .._analysis.hypotheses.chi_squared import ChiSquaredTest
from .._analysis.parameter_functions import ParameterFunction
from .._numerics.arrays import Array
from .._report import Report, Table, column_format, escape_latex
from ..exceptions import SpecificationError
from .inference import LikelihoodResults

_MOST_CHARACTERS, _SMALL_SAMPLE, _SOME_CLUSTERS = 600, 500, 100


def _header(
    results: LikelihoodResults, yname: str | None
) -> list[tuple[tuple[str, str], tuple[str, str]]]:
    estimate, spec = results._estimate, results.model._spec
    covariance = results.cov_type + (f" ({estimate.n_clusters:,})" if estimate.n_clusters else "")
    named = {
        "Dep. Variable": yname or results.model.endog_names,
        "Model": type(results.model).__name__,
    }
    if measures := results._regression_measures():
        items = [*{**named, **measures, "Covariance Type": covariance}.items()]
        items += [("Df Model", str(results.df_model))] * (len(items) % 2)
        return list(zip(items[: len(items) // 2], items[len(items) // 2 :], strict=True))
    least, mean, most = results._fact("set_sizes")
    left = {
        **named,
        "No. Cases": str(results.nobs),
        "Alternatives per case": str(most)
        if least == most
        else f"{least} to {most}, mean {mean:.2f}",
        "Base": str(spec.design_info.base),
        "Df Model": str(results.df_model),
        "Covariance Type": covariance + (", corrected" if estimate.uncorrected is not None else ""),
        "Converged": str(results.converged),
    }
    if estimate.is_given:
        return _of_given_values(results, left)
    is_pseudo = results._fact("has_sampling_weights")
    null = "constants" if results._fact("null_has_constants") else "equal shares"
    right = {
        "Log Pseudo-Lik." if is_pseudo else "Log-Likelihood": f"{results.llf:.5f}",
        f"LL-Null ({null})": f"{results.llnull:.5f}",
        "LL-Zero (equal shares)": f"{results.llzero:.5f}",
        "Pseudo R-squ.": f"{results.prsquared:.4f}",
        "LLR p-value": "n/a" if np.isnan(results.llr_pvalue) else f"{results.llr_pvalue:.4g}",
        "AIC": f"{results.aic:.3f}",
        "BIC": f"{results.bic:.3f}",
        "Hit rate": f"{results.hit_rate:.4f}",
    }
    return list(zip(left.items(), right.items(), strict=True))


def _of_given_values(
    results: LikelihoodResults, usual: dict[str, str]
) -> list[tuple[tuple[str, str], tuple[str, str]]]:
    names = "Model", "Base", "No. Cases", "Alternatives per case"
    items = [(name, usual[name]) for name in names]
    if not np.isnan(results.llf):
        items += [("Log-Likelihood", f"{results.llf:.5f}"), ("Hit rate", f"{results.hit_rate:.4f}")]
    return list(zip(items[::2], items[1::2], strict=True))


def _equation(row: Array, target: float, names: Sequence[str]) -> str:
    """Each term stands on the side where it has a plus sign."""
    sign = 1 if (row > 0).any() else -1
    row, target = sign * row, sign * target + 0.0

    def terms(weights: Array) -> list[str]:
        pairs = ((weights[j], names[j]) for j in np.flatnonzero(weights > 0).tolist())
        return [name if weight == 1 else f"{weight:.10g} * {name}" for weight, name in pairs]

    left, right = terms(row), terms(-row)
    right += [f"{target:.10g}"] if target or not right else []
    return f"{' + '.join(left) or 0} = {' + '.join(right)}".replace(" + -", " - ")


def _frame(
    names: Sequence[str], value: Array, error: Array, null: Array | float, alpha: float, df: float
) -> pd.DataFrame:
    z = "t" if np.isfinite(df) else "z"
    columns = ["Coef.", "Std.Err.", z, f"P>|{z}|", *interval_headings(alpha)]
    return pd.DataFrame(wald_table(value, error, null, alpha, df), list(names), columns)


def _blocks(
    results: LikelihoodResults, xname: Sequence[str] | None, alpha: float
) -> list[tuple[str, pd.DataFrame]]:
    fit, spec = results._fit, results.model._spec
    names = spec.names if xname is None else list(xname)
    if len(names) != len(spec.names):
        raise SpecificationError(
            f"xname must have a name for each of the {len(spec.names)} parameters."
        )
    frame = _frame(names, fit.params, results.bse.to_numpy(), spec.tested_values, alpha, fit.df)
    sections = itertools.groupby(range(len(names)), lambda i: spec.parameters[i].section)
    blocks = [(title, frame.iloc[list(rows)]) for title, rows in sections]
    for title, labels, function, replaced in spec.derived(fit.params):
        value, error = ParameterFunction(fit, function).with_errors()
        blocks = [block for block in blocks if not replaced or block[0] != replaced]
        blocks.append((title, _frame(labels, value, error, np.nan, alpha, fit.df)))
    for title, figures in results._further_figures().items():
        blocks.append((title, _frame(*figures, np.nan, alpha, fit.df)))
    return blocks


def _table(
    title: str, frame: pd.DataFrame, name_width: int, number: Callable[[float], str]
) -> Table:
    rows = []
    for name, (value, error, z, pvalue, lower, upper) in zip(
        frame.index, frame.to_numpy(), strict=True
    ):
        test = ["", ""] if np.isnan(z) else [f"{z:.3f}", f"{pvalue:.3f}"]
        rest = (
            ["fixed", "", "", "", ""]
            if error == 0
            else [number(error), *test, number(lower), number(upper)]
        )
        rows.append([name, number(value), *rest])
    header = ["", "coef", "std err", *frame.columns[2:]]
    return Table(rows, "lrrrrrr", header, title, least=(name_width, 9, 9, 7, 5, 9, 9))


def _paragraphs(results: LikelihoodResults) -> list[str]:
    spec, held = results.model._spec, results._fit_options.restrictions
    equations = [_equation(*pair, spec.names) for pair in zip(held.equal, held.target, strict=True)]
    described = spec.describe() + [("Constraints", "; ".join(equations))] * bool(equations)
    lines = [
        f"{label}: {text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + ' ...'}"
        for label, text in described
    ]
    if results.use_t:
        why = ", one less than the clusters" if results._estimate.n_clusters else ""
        lines.append(
            f"Tests and intervals use t with {results.df_resid_inference:,.0f} degrees of "
            f"freedom{why}."
        )
    has_profile = not (results._fit.objections.profile or results._estimate.is_given)
    has_few_clusters = 0 < results._estimate.n_clusters < _SOME_CLUSTERS
    if (
        has_profile
        and spec.is_scale.any()
        and (has_few_clusters or results._fact("n_choices") < _SMALL_SAMPLE)
    ):
        lines.append(
            "With this few cases or clusters, the Wald interval of a lambda or scale can cover too "
            "seldom. conf_int(method='profile') is more reliable."
        )
    if (control := spec.design_info.control) and not results._estimate.is_given:
        lines.append(
            "The errors allow for the first stage, whose least conditional F is "
            f"{control.tests[:, 2].min():.2f}."
        )
    if (facts := results._fact("against_logit")) and (test := ChiSquaredTest(*facts)).df > 0:
        verdict = f"p-value = {test.pvalue:.4g}." if test.valid else f"not valid: {test.reason}"
        line = f"LR test against the MNL: chi2({test.df}) = {test.statistic:.4f}, {verdict}"
        lines.append(" ".join([line, *test.remarks]))
    if (errors := results.simulation_error) is not None:
        relative = (errors.iloc[1:] / results.bse.where(results.bse > 0)).max()
        state = results._estimate.integration
        at = f" at {state['draws']:,} draws" if state else ""
        lines.append(
            f"Simulation error{at}: {errors.iloc[0]:.2g} in the log likelihood, and up to "
            f"{relative:.2g} standard errors in the estimates."
            + (" Raise draws." if relative > 0.25 else "")
        )
    return lines + [f"[{i}] {note}" for i, note in enumerate(results.notes, 1)]


def make_summary(
    results: LikelihoodResults, yname: str | None, xname: Any, title: str | None, alpha: float
) -> Report:
    rows = [[f"{a}:", b, f"  {c}:", d] for (a, b), (c, d) in _header(results, yname)]
    blocks = _blocks(results, xname, alpha)
    name_width = max(len(name) for _, frame in blocks for name in frame.index)
    values, errors = np.vstack([frame.to_numpy()[:, :2] for _, frame in blocks]).T
    style = name_width, column_format(values, errors, 5)
    tables = [Table(rows, "lrlr"), *(_table(*block, *style) for block in blocks)]
    return Report(title or f"{results.model._title} results", tables, _paragraphs(results))


class _Summary2(summary2.Summary):
    """statsmodels' frame-based summary, which would pass labels on as HTML and LaTeX."""

    def _report(self) -> Report:
        tables = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            cells = [
                [settings["float_format"] % x if isinstance(x, float) else str(x) for x in row]
                for row in frame.to_numpy()
            ]
            header = list(map(str, frame.columns))
            if settings["index"]:
                cells = [[str(name), *row] for name, row in zip(frame.index, cells, strict=True)]
                header = ["", *header]
            aligns = "l" + settings["align"] * (len(header) - 1)
            tables.append(Table(cells, aligns, header if settings["header"] else None))
        return Report(self.title, tables, self.extra_txt)

    def as_html(self) -> str:
        return self._report().as_html()

    def as_latex(self, label: str = "") -> str:
        caption = rf"\caption{{{escape_latex(self.title)}}}\label{{{label}}}"
        body = self._report().as_latex().partition("\n\n")[2]
        return "\n".join([r"\begin{table}", caption, body, r"\end{table}"])


def make_summary2(
    results: LikelihoodResults,
    yname: str | None,
    xname: Any,
    title: str | None,
    alpha: float,
    float_format: str,
) -> summary2.Summary:
    summary = _Summary2()
    summary.add_title(title or f"{results.model._title} results")
    summary.add_array(
        np.array([[f"{a}:", b, f"{c}:", d] for (a, b), (c, d) in _header(results, yname)]),
        align="l",
    )
    for heading, frame in _blocks(results, xname, alpha):
        summary.add_df(frame, float_format=float_format)
        if heading:
            summary.add_text(f"Table {len(summary.tables)}: {heading}.")
    for paragraph in _paragraphs(results):
        summary.add_text(paragraph)
    return summary
