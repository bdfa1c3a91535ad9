"""This package. A setting can ask for robust errors."""

import warnings

import nlogit_sm as nl


def fit(frame, spec, model, setting):
    return results_of(frame, spec, model, setting).llf


def results_of(frame, spec, model, setting=""):
    if "formula" in spec:
        results = nl.MultinomialLogit.from_formula(spec["formula"], frame).fit()
        assert results.converged and (results.bse > 0).all()
        return results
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
        options.update(random=dict.fromkeys(spec["variables"], "normal"), panel="panel")
        options.update(spec.get("options", {}))
    elif model == "3 classes":
        options.update(classes=3, panel="panel")
    model_type = {
        "mnl": nl.MultinomialLogit,
        "nested": nl.NestedLogit,
        "cross-nested": nl.CrossNestedLogit,
        "mixed": nl.MixedLogit,
        "3 classes": nl.LatentClassLogit,
        "probit": nl.MultinomialProbit,
    }[model]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the travel data's lambdas exceed 1
        results = model_type.from_formula(formula, frame, **options).fit(
            cov_type="HC0" if setting == "robust" else None
        )
    if not (results.converged and (results.bse > 0).all()):
        raise RuntimeError(results.notes)
    return results
