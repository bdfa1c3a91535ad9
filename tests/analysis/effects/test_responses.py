"""Effects that reach the probabilities by more than one road, against differences."""

import numpy as np
import pytest
from helpers import KEYS, PlainLogit, logit_choices, quietly, random_frame

import nlogit_sm as nl

FRAME = random_frame(0, 120, "abc")
FRAME["choice"] = logit_choices(FRAME, FRAME["x"] - FRAME["price"])


def at(model_type, terms, params, frame=FRAME, **options):
    model = model_type.from_formula(f"choice ~ 0 + {terms}", frame, **KEYS, **options)
    return quietly(model.fit, params, maxiter=0)


def by_differences(results, name, rows=1, frame=FRAME, step=1e-6):
    up, down = (
        results.predict(frame.assign(**{name: frame[name] + sign * step * rows}))
        for sign in (1, -1)
    )
    return ((up - down) / (2 * step)).groupby(frame["alt"]).mean()


def test_an_attribute_under_a_scale_formula():
    results = at(nl.MultinomialLogit, "x + price", [1, -1, 0.8], scale_formula="w")
    expected = [by_differences(results, "x", FRAME["alt"] == alt) for alt in "abc"]
    np.testing.assert_allclose(results.get_margeff(variables="x").margeff, expected, atol=1e-8)


def test_a_trait_that_moves_people_between_classes():
    results = at(nl.LatentClassLogit, "x", [2, -1, 0.3, 1.5], membership="w")
    found = results.get_margeff(variables="w").margeff.iloc[0]
    np.testing.assert_allclose(found, by_differences(results, "w"), atol=1e-8)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
def test_a_curved_terms_slope_is_exact_in_any_units(unit):
    frame = FRAME.assign(price=unit * FRAME["price"] ** 6, curve=6 * np.log(FRAME["price"]))
    frame.loc[0, ["price", "curve"]] = unit / 100, np.log(0.01)
    results = at(nl.MultinomialLogit, "np.log(price)", [-0.2], frame)
    prob = PlainLogit(frame, ["curve"]).prob([-0.2]).reshape(-1, 3)
    own = results.elasticities("price").by_case.to_numpy().reshape(-1, 3, 3)
    np.testing.assert_allclose(np.einsum("ijj->ij", own), -0.2 * (1 - prob), rtol=1e-7)


def test_a_spline_at_the_end_of_its_range_has_the_slope_from_inside():
    frame = FRAME.assign(price=FRAME["price"] + 10)
    results = at(nl.MultinomialLogit, "bs(price, df=3)", [1, -2, 0.5], frame)
    low, high = frame["price"].agg(["min", "max"])
    prob = results.get_prediction(average=True, at={"price": high}).predicted.to_numpy()
    # A cubic Bezier curve ends with three times the slope of its last two control points.
    expected = 3 * (0.5 + 2) / (high - low) * (np.diag(prob) - np.outer(prob, prob))
    found = results.get_margeff(at={"price": high}).margeff
    np.testing.assert_allclose(found, expected, rtol=1e-4)  # a one-sided difference


def test_the_mean_of_a_variable_leaves_out_its_blanks():
    frame = FRAME.assign(z=(2 + FRAME["z"]).where(FRAME["alt"] != "c"))
    results = at(nl.MultinomialLogit, "z:among('a', 'b')", [0.7], frame)
    means = frame.groupby("alt")["z"].mean().fillna(0).to_numpy()
    prob = np.exp(0.7 * means) / np.exp(0.7 * means).sum()
    found = results.elasticities("z", "at_means").mean
    np.testing.assert_allclose(found[:2], (0.7 * means[:, None] * (np.eye(3) - prob[:, None]))[:2])


def test_frequencies_are_evidence_that_two_dummies_exclude_each_other():
    frame = FRAME.assign(young=1 * (FRAME["case"] < 12), old=1 * (FRAME["case"] >= 108), times=9)
    frame.loc[frame["case"] == 0, ["old", "times"]] = 1, 0  # a case that does not count
    terms, params = "x + x:young + x:old", [1, 0.5, -0.5]
    results = at(nl.MultinomialLogit, terms, params, frame, freq_weights="times")
    on, off = (results.predict(frame.assign(young=value, old=0)) for value in (1, 0))
    expected = (on - off)[3:].groupby(frame["alt"]).mean()
    np.testing.assert_allclose(results.get_margeff(variables="young").margeff.iloc[0], expected)


def test_an_average_case_has_the_mean_of_the_values_that_are_known():
    frame = FRAME.assign(z=(2 + FRAME["z"]).where(FRAME["case"] % 3 > 0))
    results = at(nl.MultinomialLogit, "z.fillna(0)", [0.7], frame)
    means = frame.groupby("alt")["z"].mean().to_numpy()
    prob = np.exp(0.7 * means) / np.exp(0.7 * means).sum()
    found = results.elasticities("z", "at_means").mean
    np.testing.assert_allclose(np.diag(found), 0.7 * means * (1 - prob))


def test_diversion_on_removal_in_each_segment():
    frame = FRAME.assign(rich=FRAME["case"] % 2)
    results = at(nl.MultinomialLogit, "x", [0.8], frame)
    table = results.diversion_ratios(by="rich")
    for rich, part in frame.groupby("rich"):
        prob = PlainLogit(part, "x").prob([0.8]).reshape(-1, 3)
        moved = (prob / (1 - prob)).T @ prob * (1 - np.eye(3))
        np.testing.assert_allclose(table.loc[rich], moved / prob.sum(axis=0)[:, None])
