"""Models of rankings."""

from __future__ import annotations

from .._families.ranked import BestWorst, RankOrdered
from .base import ChoiceModel


class RankOrderedLogit(ChoiceModel):
    """A ranking as a logit choice of the best, then of the best of the rest, and so on.

    The outcome is a rank, 1 for the best. Unranked rows are NaN, and count as worse than every
    ranked one. Predictions are for the first choice (Beggs, Cardell and Hausman, 1981).

    Parameters
    ----------
    endog, exog, case, alt, **options
        As in `MultinomialLogit`.
    """

    _family_type = RankOrdered
    _outcomes = ("rank",)


class BestWorstLogit(ChoiceModel):
    """A logit choice of the best, and one of the worst on utility times minus ``scale:worst``.

    The outcome is 1 for the best, -1 for the worst and else 0. Predictions are for the best.

    Parameters
    ----------
    endog, exog, case, alt, **options
        As in `MultinomialLogit`.
    remove_best : bool
        Whether the worst is chosen from the rest, as by default, or from all the alternatives.
    """

    _family_type = BestWorst
    _outcomes = ("best-worst",)
