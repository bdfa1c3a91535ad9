"""The nested logit by full-information maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .._data.nests import groups_of, read_nests
from .._families.nested import Nested
from .base import ChoiceModel


class TreeModel(ChoiceModel):
    """A model whose ``nests`` the formula can name."""

    def _groups(self, options: Mapping[str, Any], known: Sequence[Any]) -> dict[Any, list[Any]]:
        overlap = getattr(self._family_type, "overlapping", False)
        return groups_of(read_nests(options["nests"], known, overlap=overlap, flat=overlap))


class NestedLogit(TreeModel):
    r"""The nested logit, for a tree of any depth.

    A nest n has the value :math:`W_n = \lambda_n \log \sum_c \exp(W_c / \lambda_n)` over its
    members c under RU2, and :math:`W_n = \lambda_n \log \sum_c \exp(W_c)` under RU1. A member's
    probability within the nest is its share of that sum (McFadden, 1978; Hensher and Greene, 2002).

    Parameters
    ----------
    endog, exog, case, alt, **options
        As in `MultinomialLogit`.
    nests : dict
        ``{"motor": ["car", {"public": ["bus", "train"]}], "active": ["bike", "walk"]}``. An
        alternative in no nest hangs from the root.
    normalization : {"RU2", "RU1"}
        Under RU2 every lambda is on the root's scale, and a nest with one member has none. Under
        RU1 each is relative to its parent's, and every nest has one.
    shared_lambda : bool
        One parameter ``lambda`` in place of each ``lambda:<nest>``.
    """

    _family_type = Nested
