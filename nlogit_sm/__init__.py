"""Discrete choice models for statsmodels."""

from . import datasets, exceptions
from ._data.reshape import wide_to_long
from ._models.logit import CensoredLogit, MultinomialLogit
from ._models.nested import NestedLogit
from ._models.search import search_nests
from ._models.sequential import SequentialNestedLogit
from ._results.results import ChoiceResults, load

__version__ = "0.1.0"
