"""The mixed logit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.labels import encode
from .._data.nests import groups_of, read_nests
from .._families.mixed import Mixed
from .._kernels.threads import map_blocks
from .._results.results import ChoiceResults
from .base import ChoiceModel


class MixedResults(ChoiceResults):
    """A mixed logit, which also says where each person's tastes lie."""

    def conditional_means(self) -> pd.DataFrame:
        """The mean of each random term given a person's own choices.

        Returns
        -------
        DataFrame
            A row for each member of the panel, or each case, and a column for each random
            coefficient and error component.
        """
        fit, family = self._fit, self.model._family
        sample, loadings = fit.sample, family.loadings(fit.params)
        panels = family.panels(sample)
        blocks = panels.blocks(lambda part: part.sets.differences(family.design(part, part.values)))
        means = np.concatenate(map_blocks(lambda block: block.conditional_means(loadings), blocks))
        index, name = sample.case_labels, family.design_info.keys.case
        if family.design_info.keys.panel is not None:
            name = family.design_info.keys.panel
            index = encode(
                fit.choice_data.table.column(name).take(sample.source[sample.sets.starts])
            )[1]
        return pd.DataFrame(
            means[np.argsort(panels.owner)][:, family.columns], index.rename(name), family.terms
        )


class MixedLogit(ChoiceModel):
    """A logit with random coefficients and error components (Train, 2009, chapter 6).

    Parameters
    ----------
    endog, exog, case, alt, **options
        As in `MultinomialLogit`.
    random : dict, optional
        From a coefficient's name to ``"normal"``, ``"lognormal"``, ``"uniform"`` or
        ``"triangular"``. The coefficient is then the mean, and ``sd:<name>`` the standard
        deviation. For a lognormal, which is positive, both are those of its log.
    error_components : dict, optional
        ``{name: [alternatives]}``. Each adds one normal error to its alternatives' utilities.
    correlated : bool or list
        Estimate ``corr:<a>:<b>`` among the random coefficients, or among the terms listed.
    panel : column name or array, optional
        The person, whose random terms are the same in all of that person's cases.
    draws : int
        For each person; 512 by default.
    seed : int
    sequence : {"sobol", "halton"}
    """

    _family_type = Mixed
    _results_type = MixedResults
    _data_options = ("panel",)
    _simulated = True

    def _groups(self, options: Mapping[str, Any], known: Sequence[Any]) -> dict[Any, list[Any]]:
        given = options.get("error_components")
        return (
            {}
            if given is None
            else groups_of(read_nests(given, known, "error_components", overlap=True, flat=True))
        )
