"""The entry point that saved files name. It must keep this module path and this name."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._fit.estimate import SAME_PEAK, Peak, distinct_peaks
from ._portable import unpack

FORMAT = 4


def restore(version: int, kind: str, model_type: Any, packed: Any) -> Any:
    """Rebuild a saved model or result. A new format adds its migration here."""
    if version not in range(1, FORMAT + 1):
        raise ValueError(
            f"This file has format {version}, and this nlogit_sm reads formats up to {FORMAT}. "
            "Upgrade nlogit_sm."
        )
    state = unpack(packed)
    if version == 1:
        _from_format_1(state, model_type[2])
    if version <= 2:
        _from_format_2(state)
        _remark_on_mixed_counts(state, unpack(model_type))
    if version <= 3:
        _from_format_3(state)
    model = unpack(model_type)._from_state(state["model"])
    return model if kind == "model" else model._results_type._from_state(model, state)


def _from_format_1(state: dict[str, Any], class_name: str) -> None:
    model = state["model"]
    model.update(plan={"errors": model["plan"]}, attributes={})
    model["recipe"].update(ties=False, unranked=None)
    if model["data"] is not None:
        model["data"]["correction"] = None
    if {"random", "error_components"} & set(model["options"]):
        model["options"]["integration"] = "plain"
    if "fit" not in state:
        return
    fit, facts = state["fit"], state["facts"]
    fit.update(information=None, integration=None, use_t=False)
    for _, step in state.get("steps", ()):
        _from_format_1(step, "MultinomialLogit")
    if model["data"] is not None:
        return
    has_restrictions = len(fit["target"]) or len(fit["floor"])
    has_no_test = class_name in ("MultinomialProbit", "SequentialNestedLogit", "BestWorstLogit")
    facts["null_is_nested"] = bool(facts["n_null_parameters"]) and not (
        facts["not_a_likelihood"] or has_restrictions or has_no_test
    )
    facts["has_sampling_weights"] = facts["not_a_likelihood"].startswith("under sampling")
    facts.update(null_has_constants=True, inverse_information=None, null_effects=None)


def _from_format_2(state: dict[str, Any]) -> None:
    if "fit" not in state:
        return
    state["fit"].update(shares=None, market=None)
    state["attributes"], facts = {}, state["facts"]
    for _, step in state.get("steps", ()):
        _from_format_2(step)
    if state["model"]["data"] is not None:
        facts.clear()  # they are worked out again, since some rules for them were corrected
        return
    recipe = state["model"]["recipe"]
    n_scale_terms = sum(column["part"] == "scale" for column in recipe["columns"])
    facts.update(
        n_choices=facts["nobs"],
        n_draws=facts["nobs"],
        scale_centre=np.zeros(n_scale_terms),
        column_prints=None,
        pooled_terms={},
    )
    if recipe["kind"] == "counts":
        facts["data_notes"] = [
            *facts["data_notes"],
            "This file does not say how many choices were counted, so its BIC counts the cases.",
        ]


def _from_format_3(state: dict[str, Any]) -> None:
    state["model"]["recipe"].update(
        wide=None, keeps_levels=False, has_outside=False, market=None, quality=None
    )
    if state["model"]["data"] is not None:
        state["model"]["data"]["traits"] = None
    for _, step in state.get("steps", ()):
        _from_format_3(step)
    if "fit" not in state:
        return
    fit, facts = state["fit"], state["facts"]
    fit["first_stage"] = None
    if state["model"]["data"] is None:
        facts["mean_weight"] = np.nan if facts["has_sampling_weights"] else 1.0
        facts["n_constants"] = facts["n_null_parameters"]
    # Only the heights of the other peaks were kept.
    peaks = [Peak(llf, 1, np.nan * fit["params"]) for llf in fit["maxima"] or [fit["llf"]]]
    fit["peaks"] = [
        peak._replace(params=fit["params"]) if abs(peak.llf - fit["llf"]) <= SAME_PEAK else peak
        for peak in (distinct_peaks(peaks, 1.0) if fit["status"] == "maximum" else ())
    ]


def _remark_on_mixed_counts(state: dict[str, Any], model_type: type) -> None:
    if "fit" not in state:
        return
    recipe, options, fit = state["model"]["recipe"], state["model"]["options"], state["fit"]
    has_classes = "LatentClassLogit" in [each.__name__ for each in model_type.__mro__]
    is_mixture = has_classes or options.get("random") or options.get("error_components")
    if not is_mixture or recipe["kind"] != "counts" or recipe["keys"]["panel"] is not None:
        return
    if fit["integration"] is not None:
        fit["integration"]["centres"] = None  # they were on one person's posterior
    text = (
        "These estimates take a case's counts to be the repeated choices of one person. The model "
        "now takes them to come from many people, so fit it again."
    )
    fit["notes"] = [*fit["notes"], (text, "SpecificationWarning")]
