"""From the options that every analysis takes to the populations that it describes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import pandas as pd
from pandas.api.types import is_list_like

from ..._messages import quote
from ...exceptions import DataError, SpecificationError
from ..fitted import FittedModel
from .edits import Edits, edited, in_scenario
from .population import Population, of_frame, of_the_fit, warn_if_sampled

# What a figure depends on: each row alone, whole choice sets, their pairs of alternatives, or the
# sets with any choices that were made from them.
Needs = Literal["rows", "sets", "pairs", "choices"]


class PopulationOptions(NamedTuple):
    population: Any = None
    weights: Any = None
    by: Any = None
    at: Any = None
    shift: Any = None

    def read(self, fit: FittedModel, *, needs: Needs = "sets") -> list[Population]:
        """One for each combination of the lists in ``at``."""
        is_own = self.population is None
        base = (
            of_the_fit(fit, self.weights)
            if is_own
            else of_frame(fit, self.population, self.weights, needs == "choices")
        )
        if needs == "pairs" and base.sample.sets.has_repeats:
            raise DataError(
                "An alternative repeats within the sampled choice sets, so its effect on another "
                "is not defined there. Pass a frame with the full sets as population=."
            )
        if is_own and needs != "rows":
            warn_if_sampled(fit, self.weights)
        return self.settings_of(fit, base)

    def read_pair(
        self, fit: FittedModel, data: Any, edits: Edits, remove: Any = None, add: Any = None
    ) -> tuple[list[Population], list[Population]]:
        """Each base, and the same cases in a scenario."""
        bases = self.read(fit)
        return bases, [in_scenario(fit, base, data, edits, remove, add) for base in bases]

    def settings_of(self, fit: FittedModel, base: Population) -> list[Population]:
        """Segments follow the values that were observed, and a shift the values that are set."""
        base, given = base.split(self.by), self.at
        if isinstance(given, Mapping):
            given = {name: _by_alternative(fit, each) for name, each in given.items()}
        return [
            edited(fit, replace(base, at=at, setting=setting), {"at": at, "shift": self.shift})
            for at, setting in _combinations(given, {level.name for level in base.segments})
        ]


def _by_alternative(fit: FittedModel, values: Any) -> Any:
    """A Series on the alternatives, as groupby gives, is no list of settings."""
    if not isinstance(values, pd.Series) or not values.index.isin(fit.spec.alternatives).all():
        return values
    is_named = values.index.name == fit.spec.design_info.keys.alt
    return values.to_dict() if is_named or values.index.dtype.kind not in "iu" else values


def _combinations(at: Any, taken: set[Any]) -> Iterator[tuple[Any, dict[Any, Any]]]:
    """Each has one value for each variable, and labels for those that came from a list."""
    if not isinstance(at, Mapping):
        yield at, {}
        return
    lists: dict[tuple[Any, ...], list[Any]] = {}
    for name, given in at.items():
        parts = given.items() if isinstance(given, Mapping) else ()
        for place, values in [((name, key), each) for key, each in parts] or [((name,), given)]:
            if is_list_like(values):
                lists[place] = list(dict.fromkeys(values))
                if not lists[place]:
                    raise SpecificationError(f"at= has no value for {quote(name)}.")
    names = [place[0] for place in lists]
    labels = [":".join(map(str, p)) if names.count(p[0]) > 1 else p[0] for p in lists]
    labels = [f"at {label}" if label in taken else label for label in labels]
    for values in itertools.product(*lists.values()):
        one = {name: dict(x) if isinstance(x, Mapping) else x for name, x in at.items()}
        for (*outer, key), value in zip(lists, values, strict=True):
            (one[outer[0]] if outer else one)[key] = value
        yield one, dict(zip(labels, values, strict=True))
