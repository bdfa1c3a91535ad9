"""Several fits in one table, for a paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._analysis.fitted import z_test
from .._messages import Note, check_count, check_flag, listing, warn
from .._report import Displayed, Report, Table, escape_latex
from ..exceptions import SpecificationError
from .results import ChoiceResults

_LEVELS = (0.1, 0.05, 0.01)
# What a parameter can be, other than what its name is in an MNL.
_MEANINGS = {
    "log": "a lognormal coefficient has the mean and sd of its log, and no test of that mean.",
    "money": "the coefficients are in money, and the price's is minus its effect on utility.",
    "by step": "each coefficient is on the scale of its own step.",
}


class Comparison(Displayed):
    """The result of `compare`.

    Attributes
    ----------
    table : DataFrame
        The cells as text, with a column for each model. Each estimate has its standard error in the
        row below, and the measures of fit come last. A name that is a log, or is in money in
        some fits only, says so and has rows of its own.
    params, bse : DataFrame
        The same estimates and errors as numbers, with NaN where a model lacks the parameter.
    notes : list of str
    """

    def __init__(self, fits: Mapping[str, ChoiceResults], decimals: int, stars: bool) -> None:
        names = list(dict.fromkeys(name for fit in fits.values() for name in fit.params.index))
        parameters = {p.name: p for fit in fits.values() for p in fit.model._spec.parameters}
        names.sort(key=lambda name: parameters[name].coefficient is None)
        self.params, self.bse = (
            pd.DataFrame({label: getattr(fit, kind) for label, fit in fits.items()}).loc[names]
            for kind in ("params", "bse")
        )
        meanings = {label: _meanings(fit) for label, fit in fits.items()}
        rows = {
            name: list(dict.fromkeys(own[name] for own in meanings.values() if name in own))
            for name in names
        }
        keys = [(name, meaning) for name in names for meaning in rows[name]]
        titles = [f"{n} ({m})" if m and (len(rows[n]) > 1 or m == "log") else n for n, m in keys]
        columns = {
            label: _cells(
                fit, [n if meanings[label].get(n) == m else None for n, m in keys], decimals, stars
            )
            for label, fit in fits.items()
        }
        estimates = pd.DataFrame(columns, [row for title in titles for row in (title, "")])
        measures = pd.DataFrame({label: _measures(fit) for label, fit in fits.items()})
        self.table = pd.concat([estimates, measures])
        self.notes = [
            "Standard errors in parentheses." + " * p < 0.1, ** p < 0.05, *** p < 0.01." * stars
        ]
        if stars and (ones := [name for name in names if parameters[name].null == 1]):
            self.notes.append(f"Stars test {listing(ones, 8)} against 1, and the rest against 0.")
        for meaning, text in _MEANINGS.items():
            if labels := [label for label, own in meanings.items() if meaning in own.values()]:
                self.notes.append(f"In {listing(labels, 8)}, {text}")
        if failed := [label for label, fit in fits.items() if not fit.converged]:
            self.notes.append(f"Not at a maximum: {listing(failed)}.")
        samples = {label: fit._fact("fingerprint") for label, fit in fits.items()}
        first = next(iter(samples))
        if others := [label for label in samples if samples[label] != samples[first]]:
            self.notes.append(
                f"The sample of {listing(others)} differs from that of {listing([first])} in its "
                "cases, choice sets, outcomes or weights, so their fit cannot be compared."
            )
            warn([Note(self.notes[-1], ValueWarning)])

    def summary(self) -> Report:
        """The table with its notes."""
        return Report("Model comparison", [Table.of_frame(self.table)], self.notes)

    def as_text(self) -> str:
        """For a terminal."""
        return self.summary().as_text()

    def as_html(self) -> str:
        """For a web page."""
        return self.summary().as_html()

    def as_latex(self) -> str:
        """A ``tabular`` and its notes, which need no package."""
        notes = escape_latex(" ".join(self.notes))
        return f"{Table.of_frame(self.table).as_latex_tabular()}\n{{\\footnotesize {notes}}}"

    def as_csv(self) -> str:
        """For a spreadsheet."""
        return self.summary().as_csv()


def _fixed(value: float, decimals: int) -> str:
    """With more decimals where these would leave under two digits."""
    needed = 1 - int(np.floor(np.log10(abs(value)))) if 0 < abs(value) < np.inf else 0
    return f"{value:.{max(decimals, needed)}f}" if needed <= decimals + 4 else f"{value:.1e}"


def _meanings(fit: ChoiceResults) -> dict[str, str]:
    """Parameters of one name share a row only if they mean the same."""
    spec = fit.model._spec
    usual = spec.utility.measured_in
    logs = [name for name, is_log in zip(spec.names, spec.is_log, strict=True) if is_log]
    logs += [f"sd:{name}" for name in logs]
    return {
        p.name: "log" if p.name in logs else "" if p.units_of is None else usual
        for p in spec.parameters
    }


def _cells(fit: ChoiceResults, names: list[str | None], decimals: int, stars: bool) -> list[str]:
    params, errors, cells = fit.params, fit.bse, []
    pvalues = z_test(params - fit.model._spec.tested_values, errors, fit._fit.df)[1]
    for name in names:
        if name is None:
            cells += ["", ""]
            continue
        marks = "*" * sum(bool(pvalues[name] < level) for level in _LEVELS) * stars
        error = "fixed" if errors[name] == 0 else _fixed(errors[name], decimals)
        cells += [_fixed(params[name], decimals) + marks, f"({error})"]
    return cells


def _measures(fit: ChoiceResults) -> dict[str, str]:
    return {
        "Cases": f"{fit.nobs:,}",
        "Parameters": str(fit.df_modelwc),
        "Log likelihood": f"{fit.llf:.3f}",
        "AIC": f"{fit.aic:.3f}",
        "BIC": f"{fit.bic:.3f}",
        "Pseudo R-squared": f"{fit.prsquared:.4f}",
        "Covariance": fit.cov_type,
    }


def compare(
    results: Mapping[str, ChoiceResults] | Sequence[ChoiceResults],
    *,
    decimals: int = 4,
    stars: bool = True,
) -> Comparison:
    """Put several fits side by side: estimates and errors, then measures of fit.

    Parameters
    ----------
    results : dict or list
        The fits, under the headings that they should have. A list is numbered.
    decimals : int
        Of the estimates and errors. A small number gets more, to keep two digits.
    stars : bool
        Whether to mark significance. Lambdas and scales are tested against 1.

    Returns
    -------
    Comparison
        Its ``table`` has a column for each fit, two rows for each parameter, and then the measures
        of fit. It has ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``, and warns if
        the fits are on different cases or weights.

    Examples
    --------
    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> small = nl.MultinomialLogit.from_formula("choice ~ 0 + gc", travel, **keys).fit()
    >>> large = nl.MultinomialLogit.from_formula("choice ~ 0 + gc + ttme", travel, **keys).fit()
    >>> nl.compare({"cost": small, "cost and wait": large}).table
                            cost cost and wait
    gc                -0.0146***    -0.0106***
                        (0.0033)      (0.0035)
    ttme                            -0.0130***
                                      (0.0029)
    Cases                    210           210
    Parameters                 1             2
    Log likelihood      -280.628      -270.108
    AIC                  563.255       544.216
    BIC                  566.602       550.911
    Pseudo R-squared      0.0110        0.0481
    Covariance         nonrobust     nonrobust
    """
    if isinstance(results, Sequence):
        results = {f"({i})": fit for i, fit in enumerate(results, 1)}
    is_right = isinstance(results, Mapping) and len(results) > 0
    if not is_right or not all(isinstance(fit, ChoiceResults) for fit in results.values()):
        raise SpecificationError("compare takes fits by name, as in {'MNL': model.fit(), ...}.")
    return Comparison(results, check_count("decimals", decimals, 0), check_flag("stars", stars))
