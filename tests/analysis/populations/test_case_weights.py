"""Every mean weights its cases alike: by sampling weight, frequency and market size."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, TRAVEL, logit_choices, quietly, random_frame

import nlogit_sm as nl

MNL = nl.MultinomialLogit.from_formula


@pytest.fixture(scope="module")
def markets():
    frame, rng = random_frame(0, 40, "abc"), np.random.default_rng(3)
    frame.loc[(frame["case"] < 4) & (frame["alt"] == "a"), "x"] += 3
    odds = np.exp(frame["x"] - frame["price"] * (1 + 0.2 * frame["w"])).groupby(frame["case"])
    sizes = np.where(np.arange(40) < 4, 2000, 20)
    frame["n"] = np.concatenate([rng.multinomial(sizes[case], p / p.sum()) for case, p in odds])
    return frame


FORMULA = " ~ x + price + price:w"


@pytest.mark.parametrize(
    "analysis",
    [
        lambda r: r.get_prediction(average=True).summary_frame(),
        *(lambda r, a=a: r.elasticities("x", a).mean for a in ("mean", "weighted", "at_means")),
        lambda r: r.elasticities("x").std,
        lambda r: r.get_margeff().margeff_se,
        lambda r: r.get_margeff(at="mean").margeff,
        lambda r: r.diversion_ratios("price"),
        lambda r: r.wtp("x", cost="price"),
        lambda r: r.consumer_surplus(cost="price", remove="b"),
    ],
)
def test_counts_give_what_the_choices_behind_them_give(markets, analysis):
    single = pd.concat(
        markets.assign(
            case=3 * markets["case"] + i,
            choice=markets["alt"] == alt,
            times=np.repeat(markets["n"][markets["alt"] == alt].to_numpy(), 3),
        )
        for i, alt in enumerate("abc")
    )
    counted = MNL("n" + FORMULA, markets, outcome="counts", **KEYS).fit()
    each = MNL("choice" + FORMULA, single, freq_weights="times", **KEYS).fit()
    np.testing.assert_allclose(analysis(counted), analysis(each), rtol=1e-6, atol=1e-10)


def test_market_sizes_in_new_data(markets):
    results = MNL("n" + FORMULA, markets, outcome="counts", **KEYS).fit()

    def total(data):
        return results.scenario(data).table["scenario_count"].sum()

    grown = markets.assign(n=markets["n"] * np.where(markets["case"] < 4, 1, 100))
    assert total(grown) == pytest.approx(grown["n"].sum())
    assert total(markets.drop(columns="n")) == pytest.approx(markets["n"].sum())
    with pytest.warns(UserWarning, match="other choice sets"):
        assert total(markets[markets["alt"] != "b"]) == pytest.approx(markets["n"].sum())
    with pytest.warns(UserWarning, match="each counts once|other cases"):
        assert total(markets.drop(columns="n").assign(case=markets["case"] + 100)) == pytest.approx(
            40
        )


def test_a_case_that_would_pay_nothing_counts(travel):
    data = travel.assign(rich=(travel["hinc"] > 40) * 1.0)
    results = MNL("choice ~ invc + ttme + invt:rich", data, **TRAVEL).fit()
    expected = -results.params["invt:rich"] * data["rich"].mean() / results.params["invc"]
    assert quietly(results.wtp, "invt", "invc")["estimate"].tolist() == pytest.approx([expected])
    free = MNL("choice ~ invc:rich + ttme + invt", data, **TRAVEL).fit()
    with pytest.warns(UserWarning, match="no money value there|standard errors from 0") as said:
        free.wtp("invt", cost="invc")
    assert any("no money value there" in str(warning.message) for warning in said)


def test_clusters_by_case_are_matched_or_refused():
    frame = random_frame(0, 100)
    frame["choice"] = logit_choices(frame, frame["x"])
    copies = (frame.assign(home=frame["case"], case=5 * frame["case"] + i) for i in range(5))
    frame = pd.concat(copies, ignore_index=True)
    model = MNL("choice ~ 0 + x", frame, **KEYS)

    def error(groups):
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse["x"]

    by_label, by_row = frame.groupby("case")["home"].first(), frame.drop_duplicates("case")["home"]
    for groups in (by_label, by_row):
        assert error(groups) == pytest.approx(error("home"))
    for groups in (by_label.to_numpy(), by_row.to_numpy(), by_row.reset_index(drop=True)):
        with pytest.raises(ValueError, match="order is not clear"):
            error(groups)


def test_a_series_on_a_repeated_index_in_another_order_is_refused(travel):
    data = travel.set_index("individual")
    with pytest.raises(ValueError, match="cannot be matched"):
        MNL("choice ~ gc", data, weights=data["psize"][::-1], **TRAVEL)
