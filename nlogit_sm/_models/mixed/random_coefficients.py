"""Coefficients and error components that are drawn for each person."""

from __future__ import annotations

import copy
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

from ..._data.nests import groups_of, prune, read_nests
from ..._data.sample import Sample
from ..._formula.design_info import DesignInfo
from ..._messages import Note, check_flag, check_option, listing, quote
from ..._names import by_names, read_name
from ..._numerics import dual
from ..._numerics.arrays import Array
from ..._numerics.draws import Points, read_draws
from ..._numerics.dual import Dual, Quantity
from ..._numerics.likelihood import BlockSum, Likelihood, Regrouped, Reparameterised
from ..._numerics.restrictions import Restrictions
from ..._parts.mixing import Choices, Kernel, Mixing, Mixture, Tastes
from ..._parts.part import Derived, Parameter, Plan, SearchForm, SimulatedPart
from ...exceptions import IdentificationError, SpecificationError
from .centring import Centres
from .distributions import GREATEST_CORRELATION, SHARE_BELOW, STANDARD, Loadings, standard_points
from .logit_panel import LogitPanel
from .panel_likelihood import LARGEST_LOG, PanelBlock, RandomTerms, panel_blocks
from .transport import Cells

_ROUGH_DRAWS = 64

_SECTION = "Spread of the random terms (z tests = 0)"


class RandomCoefficients(Mixture, SimulatedPart):
    """The random terms are some of the coefficients, then a dummy for each error component.

    Inside, their spread is a Cholesky factor: the ``loadings`` of the terms on standard draws.
    """

    _centres: Centres | None = None

    def __init__(
        self,
        design_info: DesignInfo,
        coefficients: Sequence[str],
        random: Any = None,
        error_components: Any = None,
        correlated: Any = False,
        draws: int | None = None,
        seed: int = 0,
        sequence: str = "sobol",
        integration: str = "adaptive",
    ) -> None:
        super().__init__(design_info, coefficients)
        self.adapts = check_option("integration", integration, ("adaptive", "plain")) == "adaptive"
        self.has_own_number, self._design_info = draws is not None, design_info
        self._labels = design_info.alternatives
        self.random = _read_random(random, self.coefficients)
        self._components = _read_components(error_components, design_info)
        self.terms = [*self.random, *map(str, self._components)]
        if not self.terms:
            raise SpecificationError(
                "random= names no coefficient. Write, say, random={'cost': 'normal'}."
            )
        self.draws, size = read_draws(draws, len(self.terms), seed, sequence), len(coefficients)
        self.columns = np.array(
            [*map(self.coefficients.index, self.random), *range(size, size + len(self._components))]
        )
        self._distributions = (*self.random.values(), *["normal"] * len(self._components))
        self._is_log = np.array([name == "lognormal" for name in self._distributions])
        pairs = list(itertools.combinations(self._correlated(correlated), 2))
        self._correlates_nothing = bool(correlated) and not pairs
        self._loadings, self._is_factored = Loadings(size, len(self.terms), pairs), not pairs
        self._declare()

    def _declare(self) -> None:
        logs, size = self.columns[self._is_log], len(self.coefficients)
        means = [
            replace(p, link="log", null=None, units_of=None) if p.coefficient in logs else p
            for p in self.parameters
        ]
        spread = Parameter("", start=0.5, null=0.0, lower=0.0, is_scale=True, section=_SECTION)
        spreads = [
            replace(spread, name=f"sd:{name}", units_of=k if k < size and k not in logs else None)
            for name, k in zip(self.terms, self.columns, strict=True)
        ]
        limits = -GREATEST_CORRELATION, GREATEST_CORRELATION
        correlations = [
            Parameter(f"corr:{self.terms[a]}:{self.terms[b]}", 0.0, None, *limits, section=_SECTION)
            for a, b in self._loadings.pairs
        ]
        self.parameters = [*means, *spreads, *correlations]

    def _correlated(self, given: Any) -> list[int]:
        if isinstance(given, list):
            given = [read_name(name, self.terms, "correlated", "random term") for name in given]
            chosen = sorted({self.terms.index(name) for name in given})
        elif check_flag("correlated", given):
            chosen = list(range(len(self.random) or len(self.terms)))
        else:
            return []
        if others := [self.terms[i] for i in chosen if "normal" not in self._distributions[i]]:
            raise SpecificationError(
                f"Only normal and lognormal terms can be correlated, and {listing(others)} is "
                "neither. List the correlated ones: correlated=['a', 'b']."
            )
        return chosen

    @property
    def n_points(self) -> int:
        return self.draws.number

    def plan_for(self, sample: Sample) -> Array:
        super().plan_for(sample)
        return self.draws.points

    def adopt(self, plan: Plan) -> None:
        self.draws = replace(self.draws, saved=cast("Array | None", plan))

    def varying(self) -> list[int]:
        return self.columns[: len(self.random)].tolist()

    def _twin(self, **changes: Any) -> RandomCoefficients:
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin

    def reseeded(self, step: int) -> RandomCoefficients:
        return self._twin(draws=self.draws.reseeded(step))

    def centred(self, number: int, centres: Centres) -> RandomCoefficients:
        draws, loadings = (
            replace(self.draws, number=number),
            replace(self._loadings, order=centres.order),
        )
        return self._twin(draws=draws, _centres=centres, _loadings=loadings)

    def pivots(self, params: Array, sizes: Array) -> Array | None:
        return self._loadings.pivots(params, sizes) if self._loadings.pairs else None

    def factored(self) -> RandomCoefficients:
        """With the `loadings` as its parameters."""
        return self if self._is_factored else self._twin(_is_factored=True)

    def search_form(self) -> SearchForm | None:
        """A Cholesky factor has no curved boundary. Plain draws keep their own search."""
        if self._is_factored or not self.adapts:
            return None
        size, rows = len(self.coefficients), self._loadings.cells()[0]
        factor = [self.parameters[size + row] for row in rows]
        factor[len(self.terms) :] = [
            replace(p, start=0.0, lower=-np.inf, is_scale=False) for p in factor[len(self.terms) :]
        ]
        twin = self._twin(_is_factored=True, parameters=[*self.parameters[:size], *factor])
        return SearchForm(twin, partial(self._loadings.invert, greatest=1 - 1e-9), self._loadings)

    def loadings(self, params: Quantity) -> Quantity:
        """The means, the entries of the Cholesky factor, and any further parameters as they are."""
        if self._is_factored:
            return params
        values = dual.value_of(params)
        if not isinstance(params, Dual):
            return self._loadings(values)
        return Dual(self._loadings(values), self._loadings.jacobian(values) @ params.tangent)

    def kernel_terms(self, price: int | None = None, n_params: int = 0) -> RandomTerms:
        size, (rows, columns) = len(self.coefficients), self._loadings.cells()
        width, one = size + len(self._components), len(self.terms)
        cells = Cells(
            np.concatenate([np.arange(size), self.columns[rows], width + np.arange(n_params)]),
            np.concatenate([np.full(size, one), columns, np.full(n_params, one)]),
            self.columns,
            np.array(["normal" in name for name in self._distributions]),
        )
        is_log = np.isin(np.arange(width), self.columns[self._is_log])
        return RandomTerms(
            cells, is_log, self._distributions, self.draws, self._centres, price, n_params
        )

    def members(self, sample: Sample) -> Array:
        members = np.zeros((len(sample.alternatives), len(self._components)))
        for column, (name, labels) in zip(members.T, self._components.items(), strict=True):
            column[:] = [j >= 0 and self._labels[j] in labels for j in sample.like]
            for j, new in enumerate(sample.additions, len(self._labels)):
                column[j] = column[j] if new.nest is None else new.nest == name
        return members

    def for_errors(self, sample: Sample) -> Sample:
        """A new alternative's ``nest`` may be an error component, which the errors do not know."""
        additions = [
            new._replace(nest=None) if new.nest in self._components else new
            for new in sample.additions
        ]
        return replace(sample, additions=tuple(additions)) if additions else sample

    def _at_draws(self, params: Quantity, person: Array, points: Points) -> Tastes:
        standard = points.standard
        loadings, cells, own = self.loadings(params), self.kernel_terms().cells, {}
        for column, is_log in zip(self.columns, self._is_log, strict=True):
            slots = np.flatnonzero(cells.column == column)
            value = _combine(loadings[slots], standard[:, cells.source[slots]])
            own[int(column)] = dual.exp(_capped(value)) if is_log else value
        size = len(self.coefficients)
        shared = dual.as_column(params[:size] * ~np.isin(np.arange(size), self.columns))
        log_weight = np.full((1, 1), -np.log(standard.shape[2])) + points.log_weight
        return Tastes(shared, person, own, log_weight, self)

    def tastes(self, params: Quantity, sample: Sample) -> Tastes:
        person, people = pd.factorize(sample.people)
        return self._at_draws(params, person, self.kernel_terms().points(people))

    def tastes_to_fit(self, params: Array, sample: Sample) -> Tastes:
        """The choosers of one case share their draws, but not their tastes."""
        if self.panel is not None:
            return self.tastes(params, sample)
        points = self.kernel_terms().points(sample.people)
        return self._at_draws(params, np.arange(sample.sets.n_cases), points)

    def draw(self, params: Array, sample: Sample, rng: np.random.Generator) -> Tastes:
        person = np.unique(sample.people, return_inverse=True)[1]
        uniform = rng.random((person.max() + 1, len(self.terms), 1))
        standard = self.kernel_terms().standard(uniform)
        return self._at_draws(params, person, Points(standard, standard, 0.0))

    def population(
        self, params: Quantity, sample: Sample, coefficients: list[int], purpose: str
    ) -> Tastes:
        """The other coefficients stay at their means."""
        chosen = np.flatnonzero(np.isin(self.columns, coefficients))
        means = self.mean_tastes(params, sample)
        if not len(chosen):
            return means
        points, weights = standard_points([self._distributions[i] for i in chosen], purpose)
        size, columns, is_log = len(self.coefficients), self.columns[chosen], self._is_log[chosen]

        def values(params: Array) -> Array:
            correlation = self._loadings.correlation(params)[np.ix_(chosen, chosen)]
            eigenvalues, vectors = np.linalg.eigh(correlation)
            root = (vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T
            moved = points if purpose == "extremes" else root @ points
            found = params[columns, None] + params[size + chosen, None] * moved
            found[is_log] = np.exp(np.minimum(found[is_log], LARGEST_LOG))
            return found

        found = dual.by_differences(values, params)
        return Tastes(
            means.shared * ~np.isin(np.arange(size), columns)[:, None],
            np.zeros(sample.sets.n_cases, dtype=int),
            {int(column): found[i : i + 1] for i, column in enumerate(columns)},
            np.log(weights)[None],
        )

    def _means(self, params: Quantity) -> Quantity:
        size, logs = len(self.coefficients), np.flatnonzero(self._is_log)
        sd, order = params[size + logs], np.arange(size)
        order[self.columns[logs]] = size + np.arange(len(logs))
        lognormal = dual.exp(params[self.columns[logs]] + sd * sd / 2)
        return dual.concatenate([params[:size], lognormal])[order]

    def mean_tastes(self, params: Quantity, sample: Sample) -> Tastes:
        return Tastes(dual.as_column(self._means(params)), np.arange(sample.sets.n_cases))

    def describe_tastes(self, params: Array, levels: Array) -> Array:
        columns, table = self.varying(), []
        spreads, means = params[len(self.coefficients) :], dual.value_of(self._means(params))
        for name, centre, spread, mean in zip(
            self.random.values(), params[columns], np.abs(spreads), means[columns], strict=False
        ):
            quantiles = centre + spread * STANDARD[name](levels)
            if name == "lognormal":
                table.append([mean, mean * np.sqrt(np.expm1(spread**2)), *np.exp(quantiles), 1.0])
                continue
            positive = SHARE_BELOW[name](centre / spread) if spread else centre > 0
            table.append([mean, spread, *quantiles, positive])
        return np.array(table, dtype=float).T.ravel()

    def blocks(self, choices: Choices) -> tuple[list[PanelBlock], Array]:
        """They take the `loadings`. With them comes the order of their people."""
        sample, person = choices.sample, self.people(choices.sample)
        if person is None:
            person = np.arange(sample.sets.n_cases) if choices.owner is None else choices.owner

        def kernel(part: Sample, who: Array) -> Kernel:
            if choices.kernel is not None:
                return choices.kernel(part, who, self)
            members = self.members(part)[part.sets.alt]
            return LogitPanel(part, who, np.hstack([part.design.matrix(), members]))

        return panel_blocks(
            sample, person, self.kernel_terms(choices.price, choices.n_params), kernel
        )

    def likelihood(self, choices: Choices) -> Likelihood:
        blocks, order = self.blocks(choices)
        likelihood = Regrouped(BlockSum(blocks), order)
        return likelihood if self._is_factored else Reparameterised(likelihood, self._loadings)

    def starts(
        self,
        coefficients: Array,
        sizes: Array,
        climb: Callable[[Mixing, Array, Array], Array | None],
    ) -> Iterator[Array]:
        """``climb(mixing, start, sizes)`` gives the maximum under another mixing, or None."""
        size = len(coefficients)
        start = np.append(coefficients, sizes[size:] * [p.start for p in self.parameters[size:]])
        for column in self.columns[self._is_log]:
            if start[column] <= 0:
                name = self.coefficients[column]
                raise SpecificationError(
                    f"A lognormal coefficient is positive, but the MNL gives {quote(name)} "
                    f"{start[column]:.3g}. {_to_negate(self._design_info, name)}"
                )
            start[column] = np.log(start[column])
        # Few draws and a free Cholesky factor come close at little cost, and never meet a boundary.
        few = replace(self.draws, number=min(self.draws.number, _ROUGH_DRAWS))
        loading_sizes = np.append(sizes[:size], sizes[size:][self._loadings.cells()[0]])
        found = climb(self._twin(draws=few, _is_factored=True, _centres=None), start, loading_sizes)
        if found is not None:
            near, spreads = self._loadings.invert(found), slice(size, size + len(self.terms))
            near[spreads] = np.maximum(near[spreads], 0.1 * sizes[spreads])
            yield near
        yield start

    def check_identified(self, restrictions: Restrictions) -> None:
        """The components' variances must show in the covariance of the utility differences."""
        first, groups = len(self.coefficients) + len(self.random), list(self._components.values())
        free = [i for i in range(len(groups)) if not restrictions.equal[:, first + i].any()]
        if len(free) < 2:
            return
        patterns = np.array([[label in groups[i] for label in self._labels] for i in free], float)
        patterns -= patterns[:, :1]
        eigenvalues, vectors = np.linalg.eigh((patterns @ patterns.T) ** 2)
        if eigenvalues[0] < 1e-9:
            names = [
                self.names[first + free[i]] for i in np.flatnonzero(np.abs(vectors[:, 0]) > 1e-6)
            ]
            raise IdentificationError(
                f"{listing(names)} are not separately identified: only differences of utility "
                "count, so when two components between them cover all alternatives, only the "
                "root of the sum of their squares is. Remove one; the other then estimates "
                "that root."
            )

    def _keys(self) -> list[Any]:
        return [*self.random.items(), *map(frozenset, self._components.values())]

    def _correlations(self) -> set[frozenset[Any]]:
        return {frozenset(self._keys()[i] for i in pair) for pair in self._loadings.pairs}

    def contains(self, other: Mixing) -> bool:
        if not isinstance(other, RandomCoefficients):
            return not isinstance(other, Mixture)
        return (
            other.panel == self.panel
            and set(other._keys()) <= set(self._keys())
            and other._correlations() <= self._correlations()
        )

    def null_caveat(self, removed: Sequence[Parameter]) -> str:
        text = "A standard deviation of 0 lies on the boundary, so the p-value is conservative."
        return text if any(parameter.is_scale for parameter in removed) else ""

    def option_notes(self) -> list[Note]:
        text = (
            "correlated= has no effect, since it covers only one random term. Make another "
            "coefficient random, or list the terms: correlated=['a', 'b']."
        )
        return [Note(text, SpecificationWarning)] if self._correlates_nothing else []

    def describe(self) -> list[tuple[str, str]]:
        groups = self._components.items()
        lines = {
            "Random coefficients": ", ".join(
                f"{name} ({kind})" for name, kind in self.random.items()
            ),
            "Error components": ", ".join(f"{n} ({', '.join(map(str, m))})" for n, m in groups),
            "Panel": str(self.panel or ""),
            "Simulation": self._describe_draws(),
        }
        return [(label, text) for label, text in lines.items() if text]

    def _describe_draws(self) -> str:
        if not self.adapts:
            return self.draws.describe()
        return f"{self.draws.sequence.title()} draws centred on each person, seed {self.draws.seed}"

    def review(
        self, params: Array, converged: bool, sample: Sample, utility: Callable[[Sample], Array]
    ) -> list[Note]:
        text = (
            "The correlation matrix of the random terms is singular at the maximum: one term is a "
            "combination of the others. The standard errors take that as given. Correlate fewer."
        )
        least = np.linalg.eigvalsh(self._loadings.correlation(params))[0]
        return [Note(text, EstimationWarning)] if self.adapts and least < 1e-5 else []

    def derived(self, params: Array) -> list[Derived]:
        logs = np.flatnonzero(self._is_log)

        def moments(params: Array) -> Array:
            return self.describe_tastes(params, np.zeros(0)).reshape(3, -1)[:2, logs].ravel()

        names = [f"{moment} of {self.terms[i]}" for moment in ("mean", "sd") for i in logs.tolist()]
        title = "Lognormal coefficients, whose parameters above are those of the log"
        return [Derived(title, names, moments)] if names else []


def _to_negate(design_info: DesignInfo, name: str) -> str:
    if (features := design_info.features).is_raw:
        return "Start it above 0, and put any minus sign in the utility function."
    pieces = features.columns[design_info.layout.column_of(design_info.names.index(name))].pieces
    factors = [features.factors[code] for code, _ in pieces]
    codes = [f.code for f in factors if f.levels is None and f.width == 1 and not f.is_among]
    if not codes:
        return "Measure it from another base or reference level, or give it another distribution."
    negated = re.sub(
        rf"(?<![^:]){re.escape(codes[0])}(?![^:])", lambda m: f"I(-{m[0]})", name, count=1
    )
    return (
        f"Use its negative: I(-{codes[0]}) for {codes[0]} in that term, and {quote(negated)} in "
        "random."
    )


def _combine(loadings: Quantity, standard: Array) -> Quantity:
    """By person and point, the sum over dimensions of loading times draw."""
    value = dual.value_of(loadings) @ standard
    return Dual(value, loadings.tangent.T @ standard) if isinstance(loadings, Dual) else value


def _capped(x: Quantity) -> Quantity:
    return x - np.maximum(dual.value_of(x) - LARGEST_LOG, 0.0)


def _read_components(given: Any, design_info: DesignInfo) -> dict[Any, list[Any]]:
    if given is None:
        return {}
    root = read_nests(given, design_info.named, "error_components", overlap=True, flat=True)
    components = groups_of(prune(root, design_info.alternatives))
    for name, members in components.items():
        if len(members) == len(design_info.alternatives):
            raise IdentificationError(
                f"The error component {quote(name)} covers every alternative, so it cancels. "
                "Remove it."
            )
    return components


def _read_random(given: Any, names: list[str]) -> dict[str, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise SpecificationError(
            "random must map coefficients to distributions, as in {'cost': 'normal'}, not "
            f"{given!r}."
        )
    given = by_names(given, names, "random", "coefficient")
    return {name: check_option("distribution", kind, STANDARD) for name, kind in given.items()}
