"""Comparing fits: side by side in a table, and by Vuong's test."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._analysis.fitted import FittedModel, z_test
from .._analysis.goodness import refuse_different_samples
from .._analysis.hypotheses.chi_squared import FEW_CLUSTERS
from .._analysis.hypotheses.likelihood_ratio import is_nested
from .._data.sampling_design import SamplingDesign
from .._formula.parse import split_outside_brackets
from .._messages import Note, check_count, check_flag, check_option, listing, warn
from .._names import by_names
from .._numerics.arrays import Array, first_of_each
from .._parts.market_errors import NO_LIKELIHOOD
from .._report import Displayed, Report, Table, escape_latex, number
from ..exceptions import DataError, SpecificationError
from .choice_results import ChoiceResults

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

    def __init__(
        self,
        fits: Mapping[str, ChoiceResults],
        decimals: int,
        stars: bool,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        names = list(dict.fromkeys(name for fit in fits.values() for name in fit.params.index))
        parameters = {p.name: p for fit in fits.values() for p in fit.model._spec.parameters}
        names.sort(key=lambda name: parameters[name].coefficient is None)
        self.params, self.bse = (
            pd.DataFrame({label: getattr(fit, kind) for label, fit in fits.items()}).loc[names]
            for kind in ("params", "bse")
        )
        meanings = {label: meanings_of(fit) for label, fit in fits.items()}
        rows = {
            name: list(dict.fromkeys(own[name] for own in meanings.values() if name in own))
            for name in names
        }
        keys = [(name, meaning) for name in names for meaning in rows[name]]
        measures = pd.DataFrame({label: _measures(fit) for label, fit in fits.items()})
        order = dict.fromkeys(name for fit in fits.values() for name in _measures(fit))
        measures = measures.loc[sorted(order, key="Covariance".__eq__)].fillna("")
        shown = renamed([*names, *measures.index], labels)
        titles = [
            shown[n] + f" ({m})" * bool(m and (len(rows[n]) > 1 or m == "log")) for n, m in keys
        ]
        columns = {
            label: _cells(
                fit, [n if meanings[label].get(n) == m else None for n, m in keys], decimals, stars
            )
            for label, fit in fits.items()
        }
        estimates = pd.DataFrame(columns, [row for title in titles for row in (title, "")])
        self.table = pd.concat([estimates, measures.set_axis([shown[n] for n in measures.index])])
        self.notes = [
            "Standard errors in parentheses."
            + (" * p < 0.1, ** p < 0.05, *** p < 0.01." if stars else "")
        ]
        if stars and (ones := [shown[name] for name in names if parameters[name].null == 1]):
            self.notes.append(f"Stars test {listing(ones, 8)} against 1, and the rest against 0.")
        for meaning, text in _MEANINGS.items():
            if these := [label for label, own in meanings.items() if meaning in own.values()]:
                self.notes.append(f"In {listing(these, 8)}, {text}")
        if these := [label for label, fit in fits.items() if _is_out_of_range(fit)]:
            self.notes.append(
                f"In {listing(these, 8)}, sd and corr cannot be read one by one. Report "
                "error_covariance()."
            )
        if given := [label for label, fit in fits.items() if fit._estimate.is_given]:
            self.notes.append(f"Given, and not estimated: {listing(given)}.")
        if failed := [k for k, fit in fits.items() if not fit.converged and k not in given]:
            self.notes.append(f"Not at a maximum: {listing(failed)}.")
        samples = {
            k: fit._fact("fingerprint")
            for k, fit in fits.items()
            if not np.isnan(fit._estimate.llf)
        }
        first = next(iter(samples), "")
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


def renamed(names: Sequence[str], labels: Mapping[str, str] | None) -> dict[str, str]:
    """A label is for a whole name, or for a part between colons wherever that stands."""
    if labels is not None and not isinstance(labels, (Mapping, pd.Series)):
        raise SpecificationError("labels must map names to labels, as in {'gc': 'Cost'}.")
    parts = {name: split_outside_brackets(name, ":") for name in names}
    known = dict.fromkeys([*names, *(part for own in parts.values() for part in own)])
    given = {} if labels is None else {str(name): text for name, text in labels.items()}
    own = {name: str(text) for name, text in by_names(given, known, "labels", "name").items()}
    return {name: own.get(name, ":".join(own.get(p, p) for p in parts[name])) for name in names}


def _is_out_of_range(fit: ChoiceResults) -> bool:
    return any(each.replaces for each in fit.model._spec.derived(fit._estimate.params))


def _fixed(value: float, decimals: int) -> str:
    """With more decimals where these would leave under two digits."""
    needed = 1 - int(np.floor(np.log10(abs(value)))) if 0 < abs(value) < np.inf else 0
    return f"{value:.{max(decimals, needed)}f}" if needed <= decimals + 4 else f"{value:.1e}"


def meanings_of(fit: ChoiceResults) -> dict[str, str]:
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
        is_absent = fit._estimate.is_given and np.isnan(errors[name])
        cells += [_fixed(params[name], decimals) + marks, "" if is_absent else f"({error})"]
    return cells


def _measures(fit: ChoiceResults) -> dict[str, str]:
    if measures := fit._regression_measures():
        return {**measures, "Covariance": fit.cov_type}
    measures = {
        "Cases": f"{fit.nobs:,}",
        "Parameters": str(fit.df_modelwc),
        "Log likelihood": f"{fit.llf:.3f}",
        "AIC": f"{fit.aic:.3f}",
        "BIC": f"{fit.bic:.3f}",
        "Pseudo R-squared": f"{fit.prsquared:.4f}",
        "Covariance": fit.cov_type,
    }
    return dict.fromkeys(measures, "") if np.isnan(fit.llf) else measures


def compare(
    results: Mapping[str, ChoiceResults] | Sequence[ChoiceResults],
    *,
    decimals: int = 4,
    stars: bool = True,
    labels: Mapping[str, str] | None = None,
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
    labels : dict, optional
        New names for the table's rows. A key is a whole name, or a part between colons:
        ``{"hinc": "Income"}`` makes ``hinc:air`` into ``Income:air``.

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
    decimals, stars = check_count("decimals", decimals, 0), check_flag("stars", stars)
    return Comparison(results, decimals, stars, labels)


class VuongTest(Displayed):
    """The result of `vuong_test`.

    Attributes
    ----------
    statistic : float
        Positive if the first model fits better.
    pvalue : float
        Two-sided, and NaN when the test is not valid.
    valid : bool
    reason : str
        Why the test is not valid, or empty.
    """

    def __init__(self, statistic: float, pvalue: float, reason: str, remark: str) -> None:
        self.statistic, self.reason, self.valid = float(statistic), reason, not reason
        self.pvalue, self._remark = float(pvalue) if self.valid else np.nan, remark

    def summary(self) -> Report:
        """The test as a table, with its null hypothesis."""
        row = [number(self.statistic, 4), f"{self.pvalue:.4g}", "yes" if self.valid else "no"]
        better = "first" if self.statistic > 0 else "second"
        lines = [
            "Null hypothesis (H0): the two models are equally close to the truth.",
            f"Not valid: {self.reason}" if self.reason else f"The statistic favours the {better}.",
            self._remark,
        ]
        return Report("Vuong test", [Table([row], "rrr", ["statistic", "p-value", "valid"])], lines)


def vuong_test(
    first: ChoiceResults, second: ChoiceResults, correction: Literal["none", "aic", "bic"] = "none"
) -> VuongTest:
    """Test whether one of two models, neither a special case of the other, fits better.

    It compares the log likelihoods case by case, or by person or cluster if either fit has them.

    Parameters
    ----------
    first, second : results
        Fits to the same cases, choice sets, outcomes and weights.
    correction : {"none", "aic", "bic"}
        The penalty for the difference in the numbers of parameters.

    Returns
    -------
    VuongTest
        Its ``statistic`` is positive if the first model fits better, and its ``pvalue`` two-sided.

    References
    ----------
    Vuong, Q. H. (1989). Likelihood ratio tests for model selection and non-nested hypotheses.
    *Econometrica*, 57(2), 307-333.

    Examples
    --------
    The data cannot say whether income or the size of the party explains more.

    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> income = nl.MultinomialLogit.from_formula("choice ~ gc + ttme | hinc", travel, **keys).fit()
    >>> party = nl.MultinomialLogit.from_formula("choice ~ gc + ttme | psize", travel, **keys).fit()
    >>> test = nl.vuong_test(income, party)
    >>> round(test.statistic, 2), round(test.pvalue, 2)
    (-0.22, 0.83)
    """
    if not (isinstance(first, ChoiceResults) and isinstance(second, ChoiceResults)):
        raise SpecificationError("vuong_test takes the results of two fits, as from model.fit().")
    for each in (first, second):
        each._fit.refuse_if_controlled("This test")
        if each.model._spec.design_info.has_outside:
            raise SpecificationError(NO_LIKELIHOOD)
    refuse_different_samples(first._fit, second._fit)
    penalties = {"none": 0.0, "aic": 1.0, "bic": np.log(first._fact("n_choices")) / 2}
    penalty = penalties[check_option("correction", correction, penalties)]
    fits = first._fit, second._fit
    design, gap = _paired(*fits)
    centred = gap - design.choice_weights * gap.sum() / design.choice_weights.sum()
    error = np.sqrt(design.variance_of_total(centred[:, None], is_centred=True).item())
    penalty *= (first.df_modelwc - second.df_modelwc) * design.mean_choice_weight
    df = design.n_clusters - 1 if 0 < design.n_clusters < FEW_CLUSTERS else np.inf
    reason = ""
    if not all(fit.is_at_maximum for fit in fits):
        reason = "one of the fits is not at a maximum of its likelihood."
    elif design.n_draws < 2:
        reason = "one independent draw cannot show how the difference varies."
    elif is_nested(*fits) or is_nested(*fits[::-1]):
        reason = "one model is a special case of the other. Use lr_test."
    remark = (
        f"It compares {design.n_draws:,.0f} independent units, with the correction "
        f"{correction!r}. If the models predict nearly alike, the p-value is too large."
    )
    return VuongTest(*z_test(gap.sum() - penalty, error, df), reason, remark)


def _paired(first: FittedModel, second: FittedModel) -> tuple[SamplingDesign, Array]:
    """The coarser of the two designs, and the gap in log likelihood on each of its cases."""
    designs = [first.design, second.design]
    if all(design.draw == "chooser" for design in designs):
        designs = [design.itemised() for design in designs]
    designs = [replace(d, cov_type="HC0") if d.draw == "chooser" else d for d in designs]
    coarse = min(designs, key=lambda d: (d.draw != "cluster", np.count_nonzero(d.copies)))
    labels, counts = coarse.sample.case_labels.astype(str), coarse.sample.weight > 0
    one, other = (
        _by_case(fit, design).reindex(labels, fill_value=0)
        for fit, design in zip((first, second), designs, strict=True)
    )
    for table in (one, other):
        units = pd.Series(coarse.unit[counts]).groupby(table["unit"].to_numpy()[counts])
        if (units.nunique() > 1).any():
            raise DataError("The two fits' clusters or panels cross. Give both the same clusters.")
    return coarse, (one["llf"] - other["llf"]).to_numpy()


def _by_case(fit: FittedModel, design: SamplingDesign) -> pd.DataFrame:
    """A person's log likelihood stands on that person's first case."""
    sample = design.sample
    estimator = fit.estimator if sample is fit.sample else fit.estimator.on(sample)
    llf = np.zeros(sample.sets.n_cases)
    first = slice(None) if design.person is None else first_of_each(design.person)
    llf[first] = estimator.likelihood(fit.params).contributions(fit.params)
    return pd.DataFrame({"llf": llf, "unit": design.unit}, sample.case_labels.astype(str))
