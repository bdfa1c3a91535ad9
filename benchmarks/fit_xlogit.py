"""xlogit. The setting "opg" takes its cheaper outer-product errors."""

import xlogit


def fit(frame, spec, model, setting):
    dummies = {f"constant{alt}": (frame["alt"] == alt) * 1.0 for alt in spec["constants"]}
    names = [*spec["variables"], *dummies]
    options = {
        "X": frame.assign(**dummies)[names],
        "y": frame["chosen"],
        "varnames": names,
        "alts": frame["alt"],
        "ids": frame["case"],
        "avail": None if frame["avail"].all() else frame["avail"],
        "num_hess": setting != "opg",
        "verbose": 0,
    }
    if model == "mixed":
        options.update(panels=frame["panel"], randvars=dict.fromkeys(names, "n"), n_draws=600)
    logit = xlogit.MixedLogit() if model == "mixed" else xlogit.MultinomialLogit()
    logit.fit(**options)
    return logit.loglikelihood
