"""The options that every model takes, and from any option to the part that it picks."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypedDict

from ..._data.nests import groups_of, read_nests
from ..._data.wide import WideColumns
from ..._fit.estimator import Estimator
from ..._formula.design_info import DesignInfo
from ..._messages import Note
from ..._names import spelt
from ..._parts.errors import Errors
from ..._parts.logit_errors import Logit
from ..._parts.mixing import Mixing
from ..._parts.specification import Specification
from ..._parts.utility import LinearUtility, Utility
from ..._types import Column, Label, Labels, Missing, Outcome
from ...exceptions import SpecificationError
from ..mixed.mixed_estimator import AdaptiveEstimator, MixedEstimator
from ..mixed.random_coefficients import RandomCoefficients
from ..money_metric import MoneyMetricUtility
from ..nested.nested_errors import Nested
from ..nonlinear.utility_function import NonlinearUtility, UtilityFunction
from ..own_errors import CustomErrors

Options = Mapping[str, Any]


class DataOptions(TypedDict, total=False):
    """For type checkers. `ChoiceModel` describes them."""

    case: Column
    alt: Column
    base: Label
    available: Column | WideColumns
    freq_weights: Column
    weights: Column
    offset: Column
    missing: Missing
    varying: Mapping[str, WideColumns] | None
    alternatives: Sequence[Any] | Mapping[Any, Any] | None
    endogenous: Labels
    instruments: str | Sequence[str] | None
    market: Column


class SharedOptions(DataOptions, total=False):
    outcome: Outcome


def with_shared(
    own: Mapping[str, Any],
    /,
    *,
    case: Column = None,
    alt: Column = None,
    base: Label = None,
    available: Column | WideColumns = None,
    freq_weights: Column = None,
    weights: Column = None,
    offset: Column = None,
    missing: Missing = "drop",
    outcome: Outcome = "choice",
    varying: Mapping[str, WideColumns] | None = None,
    alternatives: Sequence[Any] | Mapping[Any, Any] | None = None,
    endogenous: Labels = None,
    instruments: str | Sequence[str] | None = None,
    market: Column = None,
    **kwargs: object,
) -> dict[str, Any]:
    """A method's ``locals()`` with these, and with only the unknown keywords left in ``kwargs``.

    An editor that does not read a TypedDict finds the options here, where ``**kwargs`` leads.
    """
    return {**locals(), **own, "kwargs": kwargs}


def show_shared_options(method: Callable[..., object]) -> None:
    """Name them in the method's signature, for help() and notebooks."""
    signature = inspect.signature(method)
    *own, _ = signature.parameters.values()
    _, case, alt, *rest = inspect.signature(with_shared).parameters.values()
    *rest, others = (each for each in rest if each.name not in [p.name for p in own])
    first = [each for each in own if each.kind is not each.KEYWORD_ONLY]
    named = [*first, case, alt, *own[len(first) :], *rest]
    named.sort(key=lambda each: {"outcome": 1, "eval_env": 2}.get(each.name, 0))
    vars(method)["__signature__"] = signature.replace(parameters=[*named, others])


def pick(options: Options, *names: str) -> dict[str, Any]:
    """Those that were given, so that a part's own defaults serve for the rest."""
    return {name: options[name] for name in names if name in options}


def utility_for(design_info: DesignInfo, options: Options) -> Utility:
    if (function := options.get("utility")) is not None:
        if not isinstance(function, UtilityFunction):
            function = UtilityFunction(function, options["start_params"], copy=False)
        return NonlinearUtility(design_info, function, is_simulated(options))
    if options.get("wtp_space") is not None:
        return MoneyMetricUtility(design_info, options["wtp_space"])
    return LinearUtility(design_info)


def errors_for(design_info: DesignInfo, options: Options) -> Errors:
    if options.get("errors") is not None:
        return CustomErrors(options["errors"], design_info.alternatives)
    if options.get("nests") is not None:
        return Nested(design_info, **pick(options, "nests", "normalization", "shared_lambda"))
    return Logit()


def is_simulated(options: Options) -> bool:
    return any(options.get(name) is not None for name in ("random", "error_components"))


def mixing_for(design_info: DesignInfo, coefficients: list[str], options: Options) -> Mixing:
    own = pick(options, "correlated", "draws", "seed", "sequence", "integration")
    if not is_simulated(options):
        return Mixing(coefficients)
    mixing = RandomCoefficients(
        design_info, coefficients, **own, **pick(options, "random", "error_components")
    )
    price = spelt(options.get("wtp_space", ""), coefficients)
    if mixing.random.get(price, "lognormal") != "lognormal":
        raise SpecificationError(
            f"Under wtp_space the coefficient of {price!r} must be positive, so if it is random it "
            "must be 'lognormal'."
        )
    return mixing


def estimator_for(spec: Specification) -> type[Estimator]:
    if not isinstance(spec.mixing, RandomCoefficients):
        return Estimator
    return AdaptiveEstimator if spec.mixing.adapts else MixedEstimator


def option_notes(spec: Specification) -> list[Note]:
    return spec.mixing.option_notes() if isinstance(spec.mixing, RandomCoefficients) else []


def refuse_idle_options(name: str, options: Options, taken: Collection[str]) -> None:
    """``taken`` are all the options of the class."""
    dependants = {
        "random": ("correlated", "panel", "draws", "integration", "sequence"),
        "nests": ("shared_lambda",),
        "utility": ("start_params", "variables"),
    }
    for needed, names in dependants.items():
        is_given = options.get(needed) is not None or (needed == "random" and is_simulated(options))
        idle = [
            option
            for option in names
            if options.get(option) is not None and options[option] is not False
        ]
        if needed in taken and idle and not is_given:
            raise SpecificationError(f"{name}: {idle[0]}= has no effect without {needed}=.")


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
