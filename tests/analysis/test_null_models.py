"""The null model is the right one, and a test is valid only if its models are nested."""

from functools import cache

import numpy as np
import pytest
from helpers import KEYS, TRAVEL, logit_choices, quietly, random_frame
from scipy import stats

import nlogit_sm as nl

MNL = nl.MultinomialLogit.from_formula
PAIRS = {"m": ["a", "b"], "n": ["c", "d"]}


def test_the_best_worst_null_negates_the_worst_constants():
    frame = random_frame(0, 500, "abcd")
    value = frame["alt"].map({"a": 0, "b": 1.0, "c": -1.0, "d": 2.0})
    best = logit_choices(frame, value)
    frame["y"] = best - logit_choices(frame, np.where(best, -np.inf, -value), seed=2)
    null = nl.BestWorstLogit.from_formula("y ~ 1", frame, **KEYS).fit_constrained("scale:worst = 1")
    results = nl.BestWorstLogit.from_formula("y ~ x", frame, **KEYS).fit()
    assert results.llnull == pytest.approx(null.llf)


@pytest.mark.parametrize("n_labels", [300, 100])
def test_labels_that_seldom_repeat_have_equal_shares_as_their_null(n_labels):
    frame = random_frame(0, 60).assign(film=lambda d: d.index % n_labels)
    frame["choice"] = logit_choices(frame, 1.5 * frame["x"])
    results = MNL("choice ~ 0 + x", frame, case="case", alt="film").fit()
    assert results.llnull == pytest.approx(-60 * np.log(5))
    assert results.llr_pvalue == pytest.approx(stats.chi2.sf(results.llr, 1))
    assert "LL-Null (equal shares)" in results.summary().as_text()


@pytest.mark.parametrize(
    ("options", "has_pvalue"),
    [
        ({"constraints": "ttme = -0.1"}, False),
        ({"constraints": "ttme = 0"}, True),
        ({"constraints": "ttme = 2 * gc"}, True),
        ({"constraints": "ttme = 0", "bounds": {"gc": (None, -0.001)}}, False),
        ({"constraints": "Intercept:air = 1"}, False),
    ],
)
def test_the_null_must_meet_the_constraints(travel, options, has_pvalue):
    results = MNL("choice ~ gc + ttme", travel, **TRAVEL).fit_constrained(**options)
    assert np.isfinite(results.llr_pvalue) == has_pvalue


@pytest.mark.parametrize("mean", [-0.5, 0.3])
def test_a_constraint_on_a_lognormal_is_on_its_log(mean):
    frame = random_frame(0, 600, "abc")
    taste = np.exp(mean + 0.6 * np.random.default_rng(4).normal(size=150))[frame["person"]]
    frame["choice"] = logit_choices(frame, taste * frame["x"] - frame["z"])
    model = nl.MixedLogit.from_formula(
        "choice ~ 0 + x + z", frame, random={"x": "lognormal"}, panel="person", draws=64, **KEYS
    )
    results = quietly(model.fit_constrained, f"x = {mean}")
    logit = MNL("choice ~ 0 + x + z", frame, **KEYS).fit_constrained(f"x = {np.exp(mean)}")
    for test in (results.lr_test(), results.lr_test(logit)):
        assert test.valid
        assert test.statistic == pytest.approx(2 * (results.llf - logit.llf), abs=1e-6)
    assert results.hausman_mcfadden("a").statistic == pytest.approx(
        logit.hausman_mcfadden("a").statistic
    )
    assert not quietly(model.fit_constrained, "x + z = -1").lr_test().valid


def box_cox(p, d):
    return p["x"] * d["x"] + p["z"] * d["z"] + p["price"] * (d["price"] ** p["l"] - 1) / p["l"]


FITS = {
    "logit": (nl.MultinomialLogit, "x + z", {}),
    "logit, price": (nl.MultinomialLogit, "x + z + price", {}),
    "logit, other z": (nl.MultinomialLogit, "x + z", {"data": lambda d: d.assign(z=d["z"] ** 3)}),
    "logit, w": (nl.MultinomialLogit, "x + x:w", {}),
    "probit": (nl.MultinomialProbit, "x + z", {"covariance": "independent"}),
    "hev, w": (nl.HeteroscedasticLogit, "x + z + price", {"scale_formula": "w"}),
    "hev, person": (nl.HeteroscedasticLogit, "x + z", {"scale_formula": "person"}),
    "hev": (nl.HeteroscedasticLogit, "x + z", {}),
    "paired": (nl.PairedCombinatorialLogit, "x + z + price", {}),
    "nested": (nl.NestedLogit, "x + z", {"nests": PAIRS}),
    "shared": (nl.NestedLogit, "x + z", {"nests": PAIRS, "shared_lambda": True}),
    "cross": (nl.CrossNestedLogit, "x + z", {"nests": {"m": ["a", "b"], "n": ["b", "c", "d"]}}),
    "cross, fixed": (
        nl.CrossNestedLogit,
        "x + z + price",
        {"nests": {"m": ["a", "b"], "n": ["b", "c", "d"]}, "allocation": {"b": {"m": 0.5}}},
    ),
    "box-cox": (
        nl.NonlinearLogit,
        None,
        {"utility": box_cox, "start_params": {"x": 0, "z": 0, "price": -1, "l": 0.5}},
    ),
}


@cache
def fitted(name):
    frame, (model, terms, options) = random_frame(0, 500, "abcd"), FITS[name]
    frame["choice"] = logit_choices(frame, frame["x"] - frame["z"] - frame["price"])
    options = dict(options)
    frame = options.pop("data", lambda d: d)(frame)
    formula = f"choice ~ 0 + {terms}" if terms else "choice"
    return quietly(model.from_formula(formula, frame, **KEYS, **options).fit)


@pytest.mark.parametrize(
    ("big", "small", "is_nested"),
    [
        ("logit, price", "logit", True),
        ("logit, price", "logit, other z", False),
        ("logit, price", "probit", False),
        ("hev, w", "hev", True),
        ("hev, w", "hev, person", False),
        ("paired", "logit", True),
        ("paired", "nested", False),
        ("nested", "shared", True),
        ("cross", "nested", True),
        ("cross, fixed", "nested", False),
        ("box-cox", "logit, price", True),
        ("box-cox", "logit, w", False),
    ],
)
def test_which_models_are_nested(big, small, is_nested):
    assert ("not a special case" not in fitted(big).lr_test(fitted(small)).reason) == is_nested


def test_a_constraint_under_other_names_is_still_checked(travel):
    big = MNL("choice ~ gc + ttme + invt", travel, **TRAVEL).fit_constrained("invt = -0.01")
    assert not big.lr_test(MNL("choice ~ I(gc + ttme)", travel, **TRAVEL).fit()).valid


def test_combined_terms_do_not_overwrite_a_term(travel):
    results = MNL("choice ~ gc + ttme + gc:hinc", travel, **TRAVEL).fit()
    table = results.wald_test_terms(combine_terms=["gc"]).table
    assert table.loc["gc", "df_constraint"].tolist() == [1, 2]
