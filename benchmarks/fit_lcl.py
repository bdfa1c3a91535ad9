"""lcl-choice: three latent classes from ten starts."""

import lcl
import polars as pl


def fit(frame, spec, model, setting):
    own = lcl.LCLSpec(
        ids=lcl.ChoiceIds(alt="alt", case="case", panel="panel", choice="chosen"),
        utility_formula="chosen ~ " + " + ".join(spec["variables"]),
        classes=3,
    )
    data = pl.from_pandas(frame.astype({"chosen": bool}))
    results = lcl.fit(data, own, options=lcl.Options(fit=lcl.FitOptions(seed=0, starts=10)))
    return results.em_res.unconditional_loglik
