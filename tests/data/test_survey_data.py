"""Stated-choice and sampled data, as people keep it."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    KEYS,
    assert_derivatives_agree,
    assert_recovers,
    assert_same_fit,
    logit_choices,
    maker,
    quietly,
    random_frame,
    shared_data,
)
from scipy import special

import nlogit_sm as nl

NESTS = {"one": ["a", "b"]}


def logit(formula, frame, **options):
    return nl.MultinomialLogit.from_formula(formula, frame, **{**KEYS, **options}).fit()


def conjoint():
    frame = random_frame(0, 600, "abc")
    frame["brand"] = np.random.default_rng(1).choice(["p", "q", "r"], len(frame))
    frame = frame.assign(female=frame["person"] % 2, task=frame["case"] % 4)
    utility = frame["x"] - frame["price"] + 0.8 * (frame["brand"] == "r") * frame["female"]
    return frame.assign(choice=logit_choices(frame, utility))


def assert_saves_and_predicts(results, frame):
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.model.loglike(loaded.params) == pytest.approx(results.llf)
    assert loaded.summary().as_text() == results.summary().as_text()
    np.testing.assert_allclose(loaded.predict(frame[::-1])[::-1], results.predict())


@pytest.mark.parametrize(
    "terms",
    ["brand + brand:female", "brand * female", "brand + brand:C(female)", "C(brand, Sum) * female"],
)
def test_a_level_times_a_trait(terms):
    by_hand = "choice ~ 0 + brand + I(1 * (brand == 'q')):female + I(1 * (brand == 'r')):female"
    results = logit(f"choice ~ 0 + {terms}", conjoint())
    assert len(results.params) == 4
    assert results.llf == pytest.approx(logit(by_hand, conjoint()).llf)
    assert "left out" in " ".join(results.summary().as_text().split())
    assert_saves_and_predicts(results, conjoint())


def test_a_trait_alone_is_still_explained():
    with pytest.raises(ValueError, match="'female' is the same for every alternative"):
        logit("choice ~ brand + female", conjoint())


@pytest.mark.parametrize("filler", [0, 9, "none"])
def test_the_opt_out_row_may_hold_anything(filler):
    frame = conjoint().assign(size=lambda d: np.ceil(d["price"] * 1.5))
    formula = "choice ~ 0 + among('c') + (C(size) + x + brand):among('a', 'b')"
    blank, filled = (
        frame.assign(
            **{
                n: frame[n].astype(object).mask(frame["alt"] == "c", value)
                for n in ("size", "x", "brand")
            }
        )
        for value in (np.nan, filler)
    )
    results = logit(formula, filled)
    assert_same_fit(results, logit(formula, blank))
    assert_saves_and_predicts(results, filled)
    for analysis in (
        lambda r: quietly(r.wtp, ["size", "brand"], "x"),
        lambda r: r.elasticities("x").mean,
        lambda r: r.get_margeff().margeff,
    ):
        np.testing.assert_allclose(analysis(results), analysis(logit(formula, blank)), atol=1e-9)


def test_no_alternatives_and_ids_of_several_columns():
    frame = conjoint()
    expected = logit("choice ~ 0 + x + price", frame)
    kept = frame.drop(columns=["case", "alt"]).sample(frac=1, random_state=0).set_index("task")
    results = logit("choice ~ x + price", kept, case=["person", "task"], alt=None)
    assert_same_fit(results, expected)
    assert results.llnull == pytest.approx(600 * np.log(1 / 3))
    assert_saves_and_predicts(results, kept)
    np.testing.assert_allclose(results.get_prediction(kept, average=True).predicted.sum(), 1)
    assert results.scenario(kept, scale={"price": {1: 2}}).table.loc[1, "change"] < 0
    clustered = results.model.fit(cov_type="cluster", cov_kwds={"groups": ["female", "person"]})
    assert_same_fit(
        clustered, expected.model.fit(cov_type="cluster", cov_kwds={"groups": "person"})
    )
    with pytest.raises(ValueError, match="need alt="):
        logit("choice ~ x | female", frame, alt=None)


def test_many_integer_categories_are_categories():
    frame = conjoint().assign(hour=lambda d: pd.Categorical(d["case"] % 13))
    assert len(logit("choice ~ 0 + x:hour", frame).params) == 13


def test_one_profile_is_explained():
    for alt in ("alt", None, "brand"):
        with pytest.raises(ValueError, match="binary logit"):
            logit("choice ~ x", conjoint().query("alt == 'a'"), alt=alt)


def test_ties_sum_over_their_orders():
    frame = random_frame(0, 60)
    total = frame["x"] + np.random.default_rng(0).gumbel(size=300)
    frame["choice"] = total.round().groupby(frame["case"]).rank(ascending=False, method="min")
    frame["choice"] = frame["choice"].where(frame["choice"] < 4, 0)

    def loglike(case):
        utility, rank = case["x"].to_numpy() - 0.5 * case["z"].to_numpy(), case["choice"].to_numpy()
        rank, chance = np.where(rank == 0, 9, rank), 0.0
        for order in map(list, itertools.permutations(range(5))):
            if (np.diff(rank[order]) >= 0).all():
                odds = np.exp(utility[order])
                chance += np.prod(odds / np.cumsum(odds[::-1])[::-1])
        return np.log(chance)

    model = maker(nl.RankOrderedLogit, ties="exact", unranked=0)(frame)
    expected = [loglike(case) for _, case in frame.groupby("case")]
    np.testing.assert_allclose(model.loglikeobs([1, -0.5]), expected, atol=1e-9)
    assert_derivatives_agree(model, [1, -0.5])
    assert_recovers(model.fit(), {"x": 1, "z": 0})
    assert_saves_and_predicts(model.fit(), frame)
    with pytest.raises(ValueError, match="ties='exact'"):
        maker(nl.RankOrderedLogit, unranked=0)(frame)
    many = random_frame(0, 5, range(14)).assign(choice=lambda d: 1 + (d["alt"] == 0))
    with pytest.raises(nl.exceptions.LimitError, match=r"13 alternatives in one tie.*12"):
        maker(nl.RankOrderedLogit, ties="exact")(many)


def test_wide_files_with_coded_suffixes_or_a_flag_for_each_alternative():
    wide = pd.DataFrame({"cost1": [1, 2], "cost2": [3, 4], "took": [2, 1]})
    options = {"alternatives": {1: "car", 2: "bus"}, "varying": {"cost": "cost{alt}"}}
    flagged = wide.drop(columns="took").assign(ch_1=[0, 1], ch_2=[1, 0])
    for frame, choice in ((wide, "took"), (flagged, "ch_{alt}")):
        assert nl.wide_to_long(frame, choice=choice, **options).to_numpy().tolist() == [
            [1, "car", 0, 1], [1, "bus", 1, 3], [2, "car", 1, 2], [2, "bus", 0, 4]
        ]  # fmt: skip


@pytest.mark.parametrize(
    ("model_type", "options"),
    [
        (nl.MultinomialLogit, {}),
        (nl.NestedLogit, {"nests": NESTS}),
        (nl.SequentialNestedLogit, {"nests": NESTS}),
        (nl.PairedCombinatorialLogit, {"shared_lambda": True}),
        (nl.HeteroscedasticLogit, {}),
        (nl.MultinomialProbit, {"draws": 16}),
        (nl.MixedLogit, {"random": {"price": "normal"}, "draws": 16, "integration": "plain"}),
    ],
)
def test_an_offset_may_repeat_a_term(model_type, options):
    frame = conjoint()
    plain, shifted = (
        quietly(maker(model_type, "choice ~ x + price", **options, **more)(frame).fit)
        for more in ({}, {"offset": "x"})
    )
    assert shifted.params["x"] == pytest.approx(plain.params["x"] - 1, abs=1e-5)
    np.testing.assert_allclose(shifted.bse, plain.bse, rtol=1e-3)
    np.testing.assert_allclose(shifted.predict(frame), plain.predict(), atol=1e-5)
    np.testing.assert_allclose(shifted.elasticities("x").mean, plain.elasticities("x").mean, 1e-4)
    assert shifted.llzero == pytest.approx(plain.llzero)
    assert shifted.llnull == pytest.approx(logit("choice ~ 1", frame, offset="x").llf)
    values = [
        fit.wtp("x", "price").iloc[0, 0] for fit in (shifted, plain) if "random" not in options
    ]
    assert values[:1] == pytest.approx(values[1:], rel=1e-4)
    assert_saves_and_predicts(shifted, frame)


def test_alternatives_sampled_with_replacement():
    rng, n, zones, k = np.random.default_rng(0), 3000, 60, 15
    size, x = rng.lognormal(0, 1.2, zones), rng.normal(size=(n, zones))
    took = (np.log(size) - x + rng.gumbel(size=x.shape)).argmax(1)
    drawn = np.c_[took, rng.choice(zones, (n, k), p=size / size.sum())]
    frame = pd.DataFrame({"case": np.repeat(range(n), k + 1), "alt": drawn.ravel()})
    frame = frame.assign(choice=[1, *[0] * k] * n, x=x[frame["case"], frame["alt"]])
    frame = frame.assign(log_size=np.log(size[frame["alt"]]), c=lambda d: -d["log_size"])
    results = logit("choice ~ 0 + x + log_size", frame, sampling_correction="c")
    assert_recovers(results, {"x": -1, "log_size": 1})
    utility = (frame[["x", "log_size"]] @ results.params).to_numpy().reshape(n, -1)
    predicted = results.predict(frame.drop(columns="c"))
    np.testing.assert_allclose(predicted, special.softmax(utility, axis=1).ravel())
    assert_saves_and_predicts(results, frame)
    with pytest.raises(ValueError, match="keep the rows and pass sampling_correction"):
        logit("choice ~ 0 + x", frame)


def test_a_correction_acts_outside_the_nests():
    frame = conjoint()
    model = maker(nl.NestedLogit, nests=NESTS, sampling_correction="price")(frame)
    odds = model.predict([1, 0.2, 0.5]) * np.exp(frame["price"])
    chance = (odds / odds.groupby(frame["case"]).transform("sum"))[frame["choice"] == 1]
    np.testing.assert_allclose(model.loglikeobs([1, 0.2, 0.5]), np.log(chance))
    assert_derivatives_agree(model, [1, 0.2, 0.5])
    assert "choice-based" in quietly(model.fit).summary().as_text()


def test_the_choice_based_fit_on_swissmetro():
    frame = shared_data("swissmetro")
    frame["c"] = np.log(frame["alt"].map({"train": 0.0442, "sm": 0.00336, "car": 0.0075}))
    options = {"nests": {"old": ["train", "car"]}, "base": "sm", "available": "available"}
    make = maker(nl.NestedLogit, "choice ~ time + cost", sampling_correction="c", **options)
    results = make(frame).fit()
    assert results.llf == pytest.approx(-5202.916, abs=0.001)
    expected = [-2.7686, -1.1274, -0.97457, -0.99935, 0.61313]
    np.testing.assert_allclose(results.params, expected, atol=3e-4)


@pytest.mark.parametrize(
    ("model_type", "options"),
    [(nl.MixedLogit, {"random": {"x": "normal"}}), (nl.LatentClassLogit, {"classes": 2})],
)
def test_predictions_given_a_history(model_type, options):
    frame = random_frame(0, 800, "abc").assign(task=lambda d: d["case"] % 4)
    frame["choice"] = logit_choices(frame, np.where(frame["person"] % 2, 2, -1) * frame["x"])
    history, later = frame.query("task < 3"), frame.query("task == 3")
    make = maker(model_type, panel="person", **options)
    results, is_chosen = make(history).fit(), later["choice"] == 1
    given = results.predict(later.drop(columns="choice"), given=history)
    assert np.log(given[is_chosen]).sum() > np.log(results.predict(later)[is_chosen]).sum() + 20
    # Bayes' rule: the likelihood of all the tasks over that of the history.
    whole, part = (make(data).loglikeobs(results.params) for data in (frame, history))
    np.testing.assert_allclose(given[is_chosen], np.exp(whole - part), atol=0.01)
    some = results.predict(later, given=history.query("person >= 50"))
    np.testing.assert_allclose(some[:150], results.predict(later)[:150])
    np.testing.assert_allclose(some[150:], given[150:], atol=0.01)


def test_willingness_to_pay_by_segment_and_for_constants():
    results = logit("choice ~ x + x:female + brand + price", conjoint())
    p = -results.params / results.params["price"]
    by_sex = results.wtp("x", "price", by="female")["estimate"]
    np.testing.assert_allclose(by_sex, [p["x"], p["x"] + p["x:female"]])
    for name in ("Intercept:b", "brand[T.r]"):
        assert results.wtp(name, "price")["estimate"].item() == pytest.approx(p[name])


def test_nest_names_stand_for_their_members():
    frame = random_frame(0, 400, "abcd").assign(choice=lambda d: logit_choices(d, d["x"]))
    results = quietly(maker(nl.NestedLogit, nests=NESTS)(frame).fit)
    for by_nest, by_member in (
        ({"remove": "one"}, {"remove": ["a", "b"]}),
        ({"scale": {"x": {"one": 2}}}, {"scale": {"x": {"a": 2, "b": 2}}}),
    ):
        tables = [results.scenario(**change).table for change in (by_nest, by_member)]
        pd.testing.assert_frame_equal(*tables)
    tests = [quietly(results.hausman_mcfadden, drop) for drop in ("one", ["a", "b"])]
    assert tests[0].statistic == tests[1].statistic


def test_repeated_alternatives_fit_as_distinct_ones_would():
    frame = conjoint()
    copies = frame.query("choice == 0 and alt != 'c'")
    repeated = pd.concat([frame, copies]).assign(c=0.0)
    distinct = pd.concat([frame, copies.assign(alt=copies["alt"] + "2")])
    results = quietly(maker(nl.NestedLogit, nests=NESTS, sampling_correction="c")(repeated).fit)
    twin = quietly(maker(nl.NestedLogit, nests={"one": ["a", "b", "a2", "b2"]})(distinct).fit)
    assert_same_fit(results, twin, rtol=1e-5)
    np.testing.assert_allclose(results.predict(), twin.predict(), atol=1e-6)
    assert results.lr_test(logit("choice ~ 0 + x", repeated, sampling_correction="c")).valid
    with pytest.raises(ValueError, match="different samples"):
        results.lr_test(logit("choice ~ 0 + x", repeated, sampling_correction="price"))
    with pytest.raises(ValueError, match="repeats within"):
        results.elasticities("x")


def test_each_step_has_the_offset():
    results = quietly(maker(nl.SequentialNestedLogit, nests=NESTS, offset="price")(conjoint()).fit)
    steps = [step.model.loglike(step.params) for step in (results.lower, results.upper)]
    assert sum(steps) == pytest.approx(results.llf)
