import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import (
    SLOPES,
    SMALL,
    TRAVEL,
    assert_derivatives_agree,
    check_recovery,
    logit_choices,
    maker,
    quietly,
    random_frame,
    shared_data,
)
from scipy import special, stats

import nlogit_sm as nl


@pytest.mark.parametrize("correlated", [False, ["x", "z"]])
def test_derivatives_on_an_unbalanced_panel(correlated):
    frame = random_frame(0, 40, absent=0.3).assign(person=lambda d: d["case"] ** 2 % 11)
    random = {"x": "normal", "z": "lognormal", "price": "uniform", "Intercept:b": "triangular"}
    model = maker(
        nl.MixedLogit,
        "choice ~ x + z + price",
        random=random,
        error_components={"e": ["c", "d"]},
        correlated=correlated,
        panel="person",
        draws=30,
    )(frame)
    assert_derivatives_agree(model, np.linspace(0.2, 0.7, len(model.exog_names)))


@pytest.mark.parametrize(
    ("kind", "law"),
    [
        ("normal", stats.norm(0.5, 0.8)),
        ("lognormal", stats.lognorm(0.8, scale=np.exp(0.5))),
        ("uniform", stats.uniform(0.5 - 0.8 * 3**0.5, 1.6 * 3**0.5)),
        ("triangular", stats.triang(0.5, 0.5 - 0.8 * 6**0.5, 1.6 * 6**0.5)),
    ],
)
def test_the_panel_integral_and_conditional_means(kind, law):
    frame = random_frame(1, 12, "abc").sample(frac=1, random_state=0)
    model = maker(nl.MixedLogit, random={"x": kind}, panel="person", draws=2**16)(frame)
    beta, likelihoods, means = law.ppf((np.arange(20_000) + 0.5) / 20_000), [], []
    for _, rows in frame.groupby("person", sort=False):
        rows = rows.sort_values("case")
        utility = (np.outer(beta, rows["x"]) - 0.7 * rows["z"].to_numpy()).reshape(len(beta), -1, 3)
        like = np.exp(
            special.log_softmax(utility, axis=2).reshape(len(beta), -1) @ rows["choice"].to_numpy()
        )
        likelihoods.append(like.mean())
        means.append(np.average(beta, weights=like))
    np.testing.assert_allclose(model.loglikeobs([0.5, -0.7, 0.8]), np.log(likelihoods), atol=1e-3)
    found = quietly(model.fit, [0.5, -0.7, 0.8], maxiter=0).conditional_means()
    np.testing.assert_allclose(found.loc[frame["person"].unique(), "x"], means, atol=2e-3)


def test_no_spread_is_the_mnl():
    frame = random_frame(0, 30, absent=0.3)
    assert maker(nl.MixedLogit, random={"x": "normal"})(frame).loglike(
        [1, -0.7, 0]
    ) == pytest.approx(maker(nl.MultinomialLogit)(frame).loglike(SLOPES))


def test_recovery():
    make = maker(
        nl.MixedLogit,
        random={"x": "lognormal", "z": "normal"},
        correlated=True,
        error_components={"e": ["a", "b"]},
        panel="person",
        draws=128,
    )
    results = check_recovery(
        make,
        random_frame(2, 2400, "abcd"),
        {"x": 0.0, "sd:x": 0.6, "sd:z": 0.8, "sd:e": 1.0, "corr:x:z": 0.5},
    )
    assert results.lr_test().df == 4


def test_seeds():
    frame = random_frame(0, 60)
    values = [
        maker(nl.MixedLogit, random={"x": "normal"}, draws=16, seed=seed)(frame).loglike([1, 0, 1])
        for seed in (1, 1, 2)
    ]
    assert values[0] == values[1] != values[2]


def test_memory_does_not_follow_the_draws():
    model = maker(nl.MixedLogit, random={"x": "normal"}, draws=300_000)(random_frame(0, 50))
    tracemalloc.start()
    model.score([1, 0, 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * 5 * 300_000 * 8 / 10


def test_two_components_that_cover_everything(travel):
    model = nl.MixedLogit.from_formula(
        SMALL,
        travel,
        error_components={"p": ["air", "car"], "q": ["train", "bus"]},
        draws=20,
        **TRAVEL,
    )
    with pytest.raises(ValueError, match="root of the sum of their squares"):
        model.fit()


def test_a_negative_lognormal_is_explained(travel):
    with pytest.raises(ValueError, match=r"I\(-ttme\)"):
        nl.MixedLogit.from_formula(SMALL, travel, random={"ttme": "lognormal"}, **TRAVEL).fit()


def test_electricity_agrees_with_xlogit():
    """xlogit 0.2.7 at 600 Halton draws; benchmarks/ refits it."""
    names = ["pf", "cl", "loc", "wk", "tod", "seas"]
    results = maker(
        nl.MixedLogit,
        "choice ~ 0 + " + " + ".join(names),
        random=dict.fromkeys(names, "normal"),
        panel="id",
        draws=600,
        integration="plain",
    )(shared_data("electricity")).fit()
    assert results.converged
    assert abs(results.llf - -3888.4651) < 3 * np.sqrt(2) * results.simulation_error["llf"]


def panel_with_lognormal_tastes(n_cases=400, **options):
    frame = random_frame(0, n_cases, "abc")
    taste = np.exp(0.8 * np.random.default_rng(0).normal(size=n_cases))[frame["person"]]
    frame["choice"] = logit_choices(frame, taste * frame["x"] + frame["z"])
    return frame, maker(nl.MixedLogit, random={"x": "lognormal"}, panel="person", **options)


def test_a_log_likelihood_is_never_positive():
    frame, make = panel_with_lognormal_tastes()
    assert all((make(frame).loglikeobs([0, 1, sd]) <= 0).all() for sd in (10, 20, 30, 300))


def test_the_mean_of_a_lognormal_coefficient():
    frame, make = panel_with_lognormal_tastes(40)
    results = quietly(make(frame).fit, [0.2, -0.7, 0.9], maxiter=0)
    law, table = stats.lognorm(0.9, scale=np.exp(0.2)), results.summary2().tables[-1]["Coef."]
    assert table.tolist() == pytest.approx([law.mean(), law.std()])
    np.testing.assert_allclose(
        results.predict(which="utility"), law.mean() * frame["x"] - 0.7 * frame["z"]
    )
    assert quietly(results.wtp, "x", "z").loc["x", "estimate"] == pytest.approx(law.mean() / 0.7)


def test_the_bootstrap_resamples_people():
    frame = random_frame(0, 40, "abc")
    frame["choice"] = logit_choices(frame, frame["x"])
    copies = pd.concat(
        frame.assign(case=frame["case"] + 40 * i, person=frame["case"]) for i in range(9)
    )
    model = maker(nl.MixedLogit, "choice ~ 0 + x", random={"x": "normal"}, panel="person", draws=2)(
        copies
    )
    spread = model.fit_constrained("sd:x = 0").bootstrap(60, seed=0).std["x"]
    once = maker(nl.MultinomialLogit, "choice ~ 0 + x")(frame).fit(cov_type="HC0")
    assert spread == pytest.approx(once.bse["x"], rel=0.4)  # by case it would be a third of this


def test_the_simulation_error_is_the_spread_over_seeds():
    frame = panel_with_lognormal_tastes()[0]
    makers = [
        panel_with_lognormal_tastes(draws=16, seed=seed, integration="plain")[1]
        for seed in range(25)
    ]
    fits = [quietly(make(frame).fit) for make in makers]
    spread = np.std([[results.llf, *results.params] for results in fits], axis=0, ddof=1)
    reported = np.mean([results.simulation_error for results in fits[:5]], axis=0)
    np.testing.assert_allclose(reported, spread, rtol=0.45)


def test_correlating_one_term_is_pointed_out():
    with pytest.warns(UserWarning, match="correlated= has no effect"):
        maker(nl.MixedLogit, random={"x": "normal"}, correlated=True)(random_frame(0, 20))
