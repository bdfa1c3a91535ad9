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
    "_models.latent_class": "LatentClassLogit LatentClassResults",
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
    "_results.results": "ChoiceResults load",
    "_results.vuong": "VuongTest vuong_test",
}


def keep_former_modules() -> None:
    """Call it once the whole package is imported."""
    modules = [
        module for name, module in list(sys.modules.items()) if name.startswith(f"{__package__}.")
    ]
    for path, names in _FORMER_HOMES.items():
        former = sys.modules.setdefault(
            f"{__package__}.{path}", types.ModuleType(f"{__package__}.{path}")
        )
        for name in names.split():
            setattr(former, name, next(vars(each)[name] for each in modules if name in vars(each)))
