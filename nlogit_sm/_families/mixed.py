"""The mixed logit: random coefficients and error components, on cross-sections and panels."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.nests import groups_of, prune, read_nests
from .._data.sample import Sample
from .._estimation.newton import Problem, maximise
from .._estimation.restrictions import Restrictions
from .._formula.design_info import DesignInfo
from .._kernels.arrays import Array, log_softmax
from .._kernels.likelihood import BlockSum, Likelihood, Reparameterised
from .._kernels.loadings import GREATEST_CORRELATION, Loadings
from .._kernels.mixture import STANDARD, RandomTerms
from .._messages import Note, check_flag, check_option, listing, quote, unknown
from ..exceptions import DataError, IdentificationError, SpecificationError
from .base import Family, Predictor
from .panels import Panels
from .simulation import SimulatedFamily

_ROUGH_DRAWS = 64


class Mixed(SimulatedFamily):
    """The kernel's columns are the design's, then a dummy for each error component."""

    title = "Mixed logit"
    extras_title = "Spread of the random terms (z tests = 0)"
    can_thin = False

    def __init__(
        self,
        design_info: DesignInfo,
        *,
        random: Any = None,
        error_components: Any = None,
        correlated: Any = False,
        draws: int = 512,
        seed: int = 0,
        sequence: str = "sobol",
    ) -> None:
        super().__init__(design_info)
        self.random = _read_random(random, self.coefficients)
        self.components = {}
        if error_components is not None:
            root = read_nests(
                error_components, design_info.named, "error_components", overlap=True, flat=True
            )
            self.components = groups_of(prune(root, self.alternatives))
        self.terms = [*self.random, *map(str, self.components)]
        if not self.terms:
            raise SpecificationError(
                "MixedLogit needs random={'term': 'normal'} or "
                "error_components={'name': [alternatives]}."
            )
        for name, members in self.components.items():
            if len(members) == len(self.alternatives):
                raise IdentificationError(
                    f"The error component {quote(name)} covers every alternative, so it cancels. "
                    "Remove it."
                )
        self._set_draws(draws, len(self.terms), seed, sequence)
        size = len(self.coefficients)
        self.columns = np.array(
            [*map(self.coefficients.index, self.random), *range(size, size + len(self.components))],
            dtype=int,
        )
        self._distributions = (*self.random.values(), *["normal"] * len(self.components))
        self._loadings = Loadings(
            size, len(self.terms), list(itertools.combinations(self._correlated(correlated), 2))
        )
        self.extras = [f"sd:{name}" for name in self.terms]
        self.extras += [f"corr:{self.terms[a]}:{self.terms[b]}" for a, b in self._loadings.pairs]

    def _correlated(self, given: Any) -> list[int]:
        if isinstance(given, list):
            for name in given:
                if name not in self.terms:
                    raise SpecificationError(
                        f"In correlated: {unknown('random term', name, self.terms)}"
                    )
            chosen = sorted({self.terms.index(name) for name in given})
        else:
            chosen = list(range(len(self.random) or len(self.terms))) * check_flag(
                "correlated", given
            )
        if others := [self.terms[i] for i in chosen if "normal" not in self._distributions[i]]:
            raise SpecificationError(
                f"Only normal and lognormal terms can be correlated, and {listing(others)} is "
                "neither. List the correlated ones: correlated=['a', 'b']."
            )
        return chosen

    @property
    def _lognormal(self) -> Array:
        return self.columns[[name == "lognormal" for name in self._distributions]]

    def mixing(self) -> RandomTerms:
        size, (rows, columns) = len(self.coefficients), self._loadings.cells()
        return RandomTerms(
            np.append(np.arange(size), self.columns[rows]),
            np.append(np.full(size, -1), columns),
            np.isin(np.arange(size + len(self.components)), self._lognormal),
            self._distributions,
            self.draws,
        )

    def loadings(self, params: Array) -> Array:
        return self._loadings(params) if self._loadings.pairs else params

    def design(self, sample: Sample, values: Array) -> Array:
        """The kernel's columns, on the rows."""
        members = np.zeros((len(sample.alternatives), len(self.components)))
        for column, (name, labels) in zip(members.T, self.components.items(), strict=True):
            column[:] = [j >= 0 and self.alternatives[j] in labels for j in sample.like]
            for j, new in enumerate(sample.additions, len(self.alternatives)):
                column[j] = column[j] if new.nest is None else new.nest == name
        return np.hstack([sample.design_of(values).matrix(), members[sample.sets.alt]])

    def panels(self, sample: Sample) -> Panels:
        return Panels(sample, self.observations(sample), self.mixing())

    def _kernel(self, sample: Sample) -> Likelihood:
        panels = self.panels(sample)
        return BlockSum(
            panels.blocks(lambda part: part.sets.differences(self.design(part, part.values))),
            panels.owner,
        )

    def likelihood(self, sample: Sample, units: Array) -> Likelihood:
        return (
            Reparameterised(self._kernel(sample), self._loadings)
            if self._loadings.pairs
            else self._kernel(sample)
        )

    def plan_for(self, sample: Sample) -> None:
        owner = self.observations(sample)
        if owner is not None:
            first = np.unique(owner, return_index=True)[1][owner]
            for weight in (sample.freq_weights, sample.sampling_weights):
                if weight is not None and (bad := weight != weight[first]).any():
                    raise DataError(
                        "A weight varies within a member of the panel, in the cases "
                        f"{listing(sample.case_labels[bad])}. In a panel a weight belongs to the "
                        "person."
                    )

    def observations(self, sample: Sample) -> Array | None:
        """People in order of appearance."""
        return None if self.design_info.keys.panel is None else pd.factorize(sample.people)[0]

    def predictor(self, sample: Sample) -> Predictor:
        for new in sample.additions:
            if new.lam is not None or (new.nest is not None and new.nest not in self.components):
                raise SpecificationError(
                    "In a mixed logit a new alternative takes 'like', and as its 'nest' an error "
                    "component."
                )
        return _MixedPredictor(sample, self)

    def mean_coefficients(self, params: Array) -> Array:
        means = params[: len(self.coefficients)].copy()
        for i, column in enumerate(self.columns):
            if self._distributions[i] == "lognormal":
                means[column] = np.exp(means[column] + params[len(means) + i] ** 2 / 2)
        return means

    @property
    def untouched(self) -> list[int]:
        return self.columns[: len(self.random)].tolist()

    @property
    def positive(self) -> Array:
        return np.arange(len(self.extras)) < len(self.terms)

    @property
    def divisors(self) -> Array:
        return np.zeros(len(self.extras), dtype=bool)

    @property
    def tested_against(self) -> Array:
        return np.zeros(len(self.extras))

    @property
    def logit_extras(self) -> Array:
        return np.where(self.positive, 0.0, np.nan)

    @property
    def null_caveat(self) -> str:
        return "A standard deviation of 0 lies on the boundary, so the p-value is conservative."

    def contains(self, other: Family) -> bool:
        if not isinstance(other, Mixed):
            return not other.extras
        same_terms = other.random.items() <= self.random.items() and all(
            m in self.components.values() for m in other.components.values()
        )
        return same_terms and other.design_info.keys.panel == self.design_info.keys.panel

    def units(self, of_design: Array) -> Array:
        own = np.append(of_design, np.ones(len(self.components)))
        own[self._lognormal] = 1.0
        return np.concatenate(
            [own[: len(of_design)], own[self.columns], np.ones(len(self._loadings.pairs))]
        )

    def limits(self) -> Restrictions:
        return self.box(0.0, GREATEST_CORRELATION)

    def starts(self, logit: Array, sample: Sample, units: Array) -> Iterator[Array]:
        size, start = len(logit), np.append(logit, 0.5 * units[len(logit) :] * self.positive)
        for column in self._lognormal:
            if logit[column] <= 0:
                name = self.coefficients[column]
                raise SpecificationError(
                    f"A lognormal coefficient is positive, but the MNL gives {quote(name)} "
                    f"{logit[column]:.3g}. Use its negative: I(-{name}) in the formula, and the "
                    "same name in random."
                )
            start[column] = np.log(logit[column])
        # Few draws and a free Cholesky factor come close at little cost, and never meet a boundary.
        loading_units = np.append(units[:size], units[size:][self._loadings.cells()[0]])
        rough = self.with_draws(number=min(self.draws.number, _ROUGH_DRAWS))._kernel(sample)
        problem = Problem(
            rough, loading_units, np.zeros(len(start), dtype=bool), Restrictions.none(len(start))
        )
        found = maximise(problem, start, 40)
        if found.converged:
            near = self._loadings.invert(found.params)
            near[size:] = np.where(
                self.positive, np.maximum(near[size:], 0.1 * units[size:]), near[size:]
            )
            yield near
        yield start

    def check_identified(
        self, sample: Sample, units: Array, start: Array, restrictions: Restrictions
    ) -> list[Note]:
        """The components' variances must show in the covariance of the utility differences."""
        size = len(self.coefficients) + len(self.random)
        free = [i for i in range(len(self.components)) if not restrictions.equal[:, size + i].any()]
        groups = list(self.components.values())
        patterns = np.array(
            [[label in groups[i] for label in self.alternatives] for i in free], dtype=float
        )
        if len(free) > 1:
            patterns -= patterns[:, :1]
            overlap = (patterns @ patterns.T) ** 2
            eigenvalues, vectors = np.linalg.eigh(overlap)
            if eigenvalues[0] < 1e-9:
                names = [
                    self.names[size + free[i]] for i in np.flatnonzero(np.abs(vectors[:, 0]) > 1e-6)
                ]
                raise IdentificationError(
                    f"{listing(names)} are not separately identified: only differences of utility "
                    "count, so when two components between them cover all alternatives, only the "
                    "root of the sum of their squares is. Remove one; the other then estimates "
                    "that root."
                )
        return []

    def random_among(self, direction: Array) -> list[str]:
        layout = self.design_info.layout
        return [
            name
            for name in self.random
            if direction[:, layout.column_of(self.coefficients.index(name))].any()
        ]

    def describe(self) -> list[tuple[str, str]]:
        lines = {
            "Random coefficients": ", ".join(
                f"{name} ({kind})" for name, kind in self.random.items()
            ),
            "Error components": ", ".join(
                f"{name} ({', '.join(map(str, m))})" for name, m in self.components.items()
            ),
            "Panel": str(self.design_info.keys.panel or ""),
            "Simulation": self.describe_draws(),
        }
        return [(label, text) for label, text in lines.items() if text]

    def derived(self) -> tuple[str, list[str], Callable[[Array], Array]] | None:
        chosen = np.flatnonzero([name == "lognormal" for name in self._distributions])

        def moments(params: Array) -> Array:
            mean = self.mean_coefficients(params)[self.columns[chosen]]
            return np.append(
                mean, mean * np.sqrt(np.expm1(params[len(self.coefficients) + chosen] ** 2))
            )

        names = [f"{moment} of {self.terms[i]}" for moment in ("mean", "sd") for i in chosen]
        return (
            ("Lognormal coefficients, whose parameters above are those of the log", names, moments)
            if names
            else None
        )

    def simulate(self, params: Array, sample: Sample, rng: np.random.Generator) -> Array:
        mixing, person = self.mixing(), np.unique(sample.people, return_inverse=True)[1]
        standard = mixing.standard(rng.random((person.max() + 1, len(self.terms), 1)))
        coefficients = mixing.coefficients(self.loadings(params), standard)[
            sample.sets.spread(person), :, 0
        ]
        utility = np.einsum("ij,ij->i", self.design(sample, sample.values), coefficients)
        return self.draw_outcome(
            log_softmax(utility, sample.sets.starts, sample.sets.case)[0], sample, rng
        )


def _read_random(given: Any, names: list[str]) -> dict[str, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise SpecificationError(
            "random must map coefficients to distributions, as in {'cost': 'normal'}, not "
            f"{given!r}."
        )
    for name in given:
        if name not in names:
            raise SpecificationError(f"In random: {unknown('coefficient', name, names)}")
    return {name: check_option("distribution", kind, STANDARD) for name, kind in given.items()}


class _MixedPredictor(Predictor):
    """Probabilities that do not condition on a person's choices."""

    def __init__(self, sample: Sample, family: Mixed) -> None:
        super().__init__(sample)
        self._family = family
        self._panels = family.panels(
            replace(
                sample, outcome=np.zeros(sample.sets.n_rows), source=np.arange(sample.sets.n_rows)
            )
        )

    def utility(self, params: Array, values: Array) -> Array:
        """At the mean coefficients."""
        return super().utility(self._family.mean_coefficients(params), values)

    def _averages(self, params: Array, values: Array) -> tuple[Array, Array]:
        design = self._family.design(self.sample, values)
        return self._panels.averages(
            self._family.loadings(params), lambda part: design[part.source]
        )

    def log_prob(self, params: Array, values: Array) -> Array:
        return np.log(np.maximum(self._averages(params, values)[0], 1e-300))

    def logsum(self, params: Array, values: Array) -> Array:
        return self._averages(params, values)[1]
