"""The simulations behind the size, power and coverage figures of docs/tests-and-elasticities.md."""

import warnings

import numpy as np
import pandas as pd

import nlogit_sm as nl

RUNS = 1000
KEYS = {"case": "case", "alt": "alt"}


def normal_frame(n_cases):
    rng = np.random.default_rng(0)
    cases = {
        "case": np.repeat(range(n_cases), 4),
        "alt": list("abcd") * n_cases,
        "choice": [1, 0, 0, 0] * n_cases,
    }
    return pd.DataFrame(cases).assign(
        x=rng.normal(size=4 * n_cases),
        z=rng.normal(size=4 * n_cases),
        w=np.repeat(rng.normal(size=n_cases), 4),
    )


def rejections(lam):
    """The share of runs in which each test rejects the MNL at 5%."""
    frame, nests, formula = normal_frame(1000), {"n": ["a", "b", "c"]}, "choice ~ x + z"
    source, rows = nl.NestedLogit.from_formula(formula, frame, nests=nests, **KEYS), []
    for seed in range(RUNS):
        data = frame.assign(choice=source.simulate([0, 0, 0, 1, -0.5, lam], seed=seed))
        logit = nl.MultinomialLogit.from_formula(formula, data, **KEYS).fit()
        classic = logit.hausman_mcfadden("d")
        tests = {
            "lr_test": nl.NestedLogit.from_formula(formula, data, nests=nests, **KEYS)
            .fit()
            .lr_test(),
            "score_test": logit.score_test(nests),
            "hausman_mcfadden, classic": classic,
            "hausman_mcfadden, robust": logit.hausman_mcfadden("d", "robust"),
            "small_hsiao": logit.small_hsiao("d", seed),
        }
        rows.append(
            {name: test.pvalue < 0.05 for name, test in tests.items()}
            | {"classic is negative": classic.statistic < 0}
        )
    return pd.DataFrame(rows).mean()


def coverage():
    """The share of 95% intervals for a two-step lambda that cover the truth."""
    frame = normal_frame(500)
    frame["x"] = 0.5 * frame["x"] + 2 * frame["w"] * frame["alt"].isin(["a", "b"])
    options = {"nests": {"one": ["a", "b"], "two": ["c", "d"]}, "shared_lambda": True, **KEYS}
    source, rows = nl.NestedLogit.from_formula("choice ~ 0 + x", frame, **options), []
    for seed in range(RUNS):
        data = frame.assign(choice=source.simulate([0.8, 0.5], seed=seed))
        fit = nl.SequentialNestedLogit.from_formula("choice ~ 0 + x", data, **options).fit()
        errors = pd.Series({"corrected": fit.bse["lambda"], "naive": fit.bse_uncorrected["lambda"]})
        rows.append(abs(fit.params["lambda"] - 0.5) < 1.96 * errors)
    return pd.DataFrame(rows).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # under the null, half of the lambdas exceed 1
    print(pd.DataFrame({f"lambda = {lam}": rejections(lam) for lam in (1.0, 0.7, 0.4)}))
    print(coverage())
