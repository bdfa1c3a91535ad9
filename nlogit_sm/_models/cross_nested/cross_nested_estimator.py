"""Maximum likelihood with overlapping nests, whose highest peak may be no model of utility."""

from __future__ import annotations

from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._fit.estimate import SAME_PEAK
from ..._fit.estimator import Estimator
from ..._fit.search import Search, best_of
from ..._messages import Note
from ..._numerics.newton import SearchResult

_TELLING_GAIN = 1.92  # half the 5% point of chi-squared with one degree of freedom


class _CrossNestedSearch(Search):
    def _is_admitted(self, found: SearchResult) -> bool:
        params = self._spec.error_params(found.params)
        return all(
            nest.agrees_with_utility_maximisation(params) for nest in self._spec.errors.nests
        )

    def _worthy(self, best: SearchResult, rivals: list[SearchResult]) -> list[SearchResult]:
        """A peak that disagrees with utility maximisation does not displace one that agrees."""
        if self._options.n_starts > 1 or not (best.converged and self._is_admitted(best)):
            return rivals
        kept = list(filter(self._is_admitted, rivals))
        shown, highest = (best_of([best, *each]).evaluation.value for each in (kept, rivals))
        if (gain := (highest - shown) / self._mean_sampling_weight) > SAME_PEAK:
            text = (
                f"There are several local maxima. A higher point (log likelihood {highest:.3f}) "
                "does not agree with utility maximisation, so the best one that does is shown. "
                "With n_starts above 1, the highest is."
            )
            self._set_aside = [best_of(rivals).params]
            self.notes.append(Note(text, EstimationWarning if gain > _TELLING_GAIN else None))
        return kept


class CrossNestedEstimator(Estimator):
    search_type = _CrossNestedSearch
