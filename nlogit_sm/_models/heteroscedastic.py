"""The logit with unequal error scales."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._data.table import Table
from .._families.heteroscedastic import Heteroscedastic
from .._formula.features import Features
from .._formula.parse import Formula, parse_terms
from ..exceptions import SpecificationError
from .base import ChoiceModel


class HeteroscedasticLogit(ChoiceModel):
    r"""The heteroscedastic extreme value model (Bhat, 1995).

    Utility is :math:`V_j + s_j \exp(w'\delta)\,\epsilon_j` with independent standard Gumbel errors.
    The parameters are ``scale:<alt>``, which is 1 for the base, and ``scale:<term>`` for delta.

    Parameters
    ----------
    endog, exog, case, alt, **options
        As in `MultinomialLogit`.
    scale_formula : str, optional
        The terms w, such as ``"hinc + C(wave)"``. It has no constant, and needs `from_formula`.
    laguerre : int, optional
        Use a Gauss-Laguerre rule of this many points, to replicate other programs. The default
        integral is good to 1e-6 in probability.
    """

    _family_type = Heteroscedastic
    _data_options = ("scale_formula",)

    def _parse(self, formula: str, options: Mapping[str, Any]) -> Formula:
        parsed, scale = super()._parse(formula, options), options.get("scale_formula")
        if scale is None:
            return parsed
        if not isinstance(scale, str):
            raise SpecificationError(
                f"scale_formula must be a formula's right side, such as 'hinc', not {scale!r}."
            )
        return parsed._replace(parts={**parsed.parts, "scale": parse_terms(scale)[1]})

    def _array_features(
        self, table: Table, columns: list[Any], options: dict[str, Any]
    ) -> Features:
        if options.get("scale_formula") is not None:
            raise SpecificationError(
                "scale_formula needs a frame to read its variables from. Use from_formula."
            )
        return super()._array_features(table, columns, options)
