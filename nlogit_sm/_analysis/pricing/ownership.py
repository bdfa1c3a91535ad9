"""Who owns each product after a merger, and what it then costs to make."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._data.labels import encode, label_index, position
from ..._data.products import Products
from ..._messages import Note, quote, warn
from ..._numerics.arrays import Array
from ...exceptions import DataError, SpecificationError
from .offers import Offers

_OWN_KEYS = ("firm", "cost")


def split_additions(add: Any) -> tuple[Any, dict[Any, dict[str, Any]]]:
    """What a scenario takes of ``add``, and each new product's firm and cost if they are given."""
    if not isinstance(add, Mapping):
        return add, {}
    entries = {
        label: each if isinstance(each, Mapping) else {"like": each} for label, each in add.items()
    }
    return (
        {
            label: {k: v for k, v in each.items() if k not in _OWN_KEYS}
            for label, each in entries.items()
        },
        {
            label: {k: v for k, v in each.items() if k in _OWN_KEYS}
            for label, each in entries.items()
        },
    )


class Ownership(NamedTuple):
    """By product of the offers after the change, but for ``before``. Firms are numbered alike."""

    firms: pd.Index
    before: Array
    after: Array
    is_merging: Array
    old: Array  # the same product before, or -1
    source: Array  # the product before whose cost it takes, or -1
    cost_scale: Array
    own_cost: Array  # or 0

    def costs(self, cost: Array, before: slice, after: slice) -> Array:
        """From the costs of a block of markets."""
        own = np.append(cost, 0.0)[np.maximum(self.source[after] - before.start, -1)]
        return (own + self.own_cost[after]) * self.cost_scale[after]


def read_ownership(
    before: Offers,
    after: Offers,
    mergers: Any,
    cost_scale: Any,
    entrants: Mapping[Any, Mapping[str, Any]],
) -> Ownership:
    labels, size = after.sample.alternatives, len(after.sample.alternatives)
    cells = pd.Index(before.market * size + before.alt)
    old = cells.get_indexer(after.market * size + after.alt)
    like = after.sample.like[after.alt]
    source = np.where(
        old >= 0, old, cells.get_indexer(np.where(like < 0, -1, after.market * size + like))
    )
    codes, firms = encode(pd.concat([before.firm, after.firm], ignore_index=True))
    first, own = codes[: len(before.price)], codes[len(before.price) :]
    own_cost = np.zeros(len(old))
    for label, given in entrants.items():
        rows = after.alt == labels.index(label)
        if "firm" in given:
            firms = _with_labels(firms, [given["firm"]])
            own[rows] = firms.get_loc(given["firm"])
        if "cost" in given:
            source[rows], own_cost[rows] = (
                -1,
                _number(given["cost"], f"The cost of {quote(label)}", -np.inf),
            )
    has_cost = np.isin(
        after.alt, [labels.index(label) for label, given in entrants.items() if "cost" in given]
    )
    if (is_lost := (source < 0) & ~has_cost).any():
        raise DataError(
            f"{quote(labels[after.alt[is_lost.argmax()]])} is on sale in a market where it had no "
            "price or firm before, so its cost is not known. Make it a new product in add=, "
            "with a 'cost'."
        )
    if isinstance(mergers, Mapping):
        firms, joined, is_party = _joined(firms, dict(mergers))
        new, is_merging = joined[own], is_party[own]
    else:
        new = own
        if mergers is not None:
            firms, new = _from_column(
                firms,
                after,
                mergers,
                np.isin(after.alt, [labels.index(n) for n, g in entrants.items() if "firm" in g]),
                own,
            )
        is_merging = _regrouped(np.where(old >= 0, first[old], own), new)
    scale = _cost_scale(cost_scale, firms, np.where(old >= 0, first[old], own), is_merging)
    return Ownership(firms, first, new, is_merging, old, source, scale, own_cost)


def _with_labels(firms: pd.Index, labels: Any) -> pd.Index:
    if any(pd.api.types.is_scalar(label) and pd.isna(label) for label in labels):
        raise SpecificationError("A new owner is blank. Give it a name.")
    return label_index(dict.fromkeys([*firms.tolist(), *labels]))


def _joined(firms: pd.Index, mergers: dict[Any, Any]) -> tuple[pd.Index, Array, Array]:
    """Each firm's owner at the end of any chain of mergers, and whether it takes part in one."""
    known, targets = firms.tolist(), list(mergers.values())
    for firm, buyer in mergers.items():
        position(firm, known, "firm")
        # Two firms may join under a new name, but one alone that does so is a slip.
        if not pd.api.types.is_hashable(buyer) or targets.count(buyer) < 2:
            position(buyer, known, "firm")
    firms = _with_labels(firms, targets)
    owner, is_party = np.arange(len(firms)), np.zeros(len(firms), dtype=bool)
    for firm, buyer in mergers.items():
        pair = firms.get_indexer(label_index([firm, buyer]))
        owner[owner == owner[pair[0]]], is_party[pair] = owner[pair[1]], True
    return firms, owner, is_party


def _from_column(
    firms: pd.Index, after: Offers, name: Any, is_set: Array, own: Array
) -> tuple[pd.Index, Array]:
    products = Products(after.sample, after.sample.segments, after.of_row >= 0)
    codes, labels = encode(products.values(after.choice_data, name, "firm"))
    if (codes < 0).any():
        label = after.sample.alternatives[after.alt[codes.argmin()]]
        raise DataError(
            f"The new owner of {quote(label)} is blank. Repeat the old one where it stays."
        )
    firms = _with_labels(firms, labels.tolist())
    return firms, np.where(is_set, own, firms.get_indexer(labels)[codes])


def _regrouped(old: Array, new: Array) -> Array:
    """The products of firms that join another, take one in, or are split."""
    first, second = np.divmod(np.unique(old * (new.max() + 1) + new), new.max() + 1)
    return (np.bincount(first) > 1)[old] | (np.bincount(second) > 1)[new]


def _cost_scale(given: Any, firms: pd.Index, firm: Array, is_merging: Array) -> Array:
    scale = np.ones(len(firms))
    if isinstance(given, (Mapping, pd.Series)):
        for label, factor in given.items():
            scale[position(label, firms.tolist(), "firm")] = _number(factor, "cost_scale", 0)
    elif given is not None:
        if not is_merging.any():
            raise SpecificationError(
                "A number as cost_scale= is for the merging firms, and none merge. Name the "
                "firms, as in {'A': 0.9}."
            )
        scale = np.where(is_merging, _number(given, "cost_scale", 0), 1.0)
        firm = np.arange(len(scale))
    if scale.min() < 0.5:
        text = (
            f"cost_scale multiplies costs, so {scale.min():g} is a saving of "
            f"{1 - scale.min():.0%}. For a saving of 5%, pass 0.95."
        )
        warn([Note(text, ValueWarning)])
    return scale[firm]


def _number(given: Any, what: str, least: float) -> float:
    if (
        isinstance(given, bool)
        or not isinstance(given, numbers.Real)
        or not least <= float(given) < np.inf
    ):
        limit = f" of at least {least:g}" if np.isfinite(least) else ""
        raise SpecificationError(f"{what} must be a finite number{limit}, not {given!r}.")
    return float(given)
