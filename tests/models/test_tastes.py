"""Adaptive draws, latent classes, money-metric utility and scale."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import (
    PLAIN,
    SHARED,
    assert_derivatives_agree,
    assert_recovers,
    assert_same_fit,
    logit_choices,
    maker,
    notes_of,
    quietly,
    random_frame,
    shared_data,
)
from scipy import special, stats
from statsmodels.tools.sm_exceptions import PrecisionWarning

import nlogit_sm as nl

PRICED = "choice ~ 0 + x + price"


def panel(n_people=300, n_tasks=8):
    frame = random_frame(0, n_people * n_tasks, "abc")
    person = frame["case"] // n_tasks
    return frame.assign(person=person, male=person % 2, source=frame["case"] % 2)


def personal(frame, seed):
    return np.random.default_rng(seed).normal(size=frame["person"].max() + 1)[frame["person"]]


def loglike_by_point(frame, utility):
    """By person and point, for a balanced panel with three alternatives."""
    log_prob = special.log_softmax(utility.reshape(-1, 3, utility.shape[1]), axis=1)
    chosen = log_prob.reshape(utility.shape)[frame["choice"] == 1]
    return chosen.reshape(frame["person"].nunique(), -1, utility.shape[1]).sum(axis=1)


@cache
def long_panel():
    frame = panel(40, 40)
    utility = (1 + 2 * personal(frame, 2)) * frame["x"] - frame["z"]
    return frame.assign(choice=logit_choices(frame, utility))


@pytest.mark.parametrize("seed", range(3))
def test_adaptive_draws_find_the_maximum_of_the_exact_integral(seed):
    frame, grid = long_panel(), np.linspace(-7, 7, 1401)

    def exact(params):
        utility = np.outer(frame["x"], params[0] + params[2] * grid)
        by_point = loglike_by_point(frame, utility + params[1] * frame[["z"]].to_numpy())
        return special.logsumexp(by_point + stats.norm.logpdf(grid), b=0.01, axis=1).sum()

    results = maker(nl.MixedLogit, random={"x": "normal"}, panel="person", seed=seed)(frame).fit()
    params, covariance = results.params.to_numpy(), results.cov_params().to_numpy()
    assert results.llf == pytest.approx(exact(params), abs=0.02)
    # A step of a third of a standard error along the profile costs 1/18, either way.
    step = covariance[2] / results.bse.iloc[2] / 3
    up, down = (exact(params) - exact(params + sign * step) for sign in (1, -1))
    assert up + down == pytest.approx(1 / 9, rel=0.05)
    assert abs(up - down) < 0.015


def test_too_few_draws_are_respected_and_reported():
    make = maker(nl.MixedLogit, random={"x": "normal"}, panel="person", draws=4)
    with pytest.warns(PrecisionWarning, match="With 4 draws"):
        results = quietly(make, long_panel()).fit()
    assert "draws=16" in results.summary().as_text()


@cache
def two_classes():
    frame = panel()
    luck = stats.norm.cdf(personal(frame, 3))
    is_second = luck < special.expit(-1 + frame["male"])
    utility = np.where(is_second, -1 * frame["x"] - 2 * frame["price"], frame["x"] - frame["price"])
    frame["choice"] = logit_choices(frame, utility)
    make = maker(nl.LatentClassLogit, PRICED, classes=2, panel="person", membership="male")
    return frame, make(frame).fit()


def test_latent_classes_recover_the_truth_and_their_posteriors():
    frame, results = two_classes()
    truth = dict(zip(results.params.index, [1, -1, -1, -2, -1, 1], strict=True))
    assert list(truth)[-1] == "membership:male:class2"
    assert_recovers(results, truth)
    p = results.params.to_numpy()
    prior = special.expit(p[4] + p[5] * (np.arange(300) % 2))
    utility = frame[["x", "price"]].to_numpy() @ p[:4].reshape(2, 2).T
    joint = np.exp(loglike_by_point(frame, utility)) * np.column_stack([1 - prior, prior])
    assert results.llf == pytest.approx(np.log(joint.sum(axis=1)).sum())
    np.testing.assert_allclose(results.class_probabilities(), joint / joint.sum(axis=1)[:, None])
    assert results.class_shares().loc["class2", "estimate"] == pytest.approx(prior.mean())
    assert "starts" in results.summary().as_text()


def test_welfare_averages_over_classes():
    frame, results = two_classes()
    b, shares = results.params.to_numpy()[:4].reshape(2, 2), results.class_shares()["estimate"]
    assert results.wtp("x", "price")["estimate"].item() == pytest.approx(
        shares @ (-b[:, 0] / b[:, 1])
    )
    utility = (frame[["x", "price"]].to_numpy() @ b.T).reshape(-1, 3, 2)
    loss = (special.logsumexp(utility[:, 1:], axis=1) - special.logsumexp(utility, axis=1)) / -b[
        :, 1
    ]
    prior = special.expit(results.params.iloc[4] + results.params.iloc[5] * frame["male"][::3])
    surplus = results.consumer_surplus(remove="a", cost="price").loc["mean", "estimate"]
    assert surplus == pytest.approx((loss[:, 0] * (1 - prior) + loss[:, 1] * prior).mean())


def test_a_percentile_near_the_edge_of_a_class_may_belong_to_either():
    results = two_classes()[1]
    b, shares = results.params.to_numpy()[:4].reshape(2, 2), results.class_shares()
    high, low = -b[:, 0] / b[:, 1]
    edge, error = 100 * shares.loc["class2", ["estimate", "std_err"]]
    levels = edge + error * np.array([-4, -1, 1, 4])
    table = results.wtp_distribution("x", "price", percentiles=levels).iloc[2:]
    np.testing.assert_allclose(table["estimate"], [low, low, high, high])
    assert ((table["lower"] < low) & (high < table["upper"])).tolist() == [False, True, True, False]
    far = table.iloc[[0, 3]]
    np.testing.assert_allclose(far["upper"] - far["lower"], 2 * 1.959964 * far["std_err"])


def test_the_percentiles_of_one_of_several_correlated_constants_are_normal():
    random = {"Intercept:b": "normal", "Intercept:c": "normal"}
    make = maker(nl.MixedLogit, "choice ~ price", random=random, correlated=True, draws=8)
    results = quietly(make(two_classes()[0]).fit, [0.5, 0.2, -1, 1, 2, 0.6], maxiter=0)
    table = results.wtp_distribution("Intercept:c", "price")["estimate"]
    expected = stats.norm.ppf([0.05, 0.25, 0.5, 0.75, 0.95], 0.2, 2)
    np.testing.assert_allclose(table, [0.2, 2, *expected], atol=0.003)


def test_one_class_is_the_logit_and_the_number_has_no_lr_test():
    frame, results = two_classes()
    one = maker(nl.LatentClassLogit, PRICED, classes=1, panel="person")(frame).fit()
    logit = maker(nl.MultinomialLogit, PRICED)(frame).fit()
    np.testing.assert_allclose([one.llf, *one.bse], [logit.llf, *logit.bse], rtol=1e-6)
    test = quietly(results.lr_test, logit)
    assert not test.valid
    assert "BIC" in str(test.summary())


def test_money_metric_utility_is_the_logit_in_other_units():
    frame = two_classes()[0]
    logit = maker(nl.MultinomialLogit, PRICED)(frame).fit()
    money = maker(nl.MultinomialLogit, PRICED, wtp_space="price")(frame).fit()
    assert money.llf == pytest.approx(logit.llf)
    expected = logit.wtp("x", "price").iloc[0]
    np.testing.assert_allclose([money.params["x"], money.bse["x"]], expected.iloc[:2], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"random": {"x": "normal"}},
        {"random": {"price": "lognormal", "x": "normal"}, "correlated": True},
        {"random": {"x": "lognormal"}, "error_components": {"pair": ["a", "b"]}, "offset": "z"},
    ],
)
def test_random_money_values_have_exact_derivatives(options):
    frame = random_frame(1, 80, "abcd", absent=0.2)
    make = maker(nl.MixedLogit, PRICED, wtp_space="price", panel="person", draws=16, **options)
    model = make(frame)
    params = np.linspace(0.7, 0.3, model.nparams)
    assert_derivatives_agree(model, params)
    # A nest with lambda 1 changes nothing, but takes the chain rule through the parts.
    chained = maker(
        nl.MixedLogit,
        PRICED,
        wtp_space="price",
        panel="person",
        draws=16,
        nests={"n": ["c", "d"]},
        **options,
    )(frame)
    assert model.loglike(params) == pytest.approx(chained.loglike([*params, 1]))


def test_a_scale_by_source_is_recovered():
    frame = panel()
    utility = (frame["x"] - 0.7 * frame["z"]) / np.exp(0.6 * frame["source"])
    frame["choice"] = logit_choices(frame, utility)
    model = maker(nl.MultinomialLogit, scale_formula="source")(frame)
    assert_recovers(model.fit(), dict(zip(model.exog_names, [1, -0.7, 0.6], strict=True)))
    held = model.fit_constrained({model.exog_names[-1]: 0})
    assert_same_fit(held, maker(nl.MultinomialLogit, PLAIN)(frame).fit(), rtol=1e-5)


def test_a_lognormal_cost_against_simulated_people():
    frame = panel(200).assign(saving=lambda d: -d["price"])
    x, cost = 1 + 0.5 * personal(frame, 4), np.exp(0.4 * personal(frame, 5))
    frame["choice"] = logit_choices(frame, x * frame["x"] - cost * frame["price"])
    random = {"x": "normal", "I(-price)": "lognormal"}
    make = maker(nl.MixedLogit, "choice ~ 0 + x + I(-price)", random=random, panel="person")
    results = make(frame).fit()
    assert_recovers(results, {"x": 1, "I(-price)": 0, "sd:x": 0.5, "sd:I(-price)": 0.4})
    p, rng = results.params.to_numpy(), np.random.default_rng(0)
    x, cost = p[:2, None] + p[2:, None] * rng.normal(size=(2, 480_000))
    cost = np.exp(cost)
    people = [np.mean(x / cost), np.std(x / cost), *np.percentile(x / cost, [5, 25, 50, 75, 95])]
    np.testing.assert_allclose(
        results.wtp_distribution("x", "price")["estimate"], people, atol=0.01
    )
    rows = np.tile(frame[["x", "price"]].to_numpy().reshape(-1, 3, 2), (300, 1, 1))
    utility = (
        x[:, None] * rows[..., 0] - cost[:, None] * rows[..., 1] + rng.gumbel(size=(len(x), 3))
    )
    loss = (utility[:, 1:].max(axis=1) - utility.max(axis=1)) / cost
    surplus = results.consumer_surplus(remove="a", cost="price").loc["mean", "estimate"]
    assert surplus == pytest.approx(loss.mean(), abs=0.01)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("uniform", stats.uniform(2 - 0.5 * np.sqrt(3), np.sqrt(3))),
        ("triangular", stats.triang(0.5, 2 - 0.5 * np.sqrt(6), np.sqrt(6))),
    ],
)
def test_a_bounded_cost_has_a_mean_willingness_to_pay(name, law):
    model = maker(nl.MixedLogit, PRICED, random={"price": name}, draws=8)(random_frame(0, 50))
    results = quietly(model.fit, [1, -2, 0.5], maxiter=0)
    table = quietly(results.wtp_distribution, "x", "price", percentiles=[25])["estimate"]
    mean, square = (law.expect(lambda cost, power=power: cost**-power) for power in (1.0, 2.0))
    np.testing.assert_allclose(table[:2], [mean, np.sqrt(square - mean**2)], rtol=1e-6)
    assert table["25%"] == pytest.approx(1 / law.ppf(0.75), rel=1e-3)


def test_a_normal_cost_has_no_mean_willingness_to_pay():
    results = maker(nl.MixedLogit, random={"x": "normal"}, panel="person")(long_panel()).fit()
    table = quietly(results.wtp_distribution, "z", "x")
    assert table["estimate"].isna().tolist() == [True, True] + [False] * 5
    assert table.loc["mean", "reason"]


@pytest.mark.parametrize(
    ("model_type", "formula", "options", "message"),
    [
        (nl.LatentClassLogit, PRICED, {"membership": "w", "panel": "person"}, "'w' varies within"),
        (nl.LatentClassLogit, PRICED, {"classes": 200, "panel": "person"}, "more than the data"),
        (nl.MultinomialLogit, PRICED, {"scale_formula": "z"}, "'z' varies within"),
        (nl.MultinomialLogit, "choice ~ 0 + x:C(male)", {"scale_formula": "male"}, "'male'"),
        (nl.MultinomialLogit, PRICED + " + I(price**2)", {"wtp_space": "price"}, "also enters"),
        (nl.MultinomialLogit, "choice ~ I(-price)", {"wtp_space": "I(-price)"}, "lowers utility"),
    ],
)
def test_bad_input(model_type, formula, options, message):
    assert message in notes_of(
        lambda: maker(model_type, formula, **options)(two_classes()[0]).fit()
    )


def reference_cases():
    path = SHARED / "reference_new.json"
    if not path.exists():
        return [
            pytest.param({}, marks=pytest.mark.skip("needs ../shared, which is not distributed"))
        ]
    slow = ("swissmetro-panel-mixed", "swissmetro-mixed-nested")
    cases = json.loads(path.read_text())
    return [pytest.param(case, id=case["id"]) for case in cases if case["id"] not in slow]


@pytest.mark.parametrize("case", reference_cases())
def test_reference_fits_from_the_defaults(case):
    frame = shared_data(case["data"])
    frame = frame.query(case["query"]) if "query" in case else frame
    frame = frame.eval(case["assign"]) if "assign" in case else frame
    model = getattr(nl, case["model"]).from_formula(case["formula"], frame, **case["options"])
    held = case.get("constraints")
    results = quietly(model.fit_constrained, held) if held else quietly(model.fit)
    params, errors = pd.DataFrame(case["params"]).to_numpy()
    assert results.llf == pytest.approx(case["llf"], abs=case["llf_tol"])
    assert (abs(results.params[list(case["params"])] - params) <= case["se_units"] * errors).all()
    np.testing.assert_allclose(results.bse[list(case["params"])], errors, rtol=case["se_rtol"])


def test_the_nested_box_cox_fit_on_swissmetro():
    def utility(p, d):
        time = (d["time"].clip(lower=1e-9) ** p["l"] - 1) / p["l"]
        constants = p["train"] * (d["alt"] == "train") + p["car"] * (d["alt"] == "car")
        return constants + p["time"] * time + p["cost"] * d["cost"]

    start = {"train": 0, "car": 0, "time": -1, "cost": -1, "l": 1}
    options = {"nests": {"old": ["train", "car"]}, "available": "available", "start_params": start}
    results = maker(nl.NonlinearLogit, "choice", utility=utility, **options)(
        shared_data("swissmetro")
    ).fit()
    assert results.llf == pytest.approx(-5194.382, abs=0.001)
    np.testing.assert_allclose(
        results.params[2:], [-1.25066, -0.84996, 0.44653, 0.48874], atol=2e-4
    )
