import numpy as np
import pandas as pd
import pytest
from helpers import (
    FLY_GROUND,
    FORMULA,
    KEYS,
    PRIVATE_PUBLIC,
    TRAVEL,
    assert_derivatives_agree,
    assert_printed,
    assert_same_fit,
    load,
    logit_choices,
    quietly,
    random_frame,
    random_nests,
    with_simulated,
)
from statsmodels.discrete.conditional_models import ConditionalLogit

import nlogit_sm as nl

HEATING = (
    "choice ~ 0 + ich + och + income:among('erc', 'er') + (icca + occa + "
    "income):among('cooling') + among('cooling')"
)
COOLING = {"cooling": ["gcc", "ecc", "erc", "hpc"], "other": ["gc", "ec", "er"]}


def heating(**options):
    return nl.SequentialNestedLogit.from_formula(
        HEATING, load("heating_cooling"), nests=COOLING, **KEYS, **options
    ).fit()


def test_heating_two_steps():
    results = heating(shared_lambda=True)
    assert_printed(results.lower.llf, "-135.58")
    assert_printed(results.lower.llzero, "-337.08")
    assert_printed(results.lower.hit_rate, ".776")
    assert_printed(results.lower.params["ich"], "-.00964665", 2e-5)
    assert_printed(results.upper.llf, "-42.653")
    assert_printed(results.upper.llzero, "-173.29")
    assert_printed(results.upper.hit_rate, ".936")
    assert results.llf == pytest.approx(results.lower.llf + results.upper.llf)
    for name, value, error in [
        ("icca:among('cooling')", "-.00225213", ".00110293"),
        ("occa:among('cooling')", "-.0106621", ".0103165"),
        ("among('cooling')", "-5.83143", "4.78147"),
        ("income:among('cooling')", ".244705", ".049581"),
        ("lambda", ".571816", ".149293"),
    ]:
        assert_printed(results.params[name], value)
        assert_printed(results.bse_uncorrected[name], error)
        assert_printed(results.upper.bse[name], error)
    assert_printed(results.bse["lambda"], ".1633")
    assert_printed(results.to_fiml().llf, "-178.1247")


def test_heating_exercises():
    one, two = heating(separate_lower=True, shared_lambda=True), heating(separate_lower=True)
    assert_printed(one.lower.llf, "-122.2095")
    assert_printed(one.upper.llf, "-41.0916")
    assert_printed(one.params["lambda"], ".53940")
    assert_printed(two.upper.llf, "-40.9946")
    assert_printed(two.params["lambda:cooling"], ".44320")
    assert_printed(two.params["lambda:other"], ".52777")
    full = two.to_fiml()
    assert_printed(full.llf, "-177.80978")
    assert_printed(full.params["lambda:cooling"], ".60098")
    assert_printed(full.params["lambda:other"], ".44599")
    assert_printed(full.llf - full.lr_test().statistic / 2, "-180.28644")


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_derivatives_and_probabilities_on_random_trees(seed, separate):
    rng = np.random.default_rng(seed)
    frame = random_frame(seed, 60, "abcdefgh", absent=0.3)
    nests = random_nests(rng, "abcdefgh")
    model = nl.SequentialNestedLogit.from_formula(
        "choice ~ x + z | w",
        frame,
        nests=nests,
        separate_lower=separate,
        shared_lambda=seed == 1,
        **KEYS,
    )
    params = rng.uniform(0.3, 1, len(model.exog_names))
    assert_derivatives_agree(model, params)
    assert model.loglike(params) == pytest.approx(
        np.log(model.predict(params)[frame["choice"] == 1]).sum()
    )


@pytest.mark.parametrize(
    "nests", [PRIVATE_PUBLIC, FLY_GROUND, {"ground": ["car", {"public": ["train", "bus"]}]}]
)
def test_constants_are_split_and_fiml_continues(travel, nests):
    steps = quietly(
        nl.SequentialNestedLogit.from_formula(FORMULA, travel, nests=nests, **TRAVEL).fit
    )
    assert steps.converged
    assert sum(name.startswith("Intercept") for name in steps.params.index) == 3
    assert sum(name.startswith("Intercept") for name in steps.upper.params.index) == 1
    assert steps.llf == pytest.approx(sum(step.llf for step in steps.steps))
    assert not steps.lr_test().valid
    assert_same_fit(
        quietly(steps.to_fiml),
        quietly(nl.NestedLogit.from_formula(FORMULA, travel, nests=nests, **TRAVEL).fit),
    )


def test_the_start_for_fiml_is_the_same_model(travel):
    steps = quietly(
        nl.SequentialNestedLogit.from_formula(FORMULA, travel, nests=FLY_GROUND, **TRAVEL).fit
    )
    assert quietly(steps.to_fiml, maxiter=0).llf == pytest.approx(steps.llf)


def test_three_steps_recover_the_ratios():
    nests = {"big": ["a", {"small": ["b", "c"]}, "d"]}
    truth = {"x": 1, "z": -0.5, "lambda:big": 0.7, "lambda:small": 0.35}
    frame = with_simulated(
        random_frame(4, 6000),
        lambda d: nl.NestedLogit.from_formula("choice ~ 0 + x + z", d, nests=nests, **KEYS),
        truth,
    )
    results = nl.SequentialNestedLogit.from_formula(
        "choice ~ 0 + x + z", frame, nests=nests, **KEYS
    ).fit()
    expected = pd.Series({"x": 1 / 0.35, "z": -0.5 / 0.35, "lambda:big": 0.7, "lambda:small": 0.5})
    assert ((results.params - expected) / results.bse).abs().max() < 3
    assert len(results.steps) == 3


def test_corrected_intervals_cover_and_naive_ones_do_not():
    nests = {"one": ["a", "b"], "two": ["c", "d"]}
    frame = random_frame(0, 500, "abcd")
    # Variation between the nests makes the upper step precise, so the lower step's error matters.
    frame["x"] = 0.5 * frame["x"] + 2 * frame["w"] * frame["alt"].isin(nests["one"])
    options = {"nests": nests, "shared_lambda": True, **KEYS}
    source = nl.NestedLogit.from_formula("choice ~ 0 + x", frame, **options)
    covered = []
    for seed in range(200):
        data = frame.assign(choice=source.simulate([0.8, 0.5], seed=seed))
        results = nl.SequentialNestedLogit.from_formula("choice ~ 0 + x", data, **options).fit()
        errors = np.array([results.bse["lambda"], results.bse_uncorrected["lambda"]])
        covered.append(abs(results.params["lambda"] - 0.5) < 1.96 * errors)
    corrected, naive = np.mean(covered, axis=0)
    assert 0.91 <= corrected <= 0.99
    assert naive < 0.88


def test_a_constraint_across_steps_is_refused(travel):
    model = nl.SequentialNestedLogit.from_formula(FORMULA, travel, nests=FLY_GROUND, **TRAVEL)
    assert model.fit_constrained("lambda:ground = 0.2").params["lambda:ground"] == 0.2
    with pytest.raises(ValueError, match="different steps"):
        model.fit_constrained("gc = lambda:ground")


@pytest.mark.parametrize("shared_lambda", [False, True])
def test_an_outside_option_beside_several_nests(shared_lambda):
    frame = random_frame(0, 900, ["a", "b", "c", "d", "home"])
    frame.loc[frame["alt"] == "home", ["x", "price"]] = 0.0
    frame["choice"] = logit_choices(frame, frame["x"] - 0.3 * frame["price"])
    results = quietly(
        nl.SequentialNestedLogit.from_formula(
            "choice ~ 0 + x + price + among('home')",
            frame,
            nests={"lake": ["a", "b"], "river": ["c", "d"]},
            shared_lambda=shared_lambda,
            **KEYS,
        ).fit
    )
    # The two logits by hand.
    frame["nest"] = frame["alt"].replace({"a": "lake", "b": "lake", "c": "river", "d": "river"})
    nests = frame.groupby(["case", "nest"])
    sites = frame[(nests["choice"].transform("max") == 1) & (frame["alt"] != "home")]
    lower = ConditionalLogit(sites["choice"], sites[["x", "price"]], groups=sites["case"])
    slopes = lower.fit(method="newton", disp=0).params
    frame["size"] = np.exp(frame[["x", "price"]] @ slopes)
    upper = frame.groupby(["case", "nest"], as_index=False)[["size", "choice"]].sum()
    values = pd.get_dummies(upper["nest"], dtype=float)
    values[["lake", "river"]] *= np.log(upper[["size"]].to_numpy())
    if shared_lambda:
        values = values[["home"]].assign(both=values["lake"] + values["river"])
    top = ConditionalLogit(upper["choice"], values, groups=upper["case"])
    top = top.fit(method="newton", disp=0)
    np.testing.assert_allclose(results.params, [*slopes, *top.params], rtol=1e-5)
    np.testing.assert_allclose(results.bse_uncorrected.iloc[2:], top.bse, rtol=1e-3)
    assert np.log(results.predict()[frame["choice"] == 1]).sum() == pytest.approx(results.llf)
    assert quietly(results.to_fiml).llf >= results.llf


def test_equal_sampling_weights_leave_the_plain_errors(travel):
    options = {"case": "individual", "alt": "mode", "nests": {"ground": ["train", "bus", "car"]}}
    plain, weighted = (
        quietly(
            nl.SequentialNestedLogit.from_formula(
                "choice ~ gc + ttme", travel.assign(w=9.0), weights=weights, **options
            ).fit,
            cov_type="nonrobust",
        )
        for weights in (None, "w")
    )
    np.testing.assert_allclose(weighted.bse, plain.bse, rtol=1e-6)
