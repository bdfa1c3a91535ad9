"""Where released versions kept the things that a user's files may name.

A pickle names a class or function by its module. Results avoid that, but a test, a scenario or a
bootstrap does not, nor does whatever the user's own code holds.
"""

from __future__ import annotations

import sys
import types

_FORMER_HOMES = {
    "_analysis.bootstrap": "Bootstrap",
    "_analysis.hypothesis": "ChiSquaredTest Reference",
    "_formula.utility_function": "Parameters",
    "_models.base": "ChoiceModel",
    "_models.construction": "Construction",
    "_models.latent_class": "LatentClassLogit LatentClassResults",
    "_models.methods": "LikelihoodMethods",
    "_models.mixed": "MixedLogit",
    "_models.nested": "NestedLogit",
    "_models.nonlinear": "NonlinearLogit",
    "_models.overlapping": "CrossNestedLogit PairedCombinatorialLogit",
    "_models.probit": "MultinomialProbit",
    "_models.search": "search_nests",
    "_models.sequential": "SequentialNestedLogit SequentialResults",
    "_models.sequential_results": "SequentialResults",
    "_parts.custom": "ErrorStructure",
    "_parts.parameters": "Parameter",
    "_results.effects": "ResultsWithEffects",
    "_results.results": "ChoiceResults load",
    "_results.vuong": "VuongTest vuong_test",
    "_results.welfare": "ResultsWithWelfare",
}


def keep_former_modules() -> None:
    """Call it once the whole package is imported."""
    prefix = f"{__package__}."
    found = {
        name: value
        for path in [path for path in list(sys.modules) if path.startswith(prefix)]
        for name, value in vars(sys.modules[path]).items()
        if getattr(value, "__module__", None) == path
    }
    for path, names in _FORMER_HOMES.items():
        former = sys.modules.setdefault(prefix + path, types.ModuleType(prefix + path))
        vars(former).update({name: found[name] for name in names.split()})
