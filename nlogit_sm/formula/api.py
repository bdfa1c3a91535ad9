"""Each model's ``from_formula`` under a lower-case name, as in ``statsmodels.formula.api``."""

from .. import (
    BestWorstLogit,
    CensoredLogit,
    CrossNestedLogit,
    HeteroscedasticLogit,
    LatentClassLogit,
    MixedLogit,
    MultinomialLogit,
    MultinomialProbit,
    NestedLogit,
    NonlinearLogit,
    PairedCombinatorialLogit,
    RankOrderedLogit,
    SequentialNestedLogit,
)
from .._models.markets.market_logit import MarketLogit

best_worst_logit = BestWorstLogit.from_formula
censored_logit = CensoredLogit.from_formula
cross_nested_logit = CrossNestedLogit.from_formula
heteroscedastic_logit = HeteroscedasticLogit.from_formula
latent_class_logit = LatentClassLogit.from_formula
market_logit = MarketLogit.from_formula
mixed_logit = MixedLogit.from_formula
multinomial_logit = MultinomialLogit.from_formula
multinomial_probit = MultinomialProbit.from_formula
nested_logit = NestedLogit.from_formula
nonlinear_logit = NonlinearLogit.from_formula
paired_combinatorial_logit = PairedCombinatorialLogit.from_formula
rank_ordered_logit = RankOrderedLogit.from_formula
sequential_nested_logit = SequentialNestedLogit.from_formula

# The names that statsmodels and Stata use.
mnlogit = multinomial_logit
nlogit = nested_logit

__all__ = [
    "best_worst_logit",
    "censored_logit",
    "cross_nested_logit",
    "heteroscedastic_logit",
    "latent_class_logit",
    "market_logit",
    "mixed_logit",
    "mnlogit",
    "multinomial_logit",
    "multinomial_probit",
    "nested_logit",
    "nlogit",
    "nonlinear_logit",
    "paired_combinatorial_logit",
    "rank_ordered_logit",
    "sequential_nested_logit",
]
