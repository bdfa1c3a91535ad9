"""Plots of fitted models. They need matplotlib, from the ``plot`` extra.

Each draws on ``ax`` if it is given one, and returns the figure.

Examples
--------
The examples of the functions use this fit.

>>> import nlogit_sm as nl
>>> travel = nl.datasets.travel_mode()
>>> keys = dict(case="individual", alt="mode", base="car")
>>> nests = {"ground": ["train", "bus", "car"]}
>>> results = nl.NestedLogit.from_formula("choice ~ gc + ttme", travel, nests=nests, **keys).fit()
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from ._analysis.effects.elasticities import Elasticities
from ._analysis.effects.margins import MarginalEffects
from ._analysis.effects.responses import EVERY_ALTERNATIVE
from ._analysis.effects.sensitivity import Sensitivity
from ._analysis.fitted import Uncertainty
from ._analysis.hypotheses.profile import accepted_drops, refuse_without_a_profile
from ._analysis.populations.edits import in_scenario
from ._analysis.populations.population import labelled
from ._analysis.populations.population_options import PopulationOptions
from ._analysis.scenarios import Scenario, share_function
from ._data.labels import as_list, label_index
from ._data.nests import Nest
from ._drawing import add_legend, axes_for, draw_intervals, draw_shares, wrapped
from ._messages import check_flag, listing
from ._names import read_name
from ._numerics.restrictions import Restrictions
from ._results.choice_results import ChoiceResults
from ._results.comparison import meanings_of, renamed
from ._types import Changes, Column, Frame, Label, Labels, Settings
from .exceptions import SpecificationError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "coefficients",
    "heatmap",
    "margins",
    "profile",
    "scenario",
    "shares",
    "tree",
    "wtp_distribution",
]

_MOST_ANNOTATED = 12

_Effects: TypeAlias = "MarginalEffects | ChoiceResults"


def _by_name(given: Any, kinds: tuple[type, ...], usage: str) -> Mapping[Any, Any]:
    if isinstance(given, (list, tuple)):
        given = {f"({i})": each for i, each in enumerate(given, 1)}
    named = given if isinstance(given, Mapping) else {"": given}
    if not named or not all(isinstance(each, kinds) for each in named.values()):
        raise SpecificationError(f"{usage}, or several as {{'name': fit, ...}}.")
    return named


def coefficients(
    results: ChoiceResults | Mapping[Any, ChoiceResults] | Sequence[ChoiceResults],
    names: Labels = None,
    *,
    labels: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Figure:
    """Estimates with their intervals, for one fit or several side by side.

    A dotted line marks 1, if a lambda or scale is tested against that.

    Parameters
    ----------
    results : fitted results, or a dict or list of them
    names : str or list, optional
        The parameters to draw, where ``"hinc"`` covers every ``hinc:...``. By default, all. They
        share one axis, so choose those of like size.
    labels : dict, optional
        As in `compare`.
    alpha : float
        One minus the coverage of the intervals.
    ax : Axes, optional

    Examples
    --------
    >>> figure = nl.plots.coefficients(results, ["gc", "ttme"])
    """
    fits = _by_name(results, (ChoiceResults,), "coefficients draws a fit")
    known = list(dict.fromkeys(name for fit in fits.values() for name in fit.params.index))
    wanted = known if names is None else []
    for given in [] if names is None else as_list(names):
        group = [name for name in known if name.startswith(f"{given}:") and given not in known]
        wanted += group or [read_name(given, known)]
    shown, tables, has_ones = renamed(known, labels), {}, False
    for heading, fit in fits.items():
        meanings = meanings_of(fit)
        own = [name for name in dict.fromkeys(wanted) if name in meanings]
        table = pd.concat([fit.params, fit.conf_int(alpha)], axis=1).loc[own]
        titles = (shown[name] + f" ({meanings[name]})" * bool(meanings[name]) for name in own)
        tables[heading] = table.set_axis(list(titles))
        has_ones |= any(p.null == 1 and p.name in own for p in fit.model._spec.parameters)
    figure, axes = draw_intervals(tables, "estimate", alpha, ax)
    if has_ones:
        axes.axvline(1, color="0.6", linewidth=1, linestyle=":")
    return figure


def margins(
    effects: _Effects | Mapping[Any, _Effects] | Sequence[_Effects],
    variables: Labels = None,
    *,
    cross: bool = False,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Figure:
    """Marginal effects with their intervals, for one fit or several side by side.

    Parameters
    ----------
    effects : from ``results.get_margeff``, fitted results, or a dict or list of either
        A fit gives its average marginal effects.
    variables : column name or list, optional
        By default, all.
    cross : bool
        Whether to draw an attribute's effects on the other alternatives, beside its own.
    alpha : float
        One minus the coverage of the intervals.
    ax : Axes, optional

    Examples
    --------
    >>> figure = nl.plots.margins(results.get_margeff(method="eyex"))
    """
    named = _by_name(
        effects, (ChoiceResults, MarginalEffects), "margins draws a fit or its margins"
    )
    tables, headings = {}, set()
    for name, each in named.items():
        found = each.get_margeff(variables=variables) if isinstance(each, ChoiceResults) else each
        tables[name] = _margin_rows(found, variables, check_flag("cross", cross), alpha)
        headings.add(tables[name].columns[0])
    if len(headings) > 1:
        raise SpecificationError(
            f"One axis cannot hold {listing(sorted(headings))}. Use one method."
        )
    return draw_intervals(tables, headings.pop(), alpha, ax)[0]


def _margin_rows(
    effects: MarginalEffects, variables: Any, cross: bool, alpha: float
) -> pd.DataFrame:
    if effects._options.at == "all":
        raise SpecificationError("margins draws means. For at='all', draw a histogram of .margeff.")
    frame = effects.summary_frame(alpha).iloc[:, [0, -2, -1]]
    stems = pd.Series([str(label).partition("[")[0] for label in frame.index.get_level_values(-3)])
    wanted = stems.unique().tolist() if variables is None else list(map(str, as_list(variables)))
    wanted = [read_name(name, stems.unique().tolist(), kind="variable") for name in wanted]
    rows = {}
    for i, (*outer, variable, moves, responds) in enumerate(frame.index):
        is_trait = moves == EVERY_ALTERNATIVE
        if stems[i] in wanted and (cross or is_trait or moves == responds):
            settings = (f"{k} = {v}" for k, v in zip(frame.index.names, outer, strict=False))
            cause = f"{variable}" if is_trait else f"{variable} of {moves}"
            rows[i] = ", ".join([f"{cause} → {responds}", *settings])
    return frame.iloc[list(rows)].set_axis(list(rows.values())).dropna(how="all")


def tree(results: ChoiceResults, ax: Axes | None = None) -> Figure:
    """The nests with their lambdas, and the predicted share of each nest and alternative.

    A lambda that disagrees with utility maximisation is red.

    Parameters
    ----------
    results : results of a NestedLogit or SequentialNestedLogit
    ax : Axes, optional

    Examples
    --------
    >>> figure = nl.plots.tree(results)
    """
    fit = results._fit
    if fit.spec.errors.tree is None:
        raise SpecificationError(
            "This model has no tree to draw. That needs nests that do not overlap, and that are "
            "the same in every case or market."
        )
    root, lambdas = fit.spec.errors.tree, results.nest_parameters()
    share = results.get_prediction(average=True).predicted.to_dict()
    leaves, depth = root.alternatives(), root.depth()
    figure, axes = axes_for(ax, 2.2 * depth + 2, max(0.75 * len(leaves), 2.5))

    def draw(node: Any, level: int) -> tuple[float, float]:
        """Draw a node and what is below it; return its place."""
        place: tuple[float, float]
        if not isinstance(node, Nest):
            place = (depth, leaves.index(node))
            text = f"{wrapped(node, 26)}\n{share[node]:.1%}"
            colour = "white"
        else:
            below = [draw(member, level + 1) for member in node.members]
            place = (level, (below[0][1] + below[-1][1]) / 2)
            for x, y in below:
                elbow = [level, level + 0.5, level + 0.5, x], [place[1], place[1], y, y]
                axes.plot(*elbow, color="0.5", linewidth=1)
            text, colour = "all", "0.92"
            if level:
                text = f"{wrapped(node.name)}\n{sum(share[a] for a in node.alternatives()):.1%}"
            if level and node.name in lambdas.index:
                row = lambdas.loc[node.name]
                text += f"\nλ = {row['lambda']:.3f}"
                colour = "#dbe9f6" if row["consistent"] else "#f9d5d3"
        box = {"boxstyle": "round,pad=0.3", "facecolor": colour, "edgecolor": "0.5"}
        axes.text(place[0], place[1], text, ha="center", va="center", fontsize=9, bbox=box)
        return place

    draw(root, 0)
    axes.set(xlim=(-0.25, depth + 0.5), ylim=(len(leaves) - 0.4, -0.6))
    axes.set_axis_off()
    return figure


def heatmap(table: Elasticities | pd.DataFrame, ax: Axes | None = None) -> Figure:
    """A matrix of elasticities or diversion ratios, with white at zero.

    Parameters
    ----------
    table : from ``results.elasticities`` or ``results.diversion_ratios``
    ax : Axes, optional

    Examples
    --------
    >>> figure = nl.plots.heatmap(results.elasticities("gc"))
    """
    frame = table.mean if isinstance(table, Elasticities) else table
    if not isinstance(frame, pd.DataFrame):
        raise SpecificationError(
            "heatmap draws results.elasticities(...) or results.diversion_ratios(...)."
        )
    values = frame.to_numpy(float)
    figure, axes = axes_for(ax, min(3 + 1.05 * frame.shape[1], 14), min(1.8 + 0.6 * len(frame), 11))
    reach = np.nanmax(np.abs(values)) or 1.0
    image = axes.imshow(values, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
    bar = figure.colorbar(image, ax=axes)
    bar.ax.set_ylim(min(np.nanmin(values), 0), max(np.nanmax(values), 0) or reach)
    if max(frame.shape) <= 4 * _MOST_ANNOTATED:
        many = frame.shape[1] > _MOST_ANNOTATED
        axes.set_xticks(
            range(frame.shape[1]),
            [wrapped(label, 40 if many else 12) for label in frame.columns],
            rotation=90 * many,
        )
        axes.set_yticks(
            range(len(frame)), [wrapped(label, 40 if many else 22) for label in frame.index]
        )
    if max(frame.shape) <= _MOST_ANNOTATED:
        for row, column in np.argwhere(np.isfinite(values)):
            value = values[row, column]
            colour = "white" if abs(value) > 0.6 * reach else "black"
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour)
    axes.set(
        xlabel=wrapped(frame.columns.name or "", 70),
        ylabel=wrapped(tuple(name or "" for name in frame.index.names), 70),
    )
    if isinstance(table, Elasticities):
        axes.set_title(wrapped(f"Elasticities with respect to {table._variable}", 60))
    elif frame.index.names[-1] == "from":
        axes.set_title("Diversion ratios")
    return figure


def shares(
    results: ChoiceResults,
    variable: Label,
    alternative: Label = None,
    values: Sequence[Any] | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
    *,
    population: Frame | None = None,
    weights: Column = None,
    by: Column = None,
    at: Settings | None = None,
    shift: Changes | None = None,
) -> Figure:
    """Predicted shares as a variable changes, with delta-method bands.

    Parameters
    ----------
    results : fitted results
    variable : column name
    alternative : label, optional
        Whose variable changes. By default, every alternative's.
    values : sequence, optional
        Values or levels to give every case. By default a category or a 0/1 variable takes each of
        its levels, and any other is scaled from 0.5 to 1.5 times each case's own value.
    alpha : float
        One minus the coverage of the bands.
    ax : Axes, optional
    population, weights, by, at, shift
        Who the shares are about, as in `ChoiceResults.get_prediction`. Each segment or setting has
        its own style of line.

    Examples
    --------
    >>> figure = nl.plots.shares(results, "gc", "bus")
    """
    fit, tables = results._fit, []
    bases = PopulationOptions(population, weights, by, at, shift).read(fit)
    changes = Sensitivity(fit, bases[0])
    changes.check(variable)
    kind = changes.kinds[variable]
    if has_levels := kind.is_dummy or not kind.is_numeric:
        own = (int(x) if kind.is_numeric else x for _, x in changes.kinds.levels(variable))
        values = list(own) if values is None else values
    grid = np.linspace(0.5, 1.5, 21).tolist() if values is None else as_list(values)
    if is_numeric := not has_levels and all(isinstance(value, numbers.Real) for value in grid):
        grid.sort()
    option = "scale" if values is None else "replace"
    for amount in grid:
        edits = {option: {variable: amount if alternative is None else {alternative: amount}}}
        parts = []
        for base in bases:
            shares_of = share_function(fit.spec, in_scenario(fit, base, edits=edits).sample)
            index = base.for_each_segment(label_index(base.sample.alternatives))
            parts.append(fit.intervals(shares_of, Uncertainty(alpha)).set_axis(index))
        tables.append(labelled(bases, parts))
    figure, axes = axes_for(ax, 7.2)
    lines = draw_shares(axes, grid, is_numeric, tables, len(bases[0].sample.alternatives))
    label = f"{variable}" if alternative is None else f"{variable} of {alternative}"
    label += ", as a multiple of its own value" if values is None else ""
    axes.set(xlabel=wrapped(label, 70), ylabel="share", ylim=(0, None))
    index = tables[0].index
    names = []
    for *outer, label in index if index.nlevels > 1 else zip(index):
        pairs = zip(index.names, outer, strict=False)
        names.append((label, *(f"{name} = {value}" for name, value in pairs)))
    add_legend(axes, lines, names)
    return figure


def scenario(outcome: Scenario, ax: Axes | None = None) -> Figure:
    """Shares in the base and in a scenario, with their intervals.

    Parameters
    ----------
    outcome : from ``results.scenario``
    ax : Axes, optional

    Examples
    --------
    >>> figure = nl.plots.scenario(results.scenario(remove="bus"))
    """
    if not isinstance(outcome, Scenario):
        raise SpecificationError("scenario draws what results.scenario(...) returns.")
    table = outcome.table
    figure, axes = axes_for(ax, 6.4, 1.2 + 0.65 * len(table))
    places = np.arange(len(table))
    for name, shift, colour in (("base", -0.2, "0.7"), ("scenario", 0.2, "C0")):
        lower, upper = (table[f"{name}_{end}"].clip(0, 1) for end in ("lower", "upper"))
        axes.barh(places + shift, table[name], 0.38, color=colour, label=name)
        axes.hlines(places + shift, lower, upper, color="black", linewidth=1)
    axes.set_yticks(places, [wrapped(label, 24) for label in table.index])
    axes.set(xlabel="share", ylim=(len(table) - 0.5, -0.5))
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return figure


def wtp_distribution(
    results: ChoiceResults | Mapping[str, ChoiceResults],
    variable: Label,
    cost: Label,
    alpha: float = 0.05,
    ax: Axes | None = None,
    method: str = "delta",
) -> Figure:
    """The share of people who would pay at most each amount, with a band for each percentile.

    The curve runs from the 1st percentile to the 99th. Latent classes show as steps.

    Parameters
    ----------
    results : fitted results, or a dict of them by name
    variable, cost
        As in `ChoiceResults.wtp`. Each level of a categorical variable gets its own curve.
    alpha : float
        One minus the coverage of the bands.
    ax : Axes, optional
    method : {"delta", "krinsky-robb"}
        How the bands are made, as in `ChoiceResults.scenario`.

    Examples
    --------
    >>> random = {"ttme": "normal"}
    >>> mixed = nl.MixedLogit.from_formula("choice ~ gc + ttme", travel, random=random, **keys)
    >>> figure = nl.plots.wtp_distribution({"fixed": results, "mixed": mixed.fit()}, "ttme", "gc")
    """
    fits = _by_name(results, (ChoiceResults,), "wtp_distribution draws a fit")
    levels, curves = np.linspace(1, 99, 197), {}
    for name, fit in fits.items():
        table = fit.wtp_distribution(
            variable, cost, percentiles=levels.tolist(), alpha=alpha, method=method
        )
        parts = table.groupby(level=0, sort=False) if table.index.nlevels > 1 else [("", table)]
        curves.update({f"{name} {part}".strip(): rows.iloc[2:] for part, rows in parts})
    figure, axes = axes_for(ax, 7.2)
    lines = []
    for rows in curves.values():
        lines += axes.plot(rows["estimate"], levels / 100)
        band: dict[str, Any] = {"color": lines[-1].get_color(), "alpha": 0.2, "linewidth": 0}
        axes.fill_betweenx(levels / 100, rows["lower"], rows["upper"], **band)
    axes.set(
        xlabel=wrapped(f"willingness to pay for {variable}, in units of {cost}", 70),
        ylabel="share who would pay at most this",
        ylim=(0, 1),
    )
    if any(curves):
        add_legend(axes, lines, list(curves))
    return figure


def profile(
    results: ChoiceResults,
    parameter: str,
    values: Sequence[float] | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Figure:
    """The log likelihood as one parameter is held at each value and the others are refitted.

    Values above the dashed line form the interval of ``conf_int(method="profile")``, which allows
    for clusters and weights. A fit that does not converge leaves a gap.

    Parameters
    ----------
    results : fitted results
    parameter : str
        Such as ``"lambda:ground"``.
    values : sequence, optional
        By default, three standard errors each way.
    alpha : float
        One minus the coverage of the interval.
    ax : Axes, optional

    Examples
    --------
    >>> figure = nl.plots.profile(results, "lambda:ground")
    """
    fit, names = results._fit, results.model.exog_names
    refuse_without_a_profile(fit)
    slot = names.index(read_name(parameter, names))
    if fit.estimate.fixed[slot]:
        raise SpecificationError(f"{parameter!r} is fixed by a constraint, so it has no profile.")
    centre, error = fit.params[slot], results.bse.iloc[slot]
    first = len(fit.spec.mixing.parameters)
    is_lambda = any(first + nest.slot == slot for nest in fit.spec.errors.nests)
    if values is None:
        reach = 3 * error if error > 0 else 0.5 * abs(centre) or 0.5
        is_scale = centre > 0 and fit.spec.is_scale[slot]
        grid = np.linspace(
            max(centre - reach, 0.05 * centre) if is_scale else centre - reach, centre + reach, 31
        )
    else:
        grid = np.sort(np.asarray(values, dtype=float))
    heights, held = np.full(len(grid), np.nan), np.eye(len(names))[[slot]]
    # Walk outwards from the estimate, so that each fit starts beside the last.
    for side in (np.flatnonzero(grid >= centre), np.flatnonzero(grid < centre)[::-1]):
        start = fit.params
        for i in side:
            options = fit.fit_options.again(Restrictions.equalities(held, grid[[i]]), start=start)
            try:
                params, converged = fit.estimator.point(options)
            except ValueError:  # the value is outside the bounds or the model
                continue
            if converged:
                start, heights[i] = params, fit.estimator.likelihood(params).evaluate(params).value
    figure, axes = axes_for(ax)
    axes.plot(grid, heights)
    axes.plot(centre, results.llf, "o", color="C0", label="estimate")
    if (drops := accepted_drops(fit, alpha)) is not None:
        cutoff = results.llf - drops[slot]
        axes.axhline(cutoff, color="0.4", linestyle="--", label=f"{100 * (1 - alpha):g}% interval")
    if is_lambda and grid[0] <= 1 <= grid[-1]:
        axes.axvline(1, color="0.7", linestyle=":", label="λ = 1")
    axes.set(xlabel=wrapped(parameter, 70), ylabel="profile log likelihood")
    axes.ticklabel_format(useOffset=False)
    axes.legend(frameon=False)
    return figure
