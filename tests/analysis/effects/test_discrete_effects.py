"""Marginal effects of dummies, categories and thresholds, against predictions on edited frames."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, logit_choices, quietly, random_frame
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning, ValueWarning

import nlogit_sm as nl


def make_frame():
    frame, rng = random_frame(0, 600, "abc"), np.random.default_rng(1)
    frame["school"] = rng.choice(["low", "mid", "top"], 600)[frame["case"]]
    frame["age"] = rng.integers(20, 70, 600)[frame["case"]]
    frame["brand"] = rng.choice(["p", "q", "r"], len(frame))
    for column in ("school", "brand"):
        frame = frame.join(pd.get_dummies(frame[column], dtype=int))
    utility = frame["x"] - frame["price"] + frame["q"] - 0.5 * frame["r"]
    utility += (frame["alt"] == "b") * (frame["top"] - frame["mid"] + (frame["age"] > 50))
    return frame.assign(choice=logit_choices(frame, utility))


FRAME = make_frame()


def fit(formula, frame=FRAME):
    return nl.MultinomialLogit.from_formula(formula, frame, **KEYS).fit()


def shares(results, frame=FRAME, **values):
    return results.predict(frame.assign(**values)).groupby(frame["alt"]).mean()


def effect(results, label, **options):
    return results.get_margeff(**options).margeff.loc[label].squeeze()


def test_dummies_of_one_category_move_as_its_levels():
    dummies = fit("choice ~ x + price + q + r | mid + top")
    levels = fit("choice ~ x + price + brand | school")
    np.testing.assert_allclose(
        effect(dummies, "top"), shares(dummies, mid=0, top=1) - shares(dummies, mid=0, top=0)
    )
    first, second = dummies.get_margeff(), levels.get_margeff()
    for own, other in (("mid", "school[mid]"), ("top", "school[top]"), ("r", "brand[r]")):
        np.testing.assert_allclose(first.margeff.loc[own], second.margeff.loc[other], 1e-5)
        np.testing.assert_allclose(first.margeff_se.loc[own], second.margeff_se.loc[other], 1e-5)
    assert "with mid at 0" in first.summary().as_text()
    dummies.remove_data()
    elite = FRAME[FRAME["top"] == 1]  # the estimation data still says which dummies go together
    np.testing.assert_allclose(
        effect(dummies, "mid", population=elite),
        shares(dummies, elite, mid=1, top=0) - shares(dummies, elite, top=0),
    )


def test_a_full_set_of_dummies_starts_from_one_of_them():
    results = fit("choice ~ 0 + x:low + x:mid + x:top")
    start = shares(results, low=1, mid=0, top=0)
    np.testing.assert_allclose(effect(results, "top"), shares(results, low=0, mid=0, top=1) - start)


def test_rare_dummies_that_never_meet_may_be_chance():
    frame = FRAME.assign(twin=1 * (FRAME["case"] < 25), lefty=1 * (FRAME["case"] >= 575))
    results = fit("choice ~ x | twin + lefty", frame)
    with pytest.warns(EstimationWarning, match="never 1 beside 'lefty', which may be chance"):
        found = effect(results, "twin", variables="twin")
    np.testing.assert_allclose(
        found, shares(results, frame, twin=1) - shares(results, frame, twin=0)
    )
    frame = frame.rename(columns={"twin": "group_1", "lefty": "group_2"})
    results = fit("choice ~ x | group_1 + group_2", frame)
    ends = [shares(results, frame, group_1=value, group_2=0) for value in (1, 0)]
    np.testing.assert_allclose(effect(results, "group_1"), ends[0] - ends[1])


def test_effects_and_values_start_from_the_formulas_reference():
    results = fit("choice ~ price + C(brand, Treatment('q')) | C(school, Treatment('top'))")
    np.testing.assert_allclose(
        effect(results, "school[low]"),
        shares(results, school="low") - shares(results, school="top"),
    )
    values = results.wtp("brand", "price")["estimate"]
    assert values.index.tolist() == ["brand[p]", "brand[r]"]
    np.testing.assert_allclose(
        values, -results.params.filter(like="brand") / results.params["price"]
    )


def test_a_threshold_is_a_jump():
    results = fit("choice ~ x | I(age > 35) + I(age > 50)")
    table = results.get_margeff(variables="age").margeff.droplevel("moves")
    assert table.index.tolist() == ["age[36 to 50]", "age[51 to 69]"]
    expected = [shares(results, age=age) - shares(results, age=30) for age in (40, 60)]
    np.testing.assert_allclose(table, expected)
    with pytest.warns(EstimationWarning, match="only through the thresholds"):
        assert not results.elasticities("age").mean.to_numpy().any()


def test_a_slope_beside_a_threshold_says_what_it_leaves_out():
    results = fit("choice ~ x | age + I(age > 50.5)")
    with pytest.warns(EstimationWarning, match="slope alone.*shift="):
        found = effect(results, "age", variables="age")
    up, down = (shares(results, age=FRAME["age"] + step) for step in (1e-3, -1e-3))
    np.testing.assert_allclose(found, (up - down) / 2e-3, rtol=1e-5)


def test_dummies_under_among():
    results = fit("choice ~ 0 + (p + q + r + price):among('a', 'b') + (mid + top):among('b')")
    np.testing.assert_allclose(
        results.wtp(["p", "q", "r"], "price")["estimate"],
        -results.params.iloc[:3] / results.params.iloc[3],
    )
    np.testing.assert_allclose(
        effect(results, "top"), shares(results, mid=0, top=1) - shares(results, mid=0, top=0)
    )


def test_setting_one_dummy_of_a_category_warns():
    results = fit("choice ~ x | mid + top")
    with pytest.warns(ValueWarning, match="set the others to 0"):
        results.get_prediction(average=True, at={"top": 1})
    found = results.get_prediction(average=True, at={"top": 1, "mid": 0}).predicted
    np.testing.assert_allclose(found, shares(results, mid=0, top=1))


@pytest.mark.parametrize(
    "term",
    [
        "I(age > age.median())",
        "I(age >= age.mean())",
        "I(age / age.max())",
        "pd.qcut(age, 3, labels=False)",
    ],
)
def test_a_statistic_of_the_sample_is_not_moved_in_silence(term):
    results = fit(f"choice ~ x | {term}")
    with pytest.raises(ValueError, match="store the term as a column"):
        quietly(results.get_margeff, variables="age")
    with pytest.warns(SpecificationWarning, match="reads other cases too"):
        results.scenario(shift={"age": 10})
    results.scenario(shift={"x": 1}, by="top")
    results.remove_data()
    with pytest.warns(SpecificationWarning, match="reads other cases too"):
        results.get_prediction(average=True, population=FRAME[FRAME["age"] > 40])


def test_a_statistic_of_the_case_or_a_remembered_one_moves_freely():
    results = fit("choice ~ I(price / price.groupby(case).transform('min')) | I(center(age) > 0)")
    found = results.scenario(shift={"price": 1, "age": 5}).table["scenario"]
    expected = shares(results, price=FRAME["price"] + 1, age=FRAME["age"] + 5)
    np.testing.assert_allclose(found, expected)


def test_a_variable_beside_a_statistic_of_another_keeps_its_effect():
    results = fit("choice ~ I(x * (age >= age.median())) | I(top * (age > age.mean()))")
    found = effect(results, "top", variables=["top", "x"])
    np.testing.assert_allclose(found, shares(results, top=1) - shares(results, top=0))
    with pytest.warns(SpecificationWarning, match="median.*mean.*reads other cases"):
        results.scenario(shift={"age": 1})
