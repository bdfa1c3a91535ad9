"""Discrete choice models for statsmodels."""

from . import datasets, exceptions, plots
from ._data.reshape import wide_to_long
from ._former_modules import keep_former_modules as _keep_former_modules
from ._models.common.choice_model import ChoiceModel
from ._models.cross_nested.cross_nested_logit import CrossNestedLogit, PairedCombinatorialLogit
from ._models.heteroscedastic import HeteroscedasticLogit
from ._models.latent_class.latent_class_logit import LatentClassLogit
from ._models.logit import CensoredLogit, MultinomialLogit
from ._models.markets.market_logit import MarketLogit
from ._models.mixed.mixed_logit import MixedLogit
from ._models.nested.nested_logit import NestedLogit
from ._models.nested.search_nests import search_nests
from ._models.nonlinear.nonlinear_logit import NonlinearLogit
from ._models.own_errors import ErrorStructure
from ._models.probit.multinomial_probit import MultinomialProbit
from ._models.ranked import BestWorstLogit, RankOrderedLogit
from ._models.two_step.sequential_logit import SequentialNestedLogit
from ._parts.part import Parameter
from ._results.choice_results import ChoiceResults, load
from ._results.comparison import compare, vuong_test

__version__ = "0.3.0"

_keep_former_modules()

__all__ = [
    "BestWorstLogit",
    "CensoredLogit",
    "ChoiceModel",
    "ChoiceResults",
    "CrossNestedLogit",
    "ErrorStructure",
    "HeteroscedasticLogit",
    "LatentClassLogit",
    "MarketLogit",
    "MixedLogit",
    "MultinomialLogit",
    "MultinomialProbit",
    "NestedLogit",
    "NonlinearLogit",
    "PairedCombinatorialLogit",
    "Parameter",
    "RankOrderedLogit",
    "SequentialNestedLogit",
    "compare",
    "datasets",
    "exceptions",
    "load",
    "plots",
    "search_nests",
    "vuong_test",
    "wide_to_long",
]
