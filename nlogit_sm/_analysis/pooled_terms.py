"""Terms that read other people's rows, such as ``I(x > x.median())``.

patsy works them out afresh on each frame, so on other people or values they are another model.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._messages import Note, listing, warn
from .fitted import FittedModel

REMEDY = "Use center() or standardize(), or store the term as a column."


def find_pooled_terms(fit: FittedModel) -> dict[str, list[Any]]:
    """Each with the variables that it pools."""
    design_info, sample = fit.spec.design_info, fit.sample
    factors = design_info.features.factors.values()
    if not (codes := [f.code for f in factors if not (f.is_column or f.is_among)]):
        return {}
    variables, person = design_info.variables(fit.choice_data), sample.sets.spread(sample.people)
    return {code: names for code in codes if (names := variables.pooled_inputs(code, person))}


def pooled_terms(fit: FittedModel, variables: Collection[Any] | None = None) -> list[str]:
    """All of them, or those that pool any of these variables."""
    features = fit.spec.design_info.features
    names = features.variables if variables is None else variables
    if all(factor.is_column for name in names for factor in features.factors_of(name)):
        return []
    found = fit.fact("pooled_terms", find_pooled_terms)
    return [code for code, pooled in found.items() if any(name in pooled for name in names)]


def warn_of_pooled_terms(fit: FittedModel, variables: Collection[Any] | None = None) -> None:
    if codes := pooled_terms(fit, variables):
        text = (
            f"{listing(codes)} reads other cases too, as a mean or a median does. That is worked "
            f"out afresh on these cases and values, so it may not be the fit's. {REMEDY}"
        )
        warn([Note(text, SpecificationWarning)])
