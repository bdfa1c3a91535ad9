"""Willingness to pay and surplus, against their formulas."""

import numpy as np
import pytest
from helpers import KEYS, delta_errors, logit_choices, notes_of, quietly, random_frame
from scipy import special

import nlogit_sm as nl

FRAME = random_frame(1, 300, "abcd", absent=0.5).assign(
    rich=lambda frame: frame["case"] % 2,
    weight=lambda frame: 1.0 + 4 * (frame["w"] > 0),
    grade=lambda frame: np.array(["low", "mid", "top"])[np.arange(len(frame)) % 3],
)
FRAME["choice"] = logit_choices(FRAME, FRAME["x"] * (1 + FRAME["w"]) - 1.5 * FRAME["price"])
# The size of a choice set goes with the trait.
FRAME = FRAME[(FRAME["w"] > 0) | (FRAME["choice"] == 1) | (FRAME["alt"] < "c")]
CASES = FRAME.groupby("case")[["w", "weight", "rich"]].first()


def logit(terms, **options):
    return nl.MultinomialLogit.from_formula(f"choice ~ 0 + {terms}", FRAME, **KEYS, **options).fit()


def test_each_case_counts_by_its_weight_whatever_its_rows():
    results = logit("x + x:w + price", weights="weight")

    def figures(params):
        value = -(params[0] + params[1] * CASES["w"]) / params[2]
        mean = np.average(value, weights=CASES["weight"])
        return np.array([mean, np.average((value - mean) ** 2, weights=CASES["weight"]) ** 0.5])

    expected = np.array([figures(results.params.to_numpy()), delta_errors(figures, results)]).T
    table = results.wtp_distribution("x", "price", percentiles=[30])
    np.testing.assert_allclose(table.iloc[:2, :2], expected, rtol=1e-6)
    np.testing.assert_allclose(results.wtp("x", "price").iloc[0, :2], expected[0], rtol=1e-6)
    at = np.repeat(CASES["w"], CASES["weight"]).quantile(0.3, interpolation="lower")
    slope, bend, price = results.params
    assert table.loc["30%", "estimate"] == pytest.approx(-(slope + bend * at) / price)


def test_a_level_is_valued_against_the_reference():
    results = logit("x + C(grade, Sum) + price")
    params = results.params.to_numpy()

    def values(point):
        named = dict(zip(results.params.index, point, strict=True))
        low, mid = (named[f"C(grade, Sum)[S.{level}]"] for level in ("low", "mid"))
        return np.array([mid - low, -2 * low - mid]) / -named["price"]

    table = results.wtp("grade", "price")
    assert table.index.tolist() == ["grade[mid]", "grade[top]"]
    np.testing.assert_allclose(table.iloc[:, :2].T, [values(params), delta_errors(values, results)])


def test_a_cost_by_alternative_gives_a_value_for_each_in_each_segment():
    results = logit("x + z + x:rich | 1 | price")
    table, params = quietly(results.wtp, ["x", "z"], "price", by="rich"), results.params
    for (label, rich), found in table["estimate"].items():
        name, alt = label.split(":")
        slope = params[name] + (name == "x") * rich * params["x:rich"]
        assert found == pytest.approx(-slope / params[f"price:{alt}"])
    assert len(table) == 16


def test_one_ratio_for_all_alternatives_is_one_value():
    results = logit("I(x - 2 * price):C(alt)")
    table = quietly(results.wtp, "x", "price")
    assert table["estimate"].to_dict() == pytest.approx({"x": 0.5})


def test_fiellers_set_for_a_cost_that_is_not_significant():
    results = logit("x + z")
    row = quietly(results.wtp, "x", "z", method="fieller", alpha=0.001).iloc[0]
    assert (row["lower"], row["upper"]) == (-np.inf, np.inf)
    assert row["excluded_from"] < row["excluded_to"]
    for end in row[["excluded_from", "excluded_to"]]:
        assert results.t_test([1, end]).pvalue == pytest.approx(0.001)


def test_a_larger_error_adds_its_mean_to_the_surplus():
    results, few = logit("x + price", scale_formula="rich"), FRAME[FRAME["case"] < 20]
    slope, price, log_scale = results.params

    def expected_maximum(frame, scale):
        utility = (slope * frame["x"] + price * frame["price"]) / scale
        return scale * (utility.groupby(frame["case"]).agg(special.logsumexp) + np.euler_gamma)

    gain = (expected_maximum(few, np.exp(log_scale)) - expected_maximum(few, 1.0)) / -price
    table = results.consumer_surplus(
        cost="price", population=few, at={"rich": 0}, shift={"rich": 1}
    )
    np.testing.assert_allclose(table["estimate"], [gain.mean(), gain.sum()])


def test_a_curved_costs_weakness_is_judged_on_any_row():
    results = logit("x + np.exp(-z / 9)")
    z = results.tvalues.iloc[1]
    assert abs(z) < 3
    assert f"only {abs(z):.2g} standard errors" in notes_of(lambda: results.wtp("x", "z"))


def test_each_segments_percentiles_of_a_normal_value():
    options = {"random": {"x": "normal"}, "draws": 8, "integration": "plain"}
    model = nl.MixedLogit.from_formula("choice ~ 0 + x + x:rich + price", FRAME, **options, **KEYS)
    results = quietly(model.fit, {"x": 1, "x:rich": 3, "price": -2, "sd:x": 0.8}, maxiter=0)
    table = quietly(results.wtp_distribution, "x", "price", percentiles=[90], by="rich")
    expected = (np.array([1, 4]) + 0.8 * special.ndtri(0.9)) / 2
    np.testing.assert_allclose(table["estimate"].xs("90%", level=1), expected, atol=1e-3)
