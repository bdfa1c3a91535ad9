"""Properties of the nested logit on random trees and choice sets."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    FLY_GROUND,
    FORMULA,
    KEYS,
    PRIVATE_PUBLIC,
    TRAVEL,
    assert_derivatives_agree,
    assert_recovers,
    assert_same_fit,
    quietly,
    random_frame,
    random_nests,
    tree_probabilities,
    with_simulated,
)
from statsmodels.base.model import GenericLikelihoodModel

import nlogit_sm as nl


def random_model(seed, normalization, **options):
    rng = np.random.default_rng(seed)
    frame = random_frame(seed, 40, "abcdefgh", absent=0.4).sample(frac=1, random_state=seed)
    nests = random_nests(rng, "abcdefgh")
    frame["weight"] = frame["case"] % 3 + 0.5
    model = nl.NestedLogit.from_formula(
        "choice ~ x + z | w | price",
        frame,
        nests=nests,
        normalization=normalization,
        base="a",
        **KEYS,
        **options,
    )
    params = pd.Series(0.5 * rng.normal(size=len(model.exog_names)), model.exog_names)
    is_lambda = params.index.str.startswith("lambda")
    params[is_lambda] = rng.uniform(0.3, 1.6, is_lambda.sum())
    return model, params, frame, nests


@pytest.mark.parametrize("normalization", ["RU1", "RU2"])
@pytest.mark.parametrize("seed", range(8))
def test_derivatives(seed, normalization):
    model, params, _, _ = random_model(
        seed, normalization, weights="weight", shared_lambda=seed == 0
    )
    assert isinstance(model, GenericLikelihoodModel)
    assert_derivatives_agree(model, params)


@pytest.mark.parametrize("normalization", ["RU1", "RU2"])
@pytest.mark.parametrize("seed", range(6))
def test_probabilities_follow_the_recursion(seed, normalization):
    model, params, frame, nests = random_model(seed, normalization)

    def own(term):
        return (term + ":" + frame["alt"]).map(params).fillna(0)

    utility = params["x"] * frame["x"] + params["z"] * frame["z"]
    utility += own("Intercept") + own("w") * frame["w"] + own("price") * frame["price"]
    lambdas = {name[7:]: value for name, value in params.items() if name.startswith("lambda:")}
    predicted = model.predict(params)
    for _, rows in frame.assign(v=utility).groupby("case"):
        expected = tree_probabilities(
            dict(zip(rows["alt"], rows["v"], strict=True)), nests, lambdas, normalization == "RU2"
        )
        np.testing.assert_allclose(predicted[rows.index], rows["alt"].map(expected), rtol=1e-10)
    np.testing.assert_allclose(predicted.groupby(frame["case"]).sum(), 1)
    np.testing.assert_allclose(model.predict(params, which="utility"), utility, atol=1e-12)
    np.testing.assert_allclose(
        model.predict(params, which="conditional") * model.predict(params, which="nest"), predicted
    )
    assert model.loglike(params) == pytest.approx(np.log(predicted[frame["choice"] == 1]).sum())


@pytest.mark.parametrize("normalization", ["RU1", "RU2"])
def test_lambda_one_is_the_mnl(normalization):
    model, params, frame, _ = random_model(3, normalization)
    params[params.index.str.startswith("lambda")] = 1
    logit = nl.MultinomialLogit.from_formula("choice ~ x + z | w | price", frame, base="a", **KEYS)
    np.testing.assert_allclose(model.predict(params), logit.predict(params[logit.exog_names]))


def test_mnl_agrees_with_statsmodels(travel):
    ours = nl.MultinomialLogit.from_formula(
        "choice ~ 1 | hinc + psize", travel, case="individual", alt="mode"
    ).fit(cov_type="HC0")
    chosen = travel[travel["choice"] == 1]
    codes = chosen["mode"].map({"air": 0, "train": 1, "bus": 2, "car": 3})
    theirs = sm.MNLogit(codes, sm.add_constant(chosen[["hinc", "psize"]])).fit(
        disp=0, cov_type="HC0"
    )
    np.testing.assert_allclose(ours.params, theirs.params.to_numpy().ravel(), rtol=1e-7)
    np.testing.assert_allclose(ours.bse, theirs.bse.to_numpy().ravel(), rtol=1e-6)
    for name in ("llnull", "aic", "bic", "df_model", "df_resid", "llr_pvalue"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-6)
    np.testing.assert_allclose(ours.pred_table(), theirs.pred_table())
    for at in ("overall", "mean"):
        expected, effects = theirs.get_margeff(at=at), ours.get_margeff(at=at)
        np.testing.assert_allclose(effects.margeff, expected.margeff, rtol=1e-6)
        np.testing.assert_allclose(effects.margeff_se, expected.margeff_se, rtol=1e-5)


def test_the_base_changes_only_the_constants(travel):
    fits = [
        nl.NestedLogit.from_formula(
            FORMULA, travel, nests=FLY_GROUND, **{**TRAVEL, "base": base}
        ).fit()
        for base in ("car", "bus")
    ]
    np.testing.assert_allclose(fits[0].predict(), fits[1].predict(), rtol=1e-7)
    assert fits[0].bse["lambda:ground"] == pytest.approx(fits[1].bse["lambda:ground"], rel=1e-6)
    assert fits[0].params["Intercept:bus"] == pytest.approx(-fits[1].params["Intercept:car"])


def test_recovers_a_three_level_tree():
    def make(frame):
        return nl.NestedLogit.from_formula(
            "choice ~ 0 + x + z",
            frame,
            nests={"big": ["a", {"small": ["b", "c"]}], "pair": ["d", "e"]},
            **KEYS,
        )

    truth = {"x": 1, "z": -0.5, "lambda:big": 0.7, "lambda:small": 0.35, "lambda:pair": 0.5}
    assert_recovers(
        make(with_simulated(random_frame(1, 4000, absent=0.2), make, truth)).fit(), truth
    )


def test_reaches_a_negative_lambda():
    def make(frame):
        return nl.NestedLogit.from_formula(
            "choice ~ 0 + x + z",
            frame,
            nests={"n": ["a", "b"], "m": ["c", "d"]},
            shared_lambda=True,
            **KEYS,
        )

    truth = {"x": -0.5, "z": 0.3, "lambda": -0.5}
    model = make(with_simulated(random_frame(2, 3000, "abcd"), make, truth))
    with pytest.warns(UserWarning, match="outside"):
        assert_recovers(model.fit(), truth)


def test_extreme_utilities_stay_finite(travel):
    model = nl.NestedLogit.from_formula("choice ~ 0 + gc", travel, nests=PRIVATE_PUBLIC, **TRAVEL)
    for params in ([100, 0.01, 0.01], [-100, 0.01, 50]):
        np.testing.assert_allclose(model.predict(params).groupby(travel["individual"]).sum(), 1)
        assert np.isfinite(model.loglike(params))
        assert np.isfinite(model.hessian(params)).all()


def test_many_alternatives_with_constants():
    """Wide enough that the kernel's sums are sparse."""
    rng = np.random.default_rng(0)
    alt = np.concatenate([rng.choice(200, 3, replace=False) for _ in range(1500)])
    frame = pd.DataFrame(
        {
            "case": np.repeat(range(1500), 3),
            "alt": alt,
            "x": rng.normal(size=4500),
            "choice": np.tile([1, 0, 0], 1500),
        }
    )
    model = nl.NestedLogit.from_formula(
        "choice ~ x", frame, nests={"low": range(80), "high": range(80, 200)}, **KEYS
    )
    assert_derivatives_agree(model, np.append(rng.normal(size=200), [0.6, 0.8]))


def test_within_is_availability_with_a_base_in_each_group(travel):
    group = travel["mode"].isin(PRIVATE_PUBLIC["public"])
    travel["open"] = group == (group & (travel["choice"] == 1)).groupby(
        travel["individual"]
    ).transform("any")
    within = nl.CensoredLogit.from_formula(
        "choice ~ gc", travel, within=PRIVATE_PUBLIC, **TRAVEL
    ).fit()
    manual = nl.CensoredLogit.from_formula(
        "choice ~ 0 + among('air') + among('bus') + gc", travel, available="open", **TRAVEL
    ).fit()
    assert list(within.params.index) == ["Intercept:air", "Intercept:bus", "gc"]
    np.testing.assert_allclose(within.params, manual.params)
    np.testing.assert_allclose(within.predict(), manual.predict())
    by_group = [travel["individual"], group]
    np.testing.assert_allclose(
        within.predict(travel.drop(columns="choice")).groupby(by_group).sum(), 1
    )
    inclusive = np.log(np.exp(within.predict(which="utility")).groupby(by_group).transform("sum"))
    np.testing.assert_allclose(within.predict(which="logsum"), inclusive)
    assert within.llnull == pytest.approx(
        nl.CensoredLogit.from_formula("choice ~ 1", travel, within=PRIVATE_PUBLIC, **TRAVEL)
        .fit()
        .llf
    )


def test_array_constructor(travel, ru1):
    names = ru1.model.exog_names[:-2]
    model = nl.NestedLogit(
        travel["choice"],
        pd.DataFrame(ru1.model.exog, columns=names),
        case=travel["individual"],
        alt=travel["mode"],
        nests=PRIVATE_PUBLIC,
        normalization="RU1",
    )
    results = quietly(model.fit)
    assert_same_fit(results, ru1)
    assert results.df_model == ru1.df_model
    np.testing.assert_allclose(results.predict(ru1.model.exog), ru1.predict())
    few = results.predict(ru1.model.exog[:8], case=[0] * 4 + [1] * 4, alt=travel["mode"][:8])
    np.testing.assert_allclose(few, ru1.predict()[:8])
    with pytest.raises(ValueError, match="Pass case="):
        results.predict(ru1.model.exog[:8])
