"""This package. A setting adds robust errors, predictions or elasticities to the fit."""

import warnings

import nlogit_sm as nl


def fit(frame, spec, model, setting):
    label = spec["label"].format if "label" in spec else int
    formula = "chosen ~ " + " + ".join([*spec["variables"], "1" if spec["constants"] else "0"])
    options = {"case": "case", "alt": "alt", "available": "avail"}
    if spec["constants"]:
        options["base"] = label(
            min(set(range(1, len(spec["constants"]) + 2)) - set(spec["constants"]))
        )
    if model in ("nested", "cross-nested"):
        nests = spec["nests" if model == "nested" else "overlapping"]
        options["nests"] = {f"nest{i}": [label(j) for j in nest] for i, nest in enumerate(nests)}
    elif model == "mixed":
        options.update(random=dict.fromkeys(spec["variables"], "normal"), panel="panel", draws=600)
    model_type = {
        "mnl": nl.MultinomialLogit,
        "nested": nl.NestedLogit,
        "cross-nested": nl.CrossNestedLogit,
        "mixed": nl.MixedLogit,
    }[model]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the travel data's lambdas exceed 1
        results = model_type.from_formula(formula, frame, **options).fit(
            cov_type="HC0" if setting == "robust" else None
        )
    if not (results.converged and (results.bse > 0).all()):
        raise RuntimeError(results.notes)
    if setting == "predict":
        results.predict(frame)
    elif setting == "elasticities":
        results.elasticities(spec["variables"][0])
    return results.llf
