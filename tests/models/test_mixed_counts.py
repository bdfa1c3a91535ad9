"""Counts and shares under random tastes come from many people."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, assert_derivatives_agree, maker, quietly, random_frame
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

import nlogit_sm as nl

NODES, WEIGHTS = special.roots_hermitenorm(80)
WEIGHTS /= WEIGHTS.sum()
RANDOM = {"outcome": "counts", "random": {"x": "normal"}}


def by_taste(frame, tastes):
    """Each row's probability, with a column for each coefficient of x."""
    odds = pd.DataFrame(np.exp(np.outer(frame["x"], tastes)), frame.index)
    return (odds / odds.groupby(frame["case"]).transform("sum")).to_numpy()


def markets():
    frame = random_frame(0, 30, "abcd", absent=0.2).assign(x=lambda d: 1.5 * d["x"])
    frame["share"] = by_taste(frame, 1 + 1.5 * NODES) @ WEIGHTS
    return frame.assign(n=np.rint(frame["share"] * (5 + frame["case"])), f=1 + frame["case"] % 2)


def choosers(frame):
    """A case for each counted choice."""
    picks = frame.loc[frame.index.repeat(frame["n"] * frame["f"]), ["case", "alt"]]
    long = picks.reset_index(drop=True).reset_index().merge(frame, on="case", suffixes=("_n", ""))
    return long.assign(
        market=long["case"], case=long["index"], n=1 * (long["alt"] == long["alt_n"])
    )


@pytest.mark.parametrize("options", [{}, {"integration": "plain"}, {"nests": {"n": ["a", "b"]}}])
def test_exact_shares_give_back_their_tastes(options):
    results = quietly(maker(nl.MixedLogit, "share ~ 0 + x", **RANDOM, **options)(markets()).fit)
    np.testing.assert_allclose(results.params, [1, 1.5, 1][: len(results.params)], atol=0.02)


@pytest.mark.parametrize("integration", ["adaptive", "plain"])
def test_each_probability_is_mixed_and_then_counted(integration):
    frame = markets()
    model = maker(nl.MixedLogit, "n ~ 0 + x", **RANDOM, freq_weights="f", integration=integration)(
        frame
    )
    results = model.fit()
    tastes = results.params["x"] + results.params["sd:x"] * NODES
    joint, n, case = by_taste(frame, tastes) * WEIGHTS, frame["n"], frame["case"]
    expected = (n * frame["f"] * np.log(joint.sum(axis=1))).groupby(case).sum()
    np.testing.assert_allclose(model.loglikeobs(results.params), expected, atol=0.05)
    means = (n * (joint @ tastes) / joint.sum(axis=1)).groupby(case).sum() / n.groupby(case).sum()
    np.testing.assert_allclose(results.conditional_means()["x"], means, atol=0.02)
    assert_derivatives_agree(model, results.params * 1.002)


@pytest.mark.parametrize("cov_type", ["nonrobust", "opg", "cluster"])
@pytest.mark.parametrize(
    ("model_type", "options", "rtol"),
    [(nl.MixedLogit, {"random": {"x": "normal"}}, 0.02), (nl.LatentClassLogit, {}, 1e-4)],
)
def test_counts_are_the_choices_behind_them(model_type, options, rtol, cov_type):
    frame = markets().assign(market=lambda d: d["case"])
    errors = {
        "cov_type": cov_type,
        "cov_kwds": {"groups": "market"} if cov_type == "cluster" else None,
    }
    counted = maker(model_type, "n ~ 0 + x", outcome="counts", freq_weights="f", **options)(frame)
    first = quietly(counted.fit, **errors)
    second = quietly(maker(model_type, "n ~ 0 + x", **options)(choosers(frame)).fit, **errors)
    np.testing.assert_allclose([*first.params, *first.bse], [*second.params, *second.bse], rtol)
    np.testing.assert_allclose([first.llf, first.bic], [second.llf, second.bic], rtol / 50)
    again = pickle.loads(pickle.dumps(first))
    assert again.model.loglike(again.params) == pytest.approx(first.llf, abs=1e-6)
    if model_type is nl.LatentClassLogit:
        np.testing.assert_allclose(first.class_shares(), second.class_shares(), atol=1e-4)
        market = choosers(frame).groupby("case")["market"].first()
        means = second.class_probabilities().groupby(market).mean()
        np.testing.assert_allclose(first.class_probabilities(), means, atol=1e-4)


def test_simulated_counts_are_near_the_mixed_shares():
    frame = markets().assign(n=10_000)
    drawn = maker(nl.MixedLogit, "n ~ 0 + x", **RANDOM)(frame).simulate([1, 1.5], seed=0)
    shares = drawn / drawn.groupby(frame["case"]).transform("sum")
    np.testing.assert_allclose(shares, frame["share"], atol=0.02)


def test_in_a_panel_counts_are_one_persons_and_the_fit_says_so():
    frame = markets().assign(n=lambda d: np.rint(4 * d["share"] + (d["z"] > 1)))
    model = maker(nl.MixedLogit, "n ~ 0 + x", **RANDOM, panel="person")(frame)
    logs = pd.DataFrame(frame[["n"]].to_numpy() * np.log(by_taste(frame, 1 + 0.5 * NODES)))
    expected = np.log(np.exp(logs.groupby(frame["person"]).sum()) @ WEIGHTS).sum()
    assert model.loglike([1, 0.5]) == pytest.approx(expected, abs=0.01)
    assert_derivatives_agree(model, [1, 0.5])
    classes = maker(nl.LatentClassLogit, "n ~ 0 + x", outcome="counts", panel="person")(frame)
    assert_derivatives_agree(classes, [1, -0.5, 0.3])
    with pytest.warns(Warning) as said:
        model.fit()
    assert any(w.category is SpecificationWarning and "one person" in str(w.message) for w in said)


def test_an_old_fit_of_counts_keeps_its_estimates_and_says_what_they_are():
    """Never write fixtures/format2_mixed_counts.pickle again."""
    results = nl.load(ROOT / "tests" / "fixtures" / "format2_mixed_counts.pickle")
    np.testing.assert_allclose(results.params, [0.121601, 0.0], atol=1e-6)
    assert "fit it again" in results.summary().as_text().replace("\n  ", " ")
    assert np.isfinite(results.conditional_means()).all(axis=None)


def test_large_markets_need_no_warning():
    frame = markets().assign(n=lambda d: np.rint(10_000 * d["share"]))
    results = maker(nl.MixedLogit, "n ~ 0 + x", **RANDOM)(frame).fit()
    assert (abs(results.params - [1, 1.5]) < 0.2 * results.bse).all()


@pytest.mark.parametrize("options", [{}, {"random": {"x": "normal"}}])
def test_a_weighted_score_test_draws_the_counted_choosers(options):
    frame, tests = markets().assign(f=1, weight=lambda d: np.exp(d["w"])), []
    model_type = nl.MixedLogit if options else nl.MultinomialLogit
    for data, outcome in ((frame, "counts"), (choosers(frame), "choice")):
        model = maker(model_type, "n ~ 0 + x", outcome=outcome, weights="weight", **options)(data)
        tests.append(quietly(model.fit, cov_type="nonrobust").score_test(add="z").statistic)
    assert tests[0] == pytest.approx(tests[1], rel=0.02, abs=0.002)
