"""The whole results interface, over every model."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, assert_derivatives_agree, assert_same_fit, quietly, random_frame
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.iolib.summary2 import summary_col

import nlogit_sm as nl
import nlogit_sm.formula.api as nlf

NESTS = {"one": ["a", "b"], "two": ["c", "d"]}


def curved(params, data):
    return (
        params["x"] * data["x"]
        + params["price"] * data["price"] ** params["power"]
        + params["b"] * (data["alt"] == "b")
    )


# The options, and true values of the parameters beyond the utility.
MODELS = {
    "MultinomialLogit": ({}, {}),
    "CensoredLogit": ({}, {}),
    "NestedLogit": ({"nests": NESTS}, {"lambda:one": 0.5, "lambda:two": 0.6}),
    "SequentialNestedLogit": ({"nests": NESTS, "shared_lambda": True}, {"lambda": 0.6}),
    "CrossNestedLogit": (
        {"nests": {"one": ["a", "b"], "two": ["b", "c"]}, "shared_lambda": True},
        {"lambda": 0.3, "alpha:b:one": 0.5},
    ),
    "PairedCombinatorialLogit": ({"shared_lambda": True}, {"lambda": 0.5}),
    "RankOrderedLogit": ({}, {}),
    "BestWorstLogit": ({}, {"scale:worst": 0.7}),
    "HeteroscedasticLogit": ({}, {"scale:b": 1.3, "scale:c": 0.8, "scale:d": 1.0}),
    "MultinomialProbit": (
        {"covariance": "heteroscedastic", "scale_alt": "b", "draws": 16},
        {"sd:c": 1.3, "sd:d": 1.1},
    ),
    "MixedLogit": ({"random": {"x": "normal"}, "panel": "person", "draws": 32}, {"sd:x": 1.0}),
    "NonlinearLogit": (
        {"utility": curved, "start_params": {"x": 0.5, "price": -0.5, "power": 1, "b": 0}},
        {"power": 1.5, "b": 0.3},
    ),
}
SIMULATED = ("MultinomialProbit", "MixedLogit")


def make(name, frame, outcome_name="choice", **options):
    formula = outcome_name if name == "NonlinearLogit" else f"{outcome_name} ~ x + price"
    options = {"available": "open", "base": "a", **KEYS, **MODELS[name][0], **options}
    return getattr(nl, name).from_formula(formula, frame, **options)


@cache
def data_for(name):
    frame = random_frame(5, 320, "abcd")
    frame["open"] = ((frame["case"] % 5 != 4) | (frame["alt"] != "d")).astype(int)
    marks = {"RankOrderedLogit": [1, 2, 3, np.nan], "BestWorstLogit": [1, -1, 0, 0]}.get(
        name, [1, 0, 0, 0]
    )
    model = make(name, frame.assign(choice=np.tile(marks, 320)))
    truth = {**dict.fromkeys(model.exog_names, 0.2), "x": 1.0, "price": -1.0, **MODELS[name][1]}
    return frame.assign(choice=model.simulate(truth, seed=1), count=frame["person"] % 3 + 1)


@cache
def fitted(name):
    return make(name, data_for(name)).fit()


@pytest.fixture(params=MODELS)
def name(request):
    return request.param


def test_the_model(name):
    results = fitted(name)
    assert isinstance(results.model, GenericLikelihoodModel)
    assert any(getattr(nlf, shortcut).__self__ is type(results.model) for shortcut in nlf.__all__)
    assert results.converged
    assert results.model.loglike(results.params) == pytest.approx(results.llf)
    assert_derivatives_agree(
        make(name, data_for(name).head(160), weights="count"), 0.9 * results.params, rtol=1e-5
    )


def test_statistics_and_summaries(name):
    results = fitted(name)
    k = len(results.params)
    assert (results.nobs, results.df_resid) == (320, 320 - k)
    assert results.bic - results.aic == pytest.approx(k * (np.log(320) - 2))
    assert results.llzero < results.llnull < results.llf < 0
    assert results.pred_table().to_numpy().trace() / 320 == pytest.approx(results.hit_rate)
    np.testing.assert_allclose(np.diag(results.cov_params()), results.bse**2)
    np.testing.assert_allclose(results.conf_int().mean(axis=1), results.params)
    assert results.t_test("x = 0").pvalue == pytest.approx(results.pvalues["x"])
    assert results.wald_test("x = 0").statistic == pytest.approx(results.tvalues["x"] ** 2)
    for summary in (
        results.summary(),
        results.summary2(),
        summary_col([results, fitted("MultinomialLogit")], stars=True),
    ):
        for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
            assert f"{results.params['x']:.5f}"[:-2] in text or f"{results.params['x']:.4f}" in text
    assert f"{results.params['x']:.5f}" in results.summary().as_csv()
    assert (results.simulation_error is not None) == (name in SIMULATED)


def test_prediction(name):
    results, frame = fitted(name), data_for(name)
    predicted = results.predict()
    np.testing.assert_allclose(predicted.groupby(frame["case"]).sum(), 1, atol=1e-8)
    assert (predicted[frame["open"] == 0] == 0).all()
    shuffled = frame.drop(columns="choice").sample(frac=1, random_state=0)
    pd.testing.assert_series_equal(results.predict(shuffled), predicted[shuffled.index])
    is_open = frame["open"] == 1
    np.testing.assert_allclose(
        (results.predict(which="conditional") * results.predict(which="nest"))[is_open],
        predicted[is_open],
    )
    intervals = results.get_prediction(frame.head(8)).summary_frame()
    assert (
        (intervals["ci_lower"] < intervals["predicted"])
        & (intervals["predicted"] < intervals["ci_upper"])
    ).all()


def test_elasticities_and_margins_match_differences(name):
    results, frame = fitted(name), data_for(name)
    up, down = (
        results.predict(
            frame.assign(price=frame["price"] * np.where(frame["alt"] == "b", 1 + h, 1))
        )
        for h in (1e-5, -1e-5)
    )
    rows = frame[frame["open"] == 1]
    change = (up - down)[rows.index] / 2e-5
    found = results.elasticities("price")
    np.testing.assert_allclose(
        found.mean.loc["b"], (change / results.predict()).groupby(rows["alt"]).mean(), rtol=1e-5
    )
    np.testing.assert_allclose(
        found.decomposition.drop(columns="total").sum(axis=1), found.decomposition["total"]
    )
    assert (found.bse > 0).all().all()
    slope = change / rows["case"].map(rows[rows["alt"] == "b"].set_index("case")["price"])
    np.testing.assert_allclose(
        results.get_margeff().margeff.loc["price", "b"],
        slope.groupby(rows["alt"]).mean(),
        rtol=1e-5,
    )
    assert np.isfinite(results.get_margeff(at="mean").margeff_se).all().all()


def test_counterfactuals(name):
    results, frame = fitted(name), data_for(name)
    dearer = frame.assign(price=frame["price"] * np.where(frame["alt"] == "b", 1.5, 1))
    table = results.scenario(scale={"price": {"b": 1.5}}).table
    np.testing.assert_allclose(
        table["scenario"], results.predict(dearer).groupby(frame["alt"]).sum() / 320
    )
    assert table.loc["b", "change_upper"] < 0
    assert results.scenario(remove="b").table.loc["b", "scenario"] == 0
    added = results.scenario(add={"e": {"like": "b"}}).table["scenario"]
    assert added["e"] == pytest.approx(added["b"], rel=0.02)
    assert added.sum() == pytest.approx(1)
    for ratios in (results.diversion_ratios(), results.diversion_ratios("price")):
        np.testing.assert_allclose(ratios.sum(axis=1), 1, rtol=1e-6)
    assert (results.wtp("x", cost="price")["lower"] > 0).all()
    if name != "NonlinearLogit":
        # Roy's identity: a small rise in price costs that rise times the share.
        surplus = results.consumer_surplus(
            frame.assign(price=frame["price"] + 0.001 * (frame["alt"] == "b")), cost="price"
        )
        assert surplus.loc["mean", "estimate"] == pytest.approx(
            -0.001 * table.loc["b", "base"], rel=0.02 if name == "MultinomialProbit" else 1e-3
        )


def test_tests(name):
    results = fitted(name)
    restricted = quietly(results.model.fit_constrained, "x = 0.7")
    assert (restricted.params["x"], restricted.bse["x"]) == (pytest.approx(0.7), 0)
    test = results.lr_test(restricted)
    assert (test.df, test.valid) == (1, name != "SequentialNestedLogit")
    assert test.statistic == pytest.approx(2 * (results.llf - restricted.llf))
    if name == "NonlinearLogit":
        with pytest.raises(ValueError, match="nonlinear utility"):
            results.hausman_mcfadden()
        return
    assert results.hausman_mcfadden(method="robust")["valid"].all()
    assert results.small_hsiao("a").df == 4
    assert results.score_test(NESTS).df == 2


def test_covariances(name):
    model, start = fitted(name).model, fitted(name).params
    bse = {
        kind: quietly(
            model.fit,
            start,
            cov_type=kind,
            cov_kwds={"groups": "person"} if kind == "cluster" else None,
        ).bse
        for kind in ("opg", "HC0", "HC1", "cluster")
    }
    n = 80 if name == "MixedLogit" else 320
    np.testing.assert_allclose(bse["HC1"], bse["HC0"] * np.sqrt(n / (n - len(start))), rtol=1e-4)
    np.testing.assert_allclose(fitted(name).bsejac, bse["opg"], rtol=1e-4)
    np.testing.assert_allclose(fitted(name).bsejhj, bse["HC0"], rtol=1e-4)
    if name == "SequentialNestedLogit":  # the model is true, so all estimate the same thing
        for errors in bse.values():
            np.testing.assert_allclose(errors, fitted(name).bse, rtol=0.5)
    else:
        scores, bread = model.score_obs(start), np.linalg.inv(model.hessian(start))
        totals = scores.reshape(80, -1, len(start)).sum(axis=1)
        clustered = bread @ totals.T @ totals @ bread * 80 / 79 * (n - 1) / (n - len(start))
        np.testing.assert_allclose(bse["cluster"] ** 2, np.diag(clustered), rtol=1e-4)
        np.testing.assert_allclose(
            bse["opg"] ** 2, np.diag(np.linalg.inv(scores.T @ scores)), rtol=1e-4
        )
        np.testing.assert_allclose(
            bse["HC0"] ** 2, np.diag(bread @ scores.T @ scores @ bread), rtol=1e-4
        )


def test_weights(name):
    frame = data_for(name)
    weighted = quietly(make(name, frame, freq_weights="count").fit)
    sampled = quietly(make(name, frame.assign(count=frame["count"] * 1000), weights="count").fit)
    assert (sampled.cov_type, sampled.nobs, weighted.nobs) == ("HC0", 320, frame["count"].sum() / 4)
    np.testing.assert_allclose(sampled.params, weighted.params, atol=1e-4)
    if name not in SIMULATED:  # there, each copy has draws of its own
        copies = [
            frame[frame["count"] > i].assign(case=lambda d, i=i: d["case"] + 1000 * i)
            for i in range(3)
        ]
        assert_same_fit(weighted, quietly(make(name, pd.concat(copies)).fit), rtol=1e-4)


def test_the_form_of_the_data_does_not_matter(name):
    frame = data_for(name)
    messy = frame[frame["open"] == 1].sample(frac=1, random_state=1)
    messy = messy.assign(
        case="id" + messy["case"].astype(str), alt=pd.Categorical(messy["alt"], list("abcdz"))
    )
    if name != "NonlinearLogit":
        messy["x"] += 1e7
    assert_same_fit(make(name, messy.convert_dtypes()).fit(), fitted(name), rtol=1e-4)
    with pytest.raises(ValueError, match="repeated alternative"):
        make(name, pd.concat([frame, frame.head(1)]))
    with pytest.raises(ValueError, match="Did you mean 'weights'"):
        make(name, frame, wieghts="count")


def test_bootstrap_and_saving(name):
    results, frame = pickle.loads(pickle.dumps(fitted(name))), data_for(name)
    assert results.summary().as_text() == fitted(name).summary().as_text()
    assert quietly(results.bootstrap, 3, seed=0).replicates.shape == (3, len(results.params))
    results.remove_data()
    results = pickle.loads(pickle.dumps(results))
    assert results.summary().as_text() == fitted(name).summary().as_text()
    pd.testing.assert_series_equal(results.predict(frame), fitted(name).predict())
    with pytest.raises(ValueError, match="remove_data"):
        results.elasticities("x")


def test_profiles_added_terms_and_folds(name):
    results = fitted(name)
    folds = quietly(results.cross_validate, 4)
    assert folds["nobs"].sum() == 320
    assert not folds["converged"].all() or 1.2 * results.llf < folds["llf"].sum() < results.llf
    assert f"{results.params['x']:.4f}***" in nl.compare([results]).as_text()
    if name == "SequentialNestedLogit":
        with pytest.raises(ValueError, match="to_fiml"):
            results.conf_int(method="profile")
        return
    for end in results.conf_int(cols="x", method="profile").loc["x"]:
        held = quietly(results.model.fit_constrained, {"x": end}, results.params)
        slack = 0.5 if name == "MixedLogit" else 1e-3  # its 32 draws move between fits
        assert 2 * (results.llf - held.llf) == pytest.approx(3.8415, abs=slack)
    if name != "NonlinearLogit":
        assert (results.wtp("x", "price", method="fieller")["lower"] > 0).all()
        assert results.score_test(add="z + x:w").pvalue > 0.01


def test_coursework_calls(name):
    results = fitted(name)
    assert results.nlcom("2 * x")["std_err"].item() == pytest.approx(2 * results.bse["x"])
    observed = data_for(name).query("choice == 1")["alt"].value_counts(normalize=True)
    np.testing.assert_allclose(results.shares()["observed"][observed.index], observed)
    assert results.local_maxima["llf"].iloc[0] == pytest.approx(results.llf)
    assert results.prsquared_adj < results.prsquared
    by_case = results.get_margeff("all", "eyex", variables="price").margeff
    np.testing.assert_allclose(by_case, results.elasticities("price").by_case)
    if name != "SequentialNestedLogit":
        test = quietly(results.segment_test, data_for(name)["person"] % 2)
        assert test.df == len(results.params) and test.statistic > 0


def test_given_parameters_need_no_outcome(name):
    results, frame = fitted(name), data_for(name).drop(columns="choice")
    model = make(name, frame, outcome_name="")
    given = model.with_params(results.params, results.cov_params())
    change = {"scale": {"price": {"a": 1.5}}, "revenue": "price"}
    pd.testing.assert_frame_equal(given.scenario(**change).table, results.scenario(**change).table)
    assert (given.simulate(0) == 1).sum() == 320
    given.remove_data()
    assert "were given" in str(pickle.loads(pickle.dumps(given)).summary())
    assert "Given, and not estimated" in str(nl.compare([results, given]))
