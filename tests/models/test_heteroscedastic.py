import numpy as np
import pytest
from helpers import (
    SLOPES,
    SMALL,
    TRAVEL,
    assert_derivatives_agree,
    by_case,
    check_recovery,
    maker,
    quietly,
    random_frame,
)
from scipy import integrate, stats

import nlogit_sm as nl


@pytest.mark.parametrize("scales", [(20, 1, 5), (0.05, 1, 0.3), (0.2, 4, 4)])
def test_the_integral_at_extreme_ratios(scales):
    frame = random_frame(0, 6, "abcd")
    found = by_case(maker(nl.HeteroscedasticLogit)(frame).predict([3, -2, *scales]), 4)
    theta = np.array([1, *scales])
    for v, probabilities in zip(by_case(3 * frame["x"] - 2 * frame["z"], 4), found, strict=True):
        level = np.linspace((v - 5 * theta).max(), (v + 30 * theta).max(), 200_001)[:, None]
        density = stats.gumbel_r.pdf(level, v, theta) / np.maximum(
            cdf := stats.gumbel_r.cdf(level, v, theta), 1e-300
        )
        expected = integrate.simpson(
            density * cdf.prod(axis=1, keepdims=True), x=level[:, 0], axis=0
        )
        np.testing.assert_allclose(probabilities, expected, rtol=0, atol=1e-7)


def test_equal_scales_are_the_mnl():
    frame = random_frame(0, 30, absent=0.4)
    for which in ("prob", "logsum"):
        np.testing.assert_allclose(
            maker(nl.HeteroscedasticLogit)(frame).predict([1, -0.7, 1, 1, 1, 1], which=which),
            maker(nl.MultinomialLogit)(frame).predict(SLOPES, which=which),
            atol=1e-8,
        )


@pytest.mark.parametrize("laguerre", [None, 20])
def test_derivatives(laguerre):
    model = maker(nl.HeteroscedasticLogit, scale_formula="w + price", laguerre=laguerre)(
        random_frame(1, 30, "abc", absent=0.3)
    )
    assert_derivatives_agree(model, [1, -0.7, 2, 0.6, 0.3, -0.2])


def test_recovery_with_variance_across_cases():
    make = maker(nl.HeteroscedasticLogit, scale_formula="w")
    results = check_recovery(
        make, random_frame(2, 2500, "abc"), {"scale:b": 1.8, "scale:c": 0.6, "scale:w": 0.4}
    )
    assert f"{results.params['scale:b'] * np.pi / np.sqrt(6):.5f}" in results.summary().as_text()
    assert results.elasticities("w").mean.abs().max().max() > 0


def test_a_base_whose_error_vanishes_is_named(travel):
    formula = "choice ~ gc + ttme + hinc:among('air')"
    on_car, on_air = (
        quietly(
            nl.HeteroscedasticLogit.from_formula(formula, travel, **{**TRAVEL, "base": base}).fit
        )
        for base in ("car", "air")
    )
    assert not on_car.converged
    assert "base 'car' vanishes" in on_car.notes[-1]
    assert on_air.converged
    assert "On a bound: 'scale:car'" in on_air.notes[0]


def test_a_coarse_rule_warns(travel):
    with pytest.warns(UserWarning, match="sum to between 0.980 and 1.013"):
        nl.HeteroscedasticLogit.from_formula(SMALL, travel, laguerre=40, **TRAVEL).fit()
