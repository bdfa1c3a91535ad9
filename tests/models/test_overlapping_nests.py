import numpy as np
import pytest
from helpers import (
    SLOPES,
    SMALL,
    TRAVEL,
    assert_derivatives_agree,
    assert_same_fit,
    by_case,
    check_recovery,
    maker,
    quietly,
    random_frame,
    shared_data,
    with_simulated,
)

import nlogit_sm as nl

NESTS = {"m": ["a", "b", "c"], "n": ["b", "c", "d"], "o": ["c", "e"]}
EXTRAS = {
    "lambda:m": 0.4,
    "lambda:n": 0.6,
    "lambda:o": 0.5,
    "alpha:b:m": 0.6,
    "alpha:c:m": 0.3,
    "alpha:c:n": 0.3,
}


def test_probabilities_are_the_generating_functions_slopes():
    frame = random_frame(0, 20)
    model = maker(nl.CrossNestedLogit, nests=NESTS)(frame)
    alpha = np.array([[1, 0.6, 0.3, 0, 0], [0, 0.4, 0.3, 1, 0], [0, 0, 0.4, 0, 1]])
    lam = np.array([0.4, 0.6, 0.5])

    def log_g(v):
        return np.log((((alpha * np.exp(v[:, None])) ** (1 / lam[:, None])).sum(2) ** lam).sum(1))

    v, params = by_case(frame["x"] - 0.7 * frame["z"], 5), {**SLOPES, **EXTRAS}
    expected = np.column_stack([(log_g(v + h) - log_g(v - h)) / 2e-6 for h in 1e-6 * np.eye(5)])
    np.testing.assert_allclose(by_case(model.predict(params), 5), expected, atol=1e-8)
    np.testing.assert_allclose(by_case(model.predict(params, which="logsum"), 5)[:, 0], log_g(v))


def test_derivatives_with_counts_and_absences():
    frame = random_frame(1, 40, absent=0.3)
    frame["choice"] += np.random.default_rng(0).integers(3, size=len(frame))
    model = maker(nl.CrossNestedLogit, "choice ~ x | w", nests=NESTS, outcome="counts")(frame)
    assert_derivatives_agree(model, [*np.linspace(-1, 1, 9), *EXTRAS.values()])


@pytest.mark.parametrize(
    "allocation",
    [
        {"train": {"ground": 1, "fast": 0}},
        {"ground": {"train": 1}, "fast": {"train": 0}},
        {("train", "fast"): 0},
    ],
)
def test_whole_allocations_give_the_nested_logit(travel, allocation):
    nests = {"ground": ["train", "bus", "car"], "fast": ["air", "train"]}
    cross = nl.CrossNestedLogit.from_formula(
        SMALL, travel, nests=nests, allocation=allocation, **TRAVEL
    )
    assert_same_fit(
        cross.fit(),
        nl.NestedLogit.from_formula(
            SMALL, travel, nests={"ground": nests["ground"]}, **TRAVEL
        ).fit(),
    )


def test_recovery():
    check_recovery(maker(nl.CrossNestedLogit, nests=NESTS), random_frame(2, 12000), EXTRAS)


def test_an_allocation_can_end_on_its_bound():
    nests = {"m": ["a", "b"], "n": ["c", "d"]}
    frame = with_simulated(
        random_frame(3, 1500, "abcd"), maker(nl.NestedLogit, nests=nests), [1, -0.7, 0.4, 0.4]
    )
    model = maker(
        nl.CrossNestedLogit,
        nests={"m": ["a", "b", "c", "d"], "n": ["c", "d", "a", "b"]},
        shared_lambda=True,
    )(frame)
    with pytest.warns(UserWarning, match="On a bound: 'alpha"):
        results = model.fit([1, -0.7, 0.4, 0.8, 0.8, 0.2, 0.2])
    assert results.converged
    assert (
        results.llf
        >= maker(nl.NestedLogit, nests=nests, shared_lambda=True)(frame).fit().llf - 0.01
    )


@pytest.mark.parametrize(
    "allocation", [{"b": {"m": 0.7, "n": 0.7}}, {"b": {"o": 0.5}}, {"b": 0.5}, {"b": {"m": 2}}]
)
def test_bad_allocations(allocation):
    with pytest.raises(ValueError, match="allocation"):
        maker(nl.CrossNestedLogit, nests=NESTS, allocation=allocation)(random_frame(0, 20))


def test_pairs():
    make = maker(nl.PairedCombinatorialLogit)
    results = check_recovery(
        make,
        random_frame(4, 6000, "abc"),
        {"lambda:a:b": 0.3, "lambda:a:c": 0.7, "lambda:b:c": 0.5},
    )
    frame = random_frame(0, 20, "abc")
    np.testing.assert_allclose(
        results.model.predict([1, -0.7, 1, 1, 1], frame),
        maker(nl.MultinomialLogit)(frame).predict(SLOPES),
    )


@pytest.mark.parametrize(
    "nests",
    [
        {"A": ["air", "train", "bus"], "B": ["train", "bus", "car"]},
        {"A": ["air", "car", "train"], "B": ["train", "bus"]},
        {"A": ["bus", "car", "air"], "B": ["car", "air", "train"]},
    ],
)
def test_the_defaults_reach_the_best_peak_or_say_that_there_are_several(travel, nests):
    model = nl.CrossNestedLogit.from_formula("choice ~ gc + ttme", travel, nests=nests, **TRAVEL)
    results, best = quietly(model.fit), quietly(model.fit, n_starts=25)
    assert results.llf > best.llf - 1e-3 or "several local maxima" in " ".join(results.notes)


def test_the_higher_peak_of_trains_exercise():
    nests = {"A": ["car", "rail", "bus"], "B": ["bus", "carpool"]}
    model = maker(nl.CrossNestedLogit, "choice ~ cost + time", nests=nests)(
        shared_data("commute_mode")
    )
    assert quietly(model.fit).llf > -351.495
