import numpy as np
import pytest
from helpers import (
    TRAVEL,
    assert_recovers,
    assert_same_fit,
    maker,
    random_frame,
    with_simulated,
)

import nlogit_sm as nl

WEIGHTINGS = {
    "tversky-kahneman": lambda p, gamma, tau: (
        p**gamma / (p**gamma + (1 - p) ** gamma) ** (1 / gamma)
    ),
    "goldstein-einhorn": lambda p, gamma, tau: tau * p**gamma / (tau * p**gamma + (1 - p) ** gamma),
    "prelec-2": lambda p, gamma, tau: np.exp(-tau * (-np.log(p)) ** gamma),
    "prelec-1": lambda p, gamma, tau: np.exp(-((-np.log(p)) ** gamma)),
}


def test_a_linear_function_is_the_mnl(travel):
    def utility(params, data):
        return params.gc * data.gc + params["ttme"] * data["ttme"]

    ours = nl.NonlinearLogit.from_formula(
        "choice", travel, utility=utility, start_params={"gc": 0, "ttme": 0}, **TRAVEL
    ).fit()
    logit = nl.MultinomialLogit.from_formula("choice ~ 0 + gc + ttme", travel, **TRAVEL).fit()
    assert_same_fit(ours, logit, rtol=1e-5)
    np.testing.assert_allclose(ours.wtp("ttme", cost="gc"), logit.wtp("ttme", cost="gc"), rtol=1e-4)


@pytest.mark.parametrize("form", WEIGHTINGS)
def test_prospect_theory_on_simulated_data(form):
    rng, frame = np.random.default_rng(0), random_frame(0, 3000, "abc")
    frame = frame.assign(p=rng.uniform(0.02, 0.98, len(frame)), late=rng.uniform(2, 60, len(frame)))
    truth = {
        "time": -0.5,
        "cost": -1.0,
        "alpha": 0.3,
        "gamma": 0.65,
        **({"tau": 0.8} if form in ("goldstein-einhorn", "prelec-2") else {}),
    }

    def utility(params, data):
        weight = WEIGHTINGS[form](data["p"], params["gamma"], params.get("tau"))
        return (
            params["time"] * weight * data["late"] ** (1 - params["alpha"]) / (1 - params["alpha"])
            + params["cost"] * data["price"]
        )

    make = maker(
        nl.NonlinearLogit,
        "choice",
        utility=utility,
        start_params={**dict.fromkeys(truth, 1.0), "time": -0.1, "cost": -0.1, "alpha": 0.0},
    )
    results = make(with_simulated(frame, make, truth)).fit()
    assert_recovers(results, truth)
    found = results.params
    expected = (
        -found["time"]
        * WEIGHTINGS[form](frame["p"], found["gamma"], found.get("tau"))
        * frame["late"] ** -found["alpha"]
        / found["cost"]
    )
    np.testing.assert_allclose(
        results.wtp("late", cost="price")["estimate"],
        expected.groupby(frame["alt"]).mean(),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("utility", "message"),
    [
        (lambda p, d: p["b"] * d["nothing"], "no column 'nothing'"),
        (lambda p, d: p["c"] * d["gc"], "start_params lacks"),
        (lambda p, d: p["b"] * np.log(d["ttme"]), "infinite or undefined"),
        (lambda p, d: p["b"] * d["gc"].sum(), "one number for each"),
    ],
)
def test_bad_functions(travel, utility, message):
    with pytest.raises(ValueError, match=message):
        nl.NonlinearLogit.from_formula(
            "choice", travel, utility=utility, start_params={"b": 1}, **TRAVEL
        )
