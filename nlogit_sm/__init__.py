"""Discrete choice models for statsmodels."""

from . import datasets, exceptions, plots
from ._data.reshape import wide_to_long
from ._models.base import ChoiceModel
from ._models.heteroscedastic import HeteroscedasticLogit
from ._models.latent_class import LatentClassLogit
from ._models.logit import CensoredLogit, MultinomialLogit
from ._models.mixed import MixedLogit
from ._models.nested import NestedLogit
from ._models.nonlinear import NonlinearLogit
from ._models.overlapping import CrossNestedLogit, PairedCombinatorialLogit
from ._models.probit import MultinomialProbit
from ._models.ranked import BestWorstLogit, RankOrderedLogit
from ._models.search import search_nests
from ._models.sequential import SequentialNestedLogit
from ._parts.custom import ErrorStructure
from ._parts.parameters import Parameter
from ._results.comparison import compare
from ._results.results import ChoiceResults, load
from ._results.vuong import vuong_test

__version__ = "0.2.0"

__all__ = [
    "BestWorstLogit",
    "CensoredLogit",
    "ChoiceModel",
    "ChoiceResults",
    "CrossNestedLogit",
    "ErrorStructure",
    "HeteroscedasticLogit",
    "LatentClassLogit",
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
