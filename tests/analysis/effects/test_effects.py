"""Elasticities and marginal effects. test_command.py checks the published ones."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, SMALL, TRAVEL, differences, quietly, random_frame, random_nests

import nlogit_sm as nl

FORMULAS = [
    "choice ~ np.log(price) + x:price + I(price ** 2) | w",
    "choice ~ I(price / (2 + w ** 2)) + z | 1 | price",
    "choice ~ center(price):C(x > 0) + np.sqrt(price):among('a', 'b') | I(w ** 2) + w",
    "choice ~ price + price:z + price:w:among('a', 'b') + x | w",
    "choice ~ price:Q('price') + z",
]


def at_random_parameters(seed, normalization):
    rng = np.random.default_rng(seed)
    frame = random_frame(seed, 60, "abcdef", absent=0.3).sample(frac=1, random_state=seed)
    frame["weight"] = 1 + frame["case"] % 4
    model = nl.NestedLogit.from_formula(
        FORMULAS[seed % len(FORMULAS)],
        frame,
        nests=random_nests(rng, "abcdef"),
        normalization=normalization,
        weights="weight",
        **KEYS,
    )
    return quietly(model.fit, rng.uniform(0.3, 0.9, len(model.exog_names)), maxiter=0), frame


def log_slope(results, frame, column, moved, which="prob"):
    up, down = (
        results.predict(frame.assign(**{column: frame[column] * (1 + h * moved)}), which)
        for h in (1e-6, -1e-6)
    )
    return (np.log(up) - np.log(down)) / 2e-6


def weighted_mean(values, weight, by):
    return (values * weight).groupby(by).sum() / weight.groupby(by).sum()


@pytest.mark.parametrize("normalization", ["RU1", "RU2"])
@pytest.mark.parametrize("seed", range(2 * len(FORMULAS)))
def test_elasticities_match_differences(seed, normalization):
    results, frame = at_random_parameters(seed, normalization)
    plain, weighted = results.elasticities("price"), results.elasticities("price", "weighted")
    for moves in "abcdef":
        moved = frame["alt"] == moves
        weight = frame["weight"] * moved.groupby(frame["case"]).transform("any")
        total, choice = (
            log_slope(results, frame, "price", moved, which) for which in ("prob", "conditional")
        )
        for found, values, weights in (
            (plain.mean.loc[moves], total, weight),
            (plain.decomposition.loc[moves, "choice"], choice, weight),
            (weighted.mean.loc[moves], total, weight * results.predict()),
        ):
            np.testing.assert_allclose(
                found.sort_index(),
                weighted_mean(values, weights, frame["alt"]),
                rtol=1e-6,
                atol=1e-7,
            )
        expected = frame.assign(e=total)[weight > 0].pivot(index="case", columns="alt", values="e")
        found = plain.by_case.xs(moves, level="moves").loc[expected.index, expected.columns]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)
    assert list(plain.decomposition.columns) == [
        *["choice", "branch", "limb", "trunk"][: plain.decomposition.shape[1] - 1],
        "total",
    ]


def test_a_case_level_variable_moves_everywhere_at_once():
    results, frame = at_random_parameters(2, "RU2")
    expected = weighted_mean(log_slope(results, frame, "w", 1), frame["weight"], frame["alt"])
    np.testing.assert_allclose(
        results.elasticities("w").mean.loc["all"].sort_index(), expected, rtol=1e-6
    )


def test_at_the_means_goes_through_the_formula(travel):
    results = nl.MultinomialLogit.from_formula(
        "choice ~ np.log(gc) + ttme | hinc", travel, **TRAVEL
    ).fit()
    average = travel.groupby("mode", sort=False).mean().reset_index()
    share = results.predict(average).to_numpy()
    np.testing.assert_allclose(
        results.elasticities("gc", "at_means").mean,
        results.params["np.log(gc)"] * (np.eye(4) - share[:, None]),
        rtol=1e-7,
    )


def test_delta_method_errors(travel, ru1):
    def own(params):
        return quietly(ru1.model.fit, params, maxiter=0).elasticities("invc").mean.loc["air", "air"]

    slope = differences(own, ru1.params, 1e-7)
    assert ru1.elasticities("invc").bse.loc["air", "air"] == pytest.approx(
        np.sqrt(slope @ ru1.cov_params() @ slope), rel=1e-4
    )
    assert "* air" in str(ru1.elasticities("invc"))


def test_a_threshold_is_not_a_slope_and_a_spline_has_one_at_its_ends(travel):
    results = nl.MultinomialLogit.from_formula(
        "choice ~ gc + I(1 * (gc > 70)) + bs(invt, df=3)", travel, **TRAVEL
    ).fit()
    expected = (
        (results.params["gc"] * travel["gc"] * (1 - results.predict()))
        .groupby(travel["mode"], sort=False)
        .mean()
    )
    np.testing.assert_allclose(np.diag(results.elasticities("gc").mean), expected, rtol=1e-6)
    assert np.isfinite(results.elasticities("invt").by_case).all().all()


def test_discrete_changes(travel):
    travel["slow"] = (
        travel["invt"] > travel["invt"].groupby(travel["mode"]).transform("median")
    ).astype(int)
    travel["party"] = np.where(
        travel["psize"] > 2, "large", np.where(travel["psize"] > 1, "pair", "alone")
    )
    results = nl.MultinomialLogit.from_formula(
        "choice ~ gc + slow + slow:gc + party:among('car')", travel, **TRAVEL
    ).fit()
    effects = results.get_margeff()

    def shares(**columns):
        return results.predict(travel.assign(**columns)).groupby(travel["mode"], sort=False).mean()

    low, high = (
        shares(slow=travel["slow"].mask(travel["mode"] == "bus", value)) for value in (0, 1)
    )
    np.testing.assert_allclose(effects.margeff.loc["slow", "bus"], high - low)
    np.testing.assert_allclose(
        effects.margeff.loc["party[pair]", "all"], shares(party="pair") - shares(party="alone")
    )
    assert np.isfinite(results.get_margeff(at="mean").summary_frame()).all().all()
    assert not np.allclose(
        results.get_margeff(dummy=False).margeff.loc["slow"], effects.margeff.loc["slow"]
    )
    with pytest.raises(ValueError, match="get_margeff"):
        results.elasticities("party")


def test_what_has_no_elasticity(travel, mnl):
    with pytest.raises(ValueError, match="Unknown variable 'psize'"):
        mnl.elasticities("psize")
    with pytest.raises(ValueError, match="other rows"):
        nl.MultinomialLogit.from_formula(
            "choice ~ I(gc / gc.mean())", travel, **TRAVEL
        ).fit().elasticities("gc")


def test_within_groups(travel):
    results = nl.CensoredLogit.from_formula(
        SMALL, travel, within={"a": ["air", "car"], "b": ["train", "bus"]}, **TRAVEL
    ).fit()
    for average in ("mean", "at_means"):
        found = results.elasticities("gc", average).mean
        assert pd.isna(found.loc["air", "bus"])
        assert found.loc["air", "air"] * found.loc["air", "car"] < 0
    dearer = results.predict(
        travel.assign(gc=travel["gc"] * np.where(travel["mode"] == "bus", 1.1, 1))
    )
    expected = dearer.groupby(travel["mode"], sort=False).mean()
    np.testing.assert_allclose(
        results.scenario(scale={"gc": {"bus": 1.1}}).table["scenario"], expected
    )
