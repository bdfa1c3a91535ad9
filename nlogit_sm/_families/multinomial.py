"""The multinomial logit."""

from __future__ import annotations

from .._data.nests import Nest
from .._data.sample import Sample
from .._estimation.logit import logit_likelihood
from .._kernels.arrays import Array
from .._kernels.likelihood import Likelihood
from .base import Family, Predictor
from .tree import Tree, TreePredictor, grow


class Multinomial(Family):
    title = "Multinomial logit"

    def likelihood(self, sample: Sample, units: Array) -> Likelihood:
        return logit_likelihood(sample)

    def predictor(self, sample: Sample) -> Predictor:
        root, fixed = grow(Nest(None, self.alternatives), sample, {})
        tree = Tree(root, sample.alternatives)
        return TreePredictor(sample, tree, tree.topology({}, fixed=fixed))


class Censored(Multinomial):
    title = "Logit on censored choice sets"

    def describe(self) -> list[tuple[str, str]]:
        if not self.design_info.censored:
            return []
        groups = Nest(
            None, tuple(Nest(name, tuple(m)) for name, m in self.design_info.groups.items())
        )
        return [("Choice within", groups.describe())]
