"""Independent Gumbel errors, which give the multinomial logit."""

from __future__ import annotations

from .._data.nests import Nest
from .._data.sample import Sample
from .._estimation.logit import logit_likelihood
from .._kernels.likelihood import Likelihood
from .errors import Errors, ProbabilitiesAt
from .tree import Tree, grow
from .tree_probabilities import tree_probabilities


class Logit(Errors):
    def on(self, sample: Sample) -> ProbabilitiesAt:
        fitted = sample.alternatives[: len(sample.alternatives) - len(sample.additions)]
        root, fixed = grow(Nest(None, fitted), sample, {})
        tree = Tree(root, sample.alternatives)
        return tree_probabilities(sample, tree, tree.topology({}, fixed=fixed))

    def logit(self) -> Errors:
        return self

    def exact_likelihood(self, sample: Sample) -> Likelihood | None:
        return logit_likelihood(*self.stages(sample))

    def is_logit_on_stages(self, sample: Sample) -> bool:
        return True

    def contains(self, other: Errors) -> bool:
        return is_logit(other)


def is_logit(errors: Errors) -> bool:
    """A tree without a lambda is one too."""
    return not errors.parameters and (type(errors) is Logit or errors.tree is not None)
