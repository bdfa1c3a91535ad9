"""Fitting many trees, and ranking them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._analysis.fitted import require
from ..._analysis.resampling import run_all
from ..._data.sample import Sample
from ..._fit.estimator import Estimator
from ..._fit.fit_options import FitOptions, read_fit_bounds
from ..._messages import TREES, Note, check_count, listing, warn
from ..._numerics.arrays import Array
from ..._numerics.restrictions import Restrictions
from ..._parts.errors import Errors
from ..._parts.logit_errors import Logit
from ..._parts.mixing import Mixture
from ..._parts.specification import Specification
from ..._report import WideFrame
from ..._results.choice_results import ChoiceResults
from ..._types import Bounds, Nests
from ...exceptions import IdentificationError, LimitError, SpecificationError
from ..common.choice_model import ChoiceModel
from ..scale_formula import ScaledErrors
from .nested_errors import Nested
from .nested_estimator import NestedEstimator


class _Row(NamedTuple):
    tree: str
    llf: float
    n_params: int
    lambda_min: float = np.nan
    lambda_max: float = np.nan
    consistent: bool = False
    converged: bool = False
    note: str = ""


def search_nests(
    model: ChoiceModel | ChoiceResults,
    candidates: Sequence[Mapping[Any, Any]] | Mapping[Any, Mapping[Any, Any]] | None = None,
    *,
    normalization: str | None = None,
    shared_lambda: bool | None = None,
    bounds: Bounds | None = None,
    n_starts: int = 1,
    max_trees: int = TREES,
    executor: Executor | None = None,
    disp: bool | None = None,
) -> pd.DataFrame:
    """Fit a `NestedLogit` on each of many trees, and rank them by BIC.

    Parameters
    ----------
    model : model or results
        Supplies the utility, any scale formula and the sample. Results also supply their
        constraints and bounds. One that names a nest of theirs is left out, with a warning.
    candidates : list or dict of trees, optional
        Each as in ``nests=``. By default, every way to group the alternatives into a two-level
        tree.
    normalization, shared_lambda : optional
        By default the model's own, or else RU2 with a lambda for each nest.
    bounds, n_starts
        For each fit.
    max_trees : int
        A larger search is refused at once.
    executor, disp
        As in ``results.bootstrap``.

    Returns
    -------
    DataFrame
        The best tree first, ranked from 1, with ``tree``, ``llf``, ``n_params``, ``aic``, ``bic``,
        ``bic_vs_mnl`` (negative if it beats the MNL), ``lambda_min``, ``lambda_max``, whether it is
        ``consistent`` with utility maximisation, ``converged``, a ``note``, and the ``nests`` to
        refit.

    Examples
    --------
    >>> import nlogit_sm as nl
    >>> travel = nl.datasets.travel_mode()
    >>> keys = dict(case="individual", alt="mode", base="car")
    >>> mnl = nl.MultinomialLogit.from_formula("choice ~ gc + ttme | hinc", travel, **keys)
    >>> ranking = nl.search_nests(mnl)
    >>> ranking[ranking["consistent"]][["tree", "bic_vs_mnl"]].round(1)
                                  tree  bic_vs_mnl
    rank
    7     nest1 (bus, car), air, train         1.3
    8     nest1 (train, bus, car), air         1.7
    11    nest1 (train, bus), air, car         4.1
    """
    source = model.model if isinstance(model, ChoiceResults) else model
    if (
        not isinstance(source, ChoiceModel)
        or source._spec.design_info.features.is_raw
        or source._spec.design_info.kind not in ("choice", "counts")
    ):
        raise SpecificationError(
            "search_nests needs a model of single choices or counts, with a linear utility."
        )
    design_info, sample = source._spec.design_info, require(source._loaded).choice_data.sample
    labels = list(design_info.alternatives)
    total = _count_trees(len(labels)) if candidates is None else len(candidates)
    if total > check_count("max_trees", max_trees):
        size = f"{total:,}" if total < 10**24 else f"more than 10^{len(str(total)) - 1}"
        raise LimitError(
            f"The search has {size} trees, and the limit is {max_trees:,}. Pass the plausible "
            "ones as candidates=, or raise max_trees."
        )
    if not total:
        raise SpecificationError(
            "There is no tree to fit. A nesting needs three or more alternatives."
        )
    if shared_lambda is None:
        shared_lambda = source._options.get("shared_lambda", False)
    normalization = normalization or source._options.get("normalization", "RU2")
    options: dict[str, Any] = {"normalization": normalization, "shared_lambda": shared_lambda}
    listed = candidates.values() if isinstance(candidates, Mapping) else candidates
    trees = list(_two_level_trees(labels) if listed is None else listed)
    for tree in trees if candidates is not None else trees[:1]:
        Nested(design_info, nests=tree, **options)  # a malformed candidate fails before any fit
    # BIC counts choices, so their sampling weights must average 1.
    if sample.sampling_weights is not None:
        mean = source._spec.sampling_design(sample).mean_choice_weight
        sample = replace(sample, sampling_weights=sample.sampling_weights / mean)
    given = Restrictions.none(len(source._spec.names))
    if isinstance(model, ChoiceResults):
        given = model._fit_options.restrictions
    trial = _Trial(source._spec, given, sample, options, bounds, check_count("n_starts", n_starts))
    _warn_of_what_is_left_out(trial, trees[0])
    spec = trial.specify(Logit())
    logit = Estimator(spec, sample).estimate(FitOptions(trial.restrictions(spec)[0]))
    table = WideFrame(run_all("Trees", trial, trees, executor, disp))
    penalty = np.log(spec.sampling_design(sample).n_choices)
    table.insert(3, "aic", -2 * table["llf"] + 2 * table["n_params"])
    table.insert(4, "bic", -2 * table["llf"] + penalty * table["n_params"])
    table.insert(5, "bic_vs_mnl", table["bic"] + 2 * logit.llf - penalty * logit.n_free)
    if isinstance(candidates, Mapping):
        table.insert(0, "name", list(candidates))
    table = table.assign(nests=trees).sort_values("bic", kind="stable")
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="rank"))


@dataclass(frozen=True)
class _Trial:
    source: Specification
    given: Restrictions
    sample: Sample
    options: dict[str, Any]
    bounds: Any
    n_starts: int

    def specify(self, errors: Errors) -> Specification:
        design_info, utility = self.source.design_info, self.source.utility
        if isinstance(self.source.errors, ScaledErrors):
            errors = ScaledErrors(design_info, errors)
        spec = Specification(design_info, errors, utility if utility.price is not None else None)
        return spec.adopt(spec.plan_for(self.sample))

    def restrictions(self, spec: Specification) -> tuple[Restrictions, list[str]]:
        return carried_over(self.source, self.given, spec)

    def __call__(self, nests: Nests) -> _Row:
        errors = Nested(self.source.design_info, nests, **self.options)
        spec, tree = self.specify(errors), errors.root.describe()
        restrictions = self.restrictions(spec)[0] + read_fit_bounds(spec, self.bounds)
        fit_options = FitOptions(restrictions, n_starts=self.n_starts)
        try:
            estimate = NestedEstimator(spec, self.sample).estimate(fit_options)
        except IdentificationError:
            return _Row(tree, np.nan, len(spec.names), note="not identified")
        lambdas = spec.error_params(estimate.params)[: len(errors.parameters)]
        lambdas = lambdas if len(lambdas) else np.ones(1)
        consistent = all(nest.agrees_with_utility_maximisation(lambdas) for nest in errors.nests)
        note = "" if estimate.converged else estimate.status
        note = "on a bound" if estimate.on_bound.any() else note
        found = estimate.llf, estimate.n_free, lambdas.min(), lambdas.max()
        return _Row(tree, *found, consistent, estimate.converged, note)


def _warn_of_what_is_left_out(trial: _Trial, nests: Any) -> None:
    source = trial.source
    spec = trial.specify(Nested(source.design_info, nests, **trial.options))
    texts = []
    if lost := trial.restrictions(spec)[1]:
        texts.append(
            f"The trees do not keep the constraints or bounds on {listing(lost, 8)}. For every "
            "lambda, pass bounds={'lambda': (0, 1)}."
        )
    if isinstance(source.mixing, Mixture):
        texts.append("The trees have fixed coefficients, unlike this model.")
    warn(Note(text, SpecificationWarning) for text in texts)


def _count_trees(n_alternatives: int) -> int:
    """The Bell number, less the two partitions that are the MNL. Past 100, a lower bound."""
    row = [1]
    for _ in range(min(n_alternatives, 100) - 1):
        row = list(itertools.accumulate(row, initial=row[-1]))
    return max(row[-1] - 2, 0)


def _two_level_trees(labels: list[Any]) -> Iterator[dict[str, list[Any]]]:
    for groups in _partitions(labels):
        if 1 < len(groups) < len(labels):
            nests = [group for group in groups if len(group) > 1]
            yield {f"nest{i}": group for i, group in enumerate(nests, 1)}


def _partitions(labels: list[Any]) -> Iterator[list[list[Any]]]:
    if not labels:
        yield []
        return
    for groups in _partitions(labels[:-1]):
        for i in range(len(groups)):
            yield [*groups[:i], [*groups[i], labels[-1]], *groups[i + 1 :]]
        yield [*groups, [labels[-1]]]


def carried_over(
    source: Specification, given: Restrictions, target: Specification
) -> tuple[Restrictions, list[str]]:
    """A fit's restrictions on another model of its utility, which has no mixing.

    Also the parameters whose restrictions are lost. A bound on every lambda holds for any lambda,
    unless it was on ratios to the parents' and the new ones are not.
    """
    names, identity = target.names, np.eye(len(target.names))
    on_utility, is_whole = source.on_coefficients(source.for_everyone(given))
    is_location, is_lambda = source.locations >= 0, _is_lambda(source)
    is_kept = np.isin(source.names, names) & ~is_location & ~is_lambda
    kept = [names.index(name) for name in np.array(source.names)[is_kept]]
    found = on_utility.through(identity[: len(target.utility.coefficients)])
    found += given.only(is_kept).through(identity[kept])
    bounds = given.only(is_lambda)
    is_single = np.count_nonzero(bounds.above, axis=1) == 1
    pairs = list(zip(bounds.above[is_single].sum(axis=1), bounds.floor[is_single], strict=True))
    common = [pair for pair in dict.fromkeys(pairs) if pairs.count(pair) == is_lambda.sum()]
    are_ratios = any(nest.ratio_to is not None for nest in source.errors.nests)
    if are_ratios and getattr(target.errors.unscaled, "normalization", None) == "RU2":
        common = []
    for sign, floor in common:
        rows = sign * identity[_is_lambda(target)]
        found += Restrictions(identity[:0], np.zeros(0), rows, np.full(len(rows), floor))
    rows = np.vstack([given.equal, given.above]) != 0
    is_carried = ~rows[:, ~is_kept].any(axis=1) | (~rows[:, ~is_location].any(axis=1) & is_whole)
    if len(common) * is_lambda.sum() == len(bounds.floor) and not len(bounds.target):
        is_carried |= ~rows[:, ~is_lambda].any(axis=1)
    return found, np.array(source.names)[rows[~is_carried].any(axis=0)].tolist()


def _is_lambda(spec: Specification) -> Array:
    slots = [len(spec.mixing.parameters) + nest.slot for nest in spec.errors.nests]
    return np.isin(np.arange(len(spec.names)), slots)
