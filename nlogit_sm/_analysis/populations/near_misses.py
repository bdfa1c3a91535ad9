"""The call that was meant, where a variable or a change is given in another form."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._data.wide import WideShape, wide_columns
from ..._formula.design_info import DesignInfo
from ..._messages import listing, quote
from ...exceptions import SpecificationError

_CHANGES = "shift= adds to a variable, scale= multiplies it, and replace= sets it"


def variable_meant(design_info: DesignInfo, name: Any) -> str:
    """For a term, a coefficient, or one alternative's column of wide data."""
    if not isinstance(name, str):
        return ""
    wide = design_info.wide or WideShape([], [], {})
    for variable, spec in wide.varying.items():
        for label, column in wide_columns(variable, spec, wide.labels).items():
            if column == name:
                return (
                    f"That column holds {quote(variable)} for {quote(label)}. Name the variable, "
                    f"and in a change write {{{quote(variable)}: {{{quote(label)}: ...}}}}."
                )
    words = re.findall(r"[\w.]+", name)
    if inside := [each for each in design_info.features.variables if each in words]:
        return f"Name {listing(inside)} itself: a change in it is taken through every term."
    return ""


def change_meant(design_info: DesignInfo, option: str, name: Any, amounts: Any) -> str:
    if name not in (*design_info.alternatives, *design_info.groups):
        return variable_meant(design_info, name)
    example = [*design_info.features.variables, "cost"][0]
    pairs = amounts.items() if isinstance(amounts, Mapping) else [(example, amounts)]
    meant = {variable: {name: amount} for variable, amount in pairs}
    return f"The variable comes first, and then the alternative: {option}={meant!r}."


def refuse_amounts_as_additions(design_info: DesignInfo, add: Mapping[Any, Any]) -> None:
    for name, given in add.items():
        is_new = "like" in given if isinstance(given, Mapping) else given in design_info.named
        if name in design_info.features.variables and not is_new:
            raise SpecificationError(
                f"add= brings in a new alternative. To add an amount to {quote(name)}, use "
                f"shift={{{quote(name)}: {given!r}}}."
            )


def refuse_changes_as_data(design_info: DesignInfo, data: Any) -> None:
    if not isinstance(data, Mapping) or not data:
        return
    labels = {*design_info.alternatives, *design_info.groups}
    if all(
        labels >= each.keys() if isinstance(each, Mapping) else np.ndim(each) == 0
        for each in data.values()
    ):
        raise SpecificationError(
            f"The first argument is a changed frame. For {dict(data)!r}, name the change: "
            f"{_CHANGES}."
        )
