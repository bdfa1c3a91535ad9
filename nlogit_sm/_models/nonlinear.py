"""The logit with a utility written in Python."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._data.labels import as_list
from .._data.table import Table
from .._families.nonlinear import Nonlinear
from .._formula.features import Features
from .._formula.parse import parse_outcome
from .._formula.utility_function import UtilityFunction
from ..exceptions import SpecificationError
from .base import ChoiceModel


class NonlinearLogit(ChoiceModel):
    """A logit whose utility is any Python function of named parameters.

    In `from_formula`, the formula is only the outcome: ``"choice"``.

    Parameters
    ----------
    endog, exog, case, alt, **options
        As in `MultinomialLogit`, with `exog` holding the function's variables.
    utility : callable
        ``utility(params, data)`` returns a number for each row. ``params`` is a dict, and ``data``
        a long DataFrame of available rows. A row's utility must depend on that row alone.
    start_params : dict
        Names the parameters, and gives their starting values.
    variables : list, optional
        The columns that the function reads. By default they are found by watching one call.
    """

    _family_type = Nonlinear
    _data_options = ("variables",)

    def _formula_features(
        self, formula: str, table: Table, namespace: Mapping[str, Any], options: dict[str, Any]
    ) -> tuple[str, Features]:
        outcome, _, rest = str(formula).partition("~")
        if rest.strip():
            raise SpecificationError(
                "The function takes the place of the right side, so the formula is just "
                f"{outcome.strip()!r}."
            )
        return parse_outcome(outcome), self._array_features(table, table.names, options)

    def _array_features(
        self, table: Table, columns: list[Any], options: dict[str, Any]
    ) -> Features:
        function = options["utility"] = UtilityFunction(options["utility"], options["start_params"])
        given = options.get("variables")
        keys = [table.attach(role, options[role]) for role in ("case", "alt")]
        return function.bind(table, None if given is None else as_list(given), keys)
