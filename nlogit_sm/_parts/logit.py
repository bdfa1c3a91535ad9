"""Independent Gumbel errors, which give the multinomial logit."""

from __future__ import annotations

import numpy as np

from .._data.nests import Nest
from .._data.sample import Sample
from .._estimation.logit import logit_likelihood
from .._kernels.arrays import Array
from .._kernels.likelihood import Likelihood
from .errors import Errors, Probabilities, ProbabilitiesAt
from .tree import Tree, grow
from .tree_probabilities import tree_probabilities


class Logit(Errors):
    """P_j = exp(V_j) / sum of exp(V_k), which is a tree without nests.

    Any model reads and draws its outcome as a logit does. Rankings are subclasses.
    """

    needs_all_chosen = True  # whether the constant of an alternative that nobody chose is infinite

    def on(self, sample: Sample) -> ProbabilitiesAt:
        fitted = sample.alternatives[: len(sample.alternatives) - len(sample.additions)]
        root, fixed = grow(Nest(None, fitted), sample, {})
        tree = Tree(root, sample.alternatives)
        return tree_probabilities(sample, tree, tree.topology({}, fixed=fixed))

    def plain(self) -> Logit:
        """Without parameters."""
        return self

    def stages(self, sample: Sample) -> tuple[Sample, Array | None]:
        """The data as the choices of a multinomial logit, and the case that makes each."""
        return sample, None

    def first_choices(self, sample: Sample) -> Array:
        """The outcome that the predicted probabilities refer to."""
        return sample.observed

    def simulate(self, found: Probabilities, rng: np.random.Generator) -> Array:
        """One choice a case."""
        noise = rng.gumbel(size=found.sample.sets.n_rows)
        noise += 0.0 if found.sample.correction is None else found.sample.correction
        return (places(found.log_prob[:, 0] + noise, found.sample) == 1).astype(float)

    def exact_likelihood(self, sample: Sample) -> Likelihood | None:
        return logit_likelihood(*self.stages(sample))

    def is_logit_on_stages(self, sample: Sample) -> bool:
        return True

    def contains(self, other: Errors) -> bool:
        return is_logit(other)


def is_logit(errors: Errors) -> bool:
    """A tree without a lambda is one too."""
    return not errors.parameters and (type(errors) is Logit or errors.tree is not None)


def places(utility: Array, sample: Sample) -> Array:
    """Each row's rank within its case, 1 for the highest utility."""
    place = np.empty(len(utility))
    place[np.lexsort((-utility, sample.sets.case))] = sample.sets.position + 1
    return place
