"""The measures of fit in a summary, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, PlainLogit, logit_choices, quietly, random_frame
from scipy import stats

import nlogit_sm as nl


def weighted(absent=0.0):
    frame = random_frame(3, 200, "abc", absent).assign(times=lambda frame: 1 + frame["case"] % 4)
    frame["choice"] = logit_choices(frame, frame["x"] + (frame["alt"] == "b") * frame["times"] / 2)
    return frame.join(pd.get_dummies(frame["alt"]))


def logit(formula, frame, **options):
    return quietly(nl.MultinomialLogit.from_formula, formula, frame, **KEYS, **options)


@pytest.mark.parametrize("absent", [0.0, 0.6])
def test_likelihoods_and_criteria_under_frequencies(absent):
    frame = weighted(absent)
    results = logit("choice ~ x + z", frame, freq_weights="times").fit()
    whole, null = (PlainLogit(frame, columns, "times") for columns in ("bcxz", "bc"))
    llf, llnull, n = whole.loglike(whole.fit()), null.loglike(null.fit()), 500
    expected = {
        "llf": llf,
        "llnull": llnull,
        "llzero": null.loglike(np.zeros(2)),
        "llr": 2 * (llf - llnull),
        "llr_pvalue": stats.chi2.sf(2 * (llf - llnull), 2),
        "prsquared": 1 - llf / llnull,
        "aic": 8 - 2 * llf,
        "bic": 4 * np.log(n) - 2 * llf,
        "nobs": n,
        "df_model": 2,
        "df_resid": n - 4,
        "df_resid_inference": n - 4,
    }
    assert {name: getattr(results, name) for name in expected} == pytest.approx(
        expected, rel=1e-6, abs=0
    )


def test_a_tie_for_the_most_probable_is_shared():
    frame = weighted().assign(x=lambda frame: 1.0 * (frame["x"] > 0))
    results = logit("choice ~ 0 + x", frame, freq_weights="times").fit()
    x, y = (frame[name].to_numpy().reshape(-1, 3) for name in ("x", "choice"))
    best = x == x.max(axis=1, keepdims=True)
    table = y.T * frame["times"].to_numpy()[::3] @ (best / best.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(results.pred_table(), table)
    assert results.hit_rate == pytest.approx(np.trace(table) / 500)


def test_a_tie_is_not_broken_by_rounding_error():
    frame = pd.DataFrame({"case": [0, 0, 1, 1, 2, 2], "alt": list("ab") * 3, "choice": [1, 0] * 3})
    frame["x"] = [0.3, 0.3 + 1e-14, 1, 0, 0, 1]
    results = quietly(logit("choice ~ 0 + x", frame).fit, [5.0], maxiter=0)
    assert results.hit_rate == pytest.approx(0.5)


def test_an_alternative_that_was_sampled_twice_has_both_chances():
    frame = weighted().assign(correction=0.0)
    again = frame[(frame["alt"] == "c") & (frame["case"] % 2 == 0)].assign(choice=0)
    frame = pd.concat([frame, again], ignore_index=True)
    results = logit("choice ~ 0 + x", frame, sampling_correction="correction").fit()
    frame["odds"] = np.exp(results.params["x"] * frame["x"])
    odds, chosen = (
        frame.pivot_table(name, "case", "alt", "sum").to_numpy() for name in ("odds", "choice")
    )
    table = chosen.T @ (odds == odds.max(axis=1, keepdims=True))
    np.testing.assert_allclose(results.pred_table(), table)
    assert results.hit_rate == pytest.approx(np.trace(table) / 200)


@pytest.mark.parametrize(
    ("n_cases", "n_labels", "has_constants"), [(139, 8, False), (140, 8, True), (40, 5, True)]
)
def test_the_null_has_constants_if_sets_are_full_or_each_has_twenty_choices(
    n_cases, n_labels, has_constants
):
    frame = random_frame(0, n_cases, "abc")
    frame["alt"] = (frame["case"] + np.arange(len(frame)) % 3) % n_labels
    frame = frame.join(pd.get_dummies(frame["alt"]))
    null = PlainLogit(frame, range(1, n_labels))
    expected = null.loglike(null.fit()) if has_constants else n_cases * np.log(1 / 3)
    assert logit("choice ~ 0 + x", frame).fit().llnull == pytest.approx(expected)


def test_folds_are_scored_by_the_fit_to_the_others():
    frame = weighted().assign(half=lambda frame: frame["case"] % 2)
    table = logit("choice ~ 0 + x + z", frame).fit().cross_validate(2, groups="half")
    halves, rows = [PlainLogit(half, "xz") for _, half in frame.groupby("half")], []
    for held_out, rest in (halves, halves[::-1]):
        best = held_out.prob(rest.fit()).reshape(-1, 3).argmax(axis=1)
        hits = best == held_out.y.reshape(-1, 3).argmax(axis=1)
        rows.append((100, held_out.loglike(rest.fit()), hits.mean()))
    np.testing.assert_allclose(table.sort_values("llf").iloc[:, :3], sorted(rows))
