"""The multinomial logit, on full and on censored choice sets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .._data.nests import groups_of, read_nests
from .._families.multinomial import Censored, Multinomial
from .base import ChoiceModel


class MultinomialLogit(ChoiceModel):
    r"""McFadden's (1974) conditional logit, :math:`P_j = e^{V_j} / \sum_k e^{V_k}`.

    Parameters
    ----------
    endog, exog : array_like
        The outcome and the finished design, with a row for each case and alternative.
    case, alt, **options
        As in `from_formula`, which is the usual way in.
    """

    _family_type = Multinomial


class CensoredLogit(ChoiceModel):
    """The logit on choice sets that are limited by availability or to a group.

    Parameters
    ----------
    endog, exog, case, alt, **options
        As in `MultinomialLogit`.
    within : dict, optional
        ``{name: [alternatives]}``, covering every alternative. Each case chooses inside the group
        of its own choice, as in the lower step of a nested logit. Each group has its own base.

    Notes
    -----
    With `within`, predicted probabilities are 0 outside the chosen group. On data without the
    outcome they are conditional on each group in turn. ``which="logsum"`` always gives each row
    the inclusive value of its own group.
    """

    _family_type = Censored
    _data_options = ("within",)

    def _groups(self, options: Mapping[str, Any], known: Sequence[Any]) -> dict[Any, list[Any]]:
        within = options.get("within")
        return {} if within is None else groups_of(read_nests(within, known, "within", flat=True))
