"""Observed shares and revenue, against sums over the rows' predictions."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, delta_errors, logit_choices, notes_of, random_frame

import nlogit_sm as nl
import nlogit_sm.formula.api as nlf

FRAME = random_frame(9, 300, "abc", absent=0.2).sample(frac=1, random_state=1)
FRAME["choice"] = logit_choices(FRAME, FRAME["x"] - FRAME["price"])
FRAME["weight"], FRAME["rich"] = 1.0 + FRAME["case"] % 3, FRAME["w"] > 0
FIT = nlf.mnlogit("choice ~ x + price", FRAME, weights="weight", **KEYS).fit()


def totals(frame, per_row, by="rich"):
    return (per_row * frame["weight"]).groupby([frame[by], frame["alt"]]).sum()


def as_shares(counts):
    return counts / counts.groupby(level=0).transform("sum")


def test_shares_by_segment():
    table = FIT.shares("rich", alpha=0.1).sort_index()
    observed, predicted = (totals(FRAME, each) for each in (FRAME["choice"], FIT.predict()))
    expected = [as_shares(observed), as_shares(predicted), observed, predicted]
    columns = ["observed", "predicted", "observed_count", "predicted_count"]
    np.testing.assert_allclose(table[columns].T, expected)
    errors = delta_errors(lambda p: as_shares(totals(FRAME, FIT.model.predict(p))), FIT)
    np.testing.assert_allclose(table["std_err"], errors, rtol=1e-6)
    ends = FIT.get_prediction(average=True, by="rich").conf_int(0.1).sort_index()
    np.testing.assert_allclose(table[["lower", "upper"]], ends)


def test_a_holdout_sample_brings_its_own_choices_and_a_setting_moves_only_the_prediction():
    others = FRAME.assign(case=FRAME["case"] + 1000, choice=logit_choices(FRAME, FRAME["z"]))
    table = FIT.shares("rich", population=others, at={"x": 0}).sort_index()
    np.testing.assert_allclose(table["observed_count"], totals(others, others["choice"]))
    predicted = totals(others, FIT.predict(others.assign(x=0)))
    np.testing.assert_allclose(table["predicted_count"], predicted)
    assert FIT.shares(population=others.drop(columns="choice"))["observed"].isna().all()


def test_counts_and_first_ranks_are_what_is_observed():
    frame = FRAME.assign(n=FRAME["case"] % 4 * FRAME["choice"] + 1)
    frame["rank"] = frame.groupby("case")["z"].rank()
    counts = nlf.mnlogit("n ~ x", frame, outcome="counts", weights="weight", **KEYS).fit()
    ranks = nl.RankOrderedLogit.from_formula("rank ~ x", frame, weights="weight", **KEYS).fit()
    for fit, chosen in ((counts, frame["n"]), (ranks, frame["rank"] == 1)):
        for population in (None, frame):
            found = fit.shares("rich", population=population)["observed_count"].sort_index()
            np.testing.assert_allclose(found, totals(frame, chosen))


def test_revenue_is_price_times_the_expected_count_at_each_sides_prices():
    dearer = FRAME.assign(price=FRAME["price"] * np.where(FRAME["alt"] == "b", 1.5, 1))
    dearer = dearer[dearer["alt"] != "c"]

    def revenue(params):
        old, new = (totals(f, f["price"] * FIT.model.predict(params, f)) for f in (FRAME, dearer))
        return (
            pd.DataFrame({"base": old, "scenario": new}).fillna(0).eval("change = scenario - base")
        )

    found = FIT.scenario(scale={"price": {"b": 1.5}}, remove="c", revenue="price", by="rich")
    table, expected = found.table.sort_index(), revenue(FIT.params)
    np.testing.assert_allclose(table[[f"{name}_revenue" for name in expected]], expected)
    errors = delta_errors(lambda p: revenue(p)["change"], FIT)
    np.testing.assert_allclose(table["change_revenue_se"], errors, rtol=1e-6)
    np.testing.assert_allclose(
        table["change_revenue_upper"], expected["change"] + 1.959964 * errors, 1e-5
    )

    def total(params):
        return revenue(params).groupby(level=0).sum().to_numpy().ravel()

    np.testing.assert_allclose(found.total_revenue["estimate"], total(FIT.params))
    np.testing.assert_allclose(found.total_revenue["std_err"], delta_errors(total, FIT), rtol=1e-6)
    assert f"{total(FIT.params)[-1]:.3f}" in str(found)
    assert FIT.scenario(remove="c").total_revenue is None


def test_a_new_alternative_earns_its_own_price_and_a_filler_earns_nothing():
    frame = FRAME.assign(price=FRAME["price"].mask(FRAME["alt"] == "a", 999), everyone=0)
    formula = "choice ~ x + price:among('b', 'c')"
    fit = nlf.mnlogit(formula, frame, weights="weight", **KEYS).fit()
    found = fit.scenario(add={"d": {"like": "b"}}, replace={"price": {"d": 2}}, revenue="price")
    table = found.table
    assert table.loc["d", "change_revenue"] == pytest.approx(2 * table.loc["d", "scenario_count"])
    assert table.loc["a"].filter(like="revenue").isna().all()
    base = totals(frame, frame["price"] * fit.predict(), "everyone")[0][["b", "c"]].sum()
    assert found.total_revenue.loc["base", "estimate"] == pytest.approx(base)


def test_a_price_that_the_model_does_not_use():
    found = FIT.scenario(shift={"x": {"a": 1}}, revenue="z", by="rich").table.sort_index()
    np.testing.assert_allclose(found["base_revenue"], totals(FRAME, FRAME["z"] * FIT.predict()))
    gaps = FRAME.assign(z=FRAME["z"].mask(FRAME["case"] == 3))
    assert "is blank on some" in notes_of(lambda: FIT.scenario(revenue="z", population=gaps))
    assert "names the column" in notes_of(lambda: FIT.scenario(revenue=True))
