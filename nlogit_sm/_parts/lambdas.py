"""The parameter of a nest, and the values that agree with utility maximisation."""

from __future__ import annotations

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._messages import Note, quote
from .._numerics.arrays import Array
from .errors import Errors
from .part import Parameter

SECTION = "Nest parameters (z tests lambda = 1)"


def lambda_parameter(name: str, lower: float = -np.inf, section: str = SECTION) -> Parameter:
    return Parameter(name, 1.0, 1.0, lower, is_scale=True, section=section)


def inconsistent_lambdas(errors: Errors, params: Array, remedy: str) -> list[Note]:
    faults = dict[int, str]()
    for nest in errors.nests:
        if nest.agrees_with_utility_maximisation(params):
            continue
        fault = f"{errors.names[nest.slot]} = {params[nest.slot]:.4g} is "
        if not nest._replace(parent_slot=-1).agrees_with_utility_maximisation(params):
            faults[nest.slot] = fault + "outside (0, 1]"
        elif 0 < params[nest.parent_slot] < params[nest.slot]:
            parent = f"{quote(nest.parent)}, {params[nest.parent_slot]:.4g}"
            faults[nest.slot] = fault + f"above its parent's ({parent})"
    if not faults:
        return []
    text = (
        f"{'; '.join(list(faults.values())[:8])}. The model then does not agree with utility "
        f"maximisation for all values of the variables. {remedy}"
    )
    if np.abs(params[list(faults)]).max() > 10:
        text += " A lambda this large is not credible: do not report this nesting."
    return [Note(text, EstimationWarning)]
