"""From a model's options to its parts. An option means the same on every class that takes it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .._data.nests import groups_of, read_nests
from .._formula.design_info import DesignInfo
from .._formula.utility_function import UtilityFunction
from .._parts.custom import CustomErrors
from .._parts.errors import Errors
from .._parts.logit import Logit
from .._parts.mixing import Mixing
from .._parts.nested import Nested
from .._parts.nonlinear import NonlinearUtility
from .._parts.random_coefficients import RandomCoefficients
from .._parts.utility import LinearUtility, Utility

Options = Mapping[str, Any]


def pick(options: Options, *names: str) -> dict[str, Any]:
    """Those that were given, so that a part's own defaults serve for the rest."""
    return {name: options[name] for name in names if name in options}


def utility_for(design_info: DesignInfo, options: Options) -> Utility:
    if (function := options.get("utility")) is not None:
        if not isinstance(function, UtilityFunction):
            function = UtilityFunction(function, options["start_params"], copy=False)
        return NonlinearUtility(design_info, function)
    return LinearUtility(design_info.names, design_info.features.constants)


def errors_for(design_info: DesignInfo, options: Options) -> Errors:
    if options.get("errors") is not None:
        return CustomErrors(options["errors"], design_info.alternatives)
    if options.get("nests") is not None:
        return Nested(design_info, **pick(options, "nests", "normalization", "shared_lambda"))
    return Logit()


def is_simulated(options: Options) -> bool:
    return any(options.get(name) is not None for name in ("random", "error_components"))


def mixing_for(design_info: DesignInfo, coefficients: list[str], options: Options) -> Mixing:
    if not is_simulated(options):
        return Mixing(coefficients)
    own = pick(options, "random", "error_components", "correlated", "draws", "seed", "sequence")
    return RandomCoefficients(design_info, coefficients, **own)


def named_groups(options: Options, known: Sequence[Any], overlap: bool) -> dict[Any, list[Any]]:
    """The names that ``among`` knows besides the alternatives."""
    forms = {
        "error_components": {"overlap": True, "flat": True},
        "within": {"flat": True},
        "nests": {"overlap": overlap, "flat": overlap},
    }
    groups = {}
    for option, form in forms.items():
        if options.get(option) is not None:
            groups.update(groups_of(read_nests(options[option], known, option, **form)))
    return groups
