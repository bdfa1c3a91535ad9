"""The options that every model takes, declared once."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypedDict

from .._types import Column, Label, Missing, Outcome


class DataOptions(TypedDict, total=False):
    """For type checkers. `ChoiceModel` describes them."""

    case: Column
    alt: Column
    base: Label
    available: Column
    freq_weights: Column
    weights: Column
    offset: Column
    missing: Missing


class SharedOptions(DataOptions, total=False):
    outcome: Outcome


def with_shared(
    own: Mapping[str, Any],
    /,
    *,
    case: Column = None,
    alt: Column = None,
    base: Label = None,
    available: Column = None,
    freq_weights: Column = None,
    weights: Column = None,
    offset: Column = None,
    missing: Missing = "drop",
    outcome: Outcome = "choice",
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
    parameters = [*first, case, alt, *own[len(first) :], *rest, others]
    vars(method)["__signature__"] = signature.replace(parameters=parameters)
