"""Every refit keeps what the fit had, and no fit changes another's results."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, SMALL, TRAVEL, differences, logit_choices, quietly, random_frame
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import SpecificationWarning

import nlogit_sm as nl
from nlogit_sm.exceptions import SpecificationError

TREE = {"n": ["a", "b"]}
FRAME = random_frame(0, 400, "abcd").assign(source=lambda frame: frame["case"] % 2)
FRAME["choice"] = logit_choices(FRAME, FRAME["x"] - FRAME["price"] + 0.3 * FRAME["z"])
PRICED = "choice ~ 0 + x + price"


def logit(formula=PRICED, frame=FRAME, **options):
    return nl.MultinomialLogit.from_formula(formula, frame, **KEYS, **options)


def nested(nests=TREE, **options):
    return nl.NestedLogit.from_formula(PRICED, FRAME, nests=nests, **KEYS, **options)


@pytest.mark.parametrize(
    ("options", "constraint", "bounds"),
    [
        ({"offset": "z"}, "x = 0.5", None),
        ({"wtp_space": "price"}, "x = 2", None),
        ({"scale_formula": "source"}, "x + price = 0.4", {"x": (None, 0.7)}),
    ],
)
def test_trees_keep_the_fits_options(options, constraint, bounds):
    def fit(model):
        return quietly(model.fit_constrained, constraint, bounds=bounds)

    source, expected = fit(logit(**options)), fit(nested(**options))
    row = nl.search_nests(source, [TREE]).iloc[0]
    np.testing.assert_allclose(
        row[["llf", "bic", "bic_vs_mnl", "lambda_max"]].astype(float),
        [expected.llf, expected.bic, expected.bic - source.bic, expected.params["lambda:n"]],
        rtol=1e-6,
    )


def test_a_bound_on_every_lambda_holds_in_other_trees():
    other, two = {"m": ["c", "d"]}, {"p": ["a", "c"], "q": ["b", "d"]}
    source = quietly(nested(two).fit, bounds={"lambda": (0.1, 0.6)})
    expected = quietly(nested(other).fit, bounds={"lambda": (0.1, 0.6)})
    assert nl.search_nests(source, [other])["llf"].item() == pytest.approx(expected.llf)
    steps = nl.SequentialNestedLogit.from_formula(source.model.formula, FRAME, nests=two, **KEYS)
    table = nl.search_nests(quietly(steps.fit, bounds={"lambda": (0.1, 0.6)}), [other])
    assert table["llf"].item() == pytest.approx(expected.llf)
    with pytest.warns(SpecificationWarning, match="do not keep.*lambda:n"):
        table = nl.search_nests(nested().fit_constrained("lambda:n = 0.5"), [other])
    assert table["llf"].item() == pytest.approx(quietly(nested(other).fit).llf)


def test_a_bound_on_ratios_of_lambdas_is_not_one_on_the_lambdas():
    deep = {"p": ["a", {"q": ["b", "c"]}]}
    steps = nl.SequentialNestedLogit.from_formula(PRICED, FRAME, nests=deep, **KEYS)
    with pytest.warns(SpecificationWarning, match="do not keep"):
        table = nl.search_nests(quietly(steps.fit, bounds={"lambda": (0.1, 0.3)}), [TREE])
    free = nl.NestedLogit.from_formula(PRICED, FRAME, nests=TREE, **KEYS)
    assert table["llf"].item() == pytest.approx(quietly(free.fit).llf)


def test_iia_tests_keep_a_bound_that_holds():
    bounded = quietly(logit().fit, bounds={"x": (None, 0.5)})
    fixed = logit("choice ~ 0 + price", FRAME.assign(half=0.5 * FRAME["x"]), offset="half").fit()
    for test in (lambda r: r.hausman_mcfadden("d"), lambda r: r.score_test(TREE)):
        assert test(bounded).statistic == pytest.approx(test(fixed).statistic, rel=1e-6)


@pytest.mark.parametrize("has_own_market", [False, True])
def test_resamples_are_recalibrated(has_own_market):
    target, market = [0.1, 0.2, 0.3, 0.4], FRAME[FRAME["w"] > 0] if has_own_market else FRAME
    fit = logit("choice ~ x + price", base="a").fit()
    results = pickle.loads(
        pickle.dumps(fit.recalibrate(target, market if has_own_market else None))
    )
    values = market[["x", "price"]].to_numpy().reshape(-1, 4, 2)

    def constants(slopes):
        def gap(free):
            return (
                special.softmax(values @ slopes + [0, *free], axis=1).mean(axis=0)[1:] - target[1:]
            )

        return optimize.fsolve(gap, np.zeros(3), xtol=1e-12)

    replicates = results.bootstrap(4, seed=0).replicates.to_numpy()
    np.testing.assert_allclose(replicates[:, 3:], fit.bootstrap(4, seed=0)[2].iloc[:, 3:], 1e-6)
    for row in replicates:
        np.testing.assert_allclose(row[:3], constants(row[3:]), atol=1e-6)
    slopes = differences(constants, fit.params.iloc[3:], 1e-4)
    variance = slopes @ fit.cov_params().to_numpy()[3:, 3:] @ slopes.T
    np.testing.assert_allclose(results.bse.iloc[:3], np.sqrt(np.diag(variance)), rtol=1e-4)
    with pytest.raises(SpecificationError, match="no profile"):
        results.conf_int(method="profile")


@pytest.mark.parametrize(
    ("larger", "smaller", "is_nested"),
    [
        (("x + price", "z"), ("x", "z"), True),
        (("x + price", "z"), ("x", None), False),
        (("x + price", None), ("x", "z"), False),
        (("x + price", "z"), ("x", "twice"), False),
        (("x + price + z", None), ("x", "z"), True),
        (("x + price + z", "z"), ("x", None), True),
    ],
)
def test_offsets_count_in_nesting_with_or_without_the_data(larger, smaller, is_nested):
    frame = FRAME.assign(twice=2 * FRAME["z"])
    big, small = (
        logit(f"choice ~ 0 + {terms}", frame, offset=offset).fit()
        for terms, offset in (larger, smaller)
    )
    for _ in range(2):
        assert quietly(big.lr_test, small).valid == is_nested
        big.remove_data()
        small.remove_data()


def test_a_name_with_other_values_is_another_term():
    big, small = logit().fit(), logit("choice ~ 0 + x", FRAME.assign(x=FRAME["x"] ** 3)).fit()
    big.remove_data()
    assert not quietly(big.lr_test, small).valid


def test_later_fits_leave_a_mixed_logit_as_it_was(travel):
    def first_fit():
        model = nl.MixedLogit.from_formula(SMALL, travel, random={"ttme": "normal"}, **TRAVEL)
        return quietly(model.fit)

    results, untouched = first_fit(), first_fit()
    for value in (-0.19, -0.2, -0.21):
        quietly(results.model.fit_constrained, {"ttme": value})
    pd.testing.assert_frame_equal(results.covjhj, untouched.covjhj)
    pd.testing.assert_frame_equal(results.conditional_means(), untouched.conditional_means())


def test_a_copy_has_its_own_estimates(mnl):
    twin = copy.copy(mnl)
    twin.params.iloc[0] = 0.0
    assert mnl.params.iloc[0] != 0


def test_iia_tests_keep_a_constraint_in_money():
    formula = f"{PRICED} + z"
    for in_money, in_utility in (("x = 2", "x + 2 * price = 0"), ("price = 0.5", "price = -0.5")):
        found = logit(formula, wtp_space="price").fit_constrained(in_money).hausman_mcfadden("d")
        expected = logit(formula).fit_constrained(in_utility).hausman_mcfadden("d")
        assert found.statistic == pytest.approx(expected.statistic, rel=1e-6)


def test_a_two_step_fits_constraint_carries_over_only_against_0():
    model = nl.SequentialNestedLogit.from_formula(
        "choice ~ x + price + z", FRAME, nests=TREE, base="d", **KEYS
    )
    results, smaller = quietly(model.fit_constrained, "z = 0"), logit("choice ~ x + price").fit()
    for test in (
        lambda r: r.hausman_mcfadden("d").statistic,
        lambda r: nl.search_nests(r, [TREE], normalization="RU2")["llf"].item(),
    ):
        assert test(results) == pytest.approx(test(smaller), rel=1e-6)
    bounded = quietly(model.fit, bounds={"z": (None, 0)})
    assert nl.search_nests(bounded, [TREE], normalization="RU2")["llf"].item() == pytest.approx(
        nl.search_nests(smaller, [TREE])["llf"].item()
    )
    for constraint in ("z = 0.3", "Intercept:b = 0"):
        with pytest.raises(SpecificationError, match="Fit that MNL yourself"):
            quietly(model.fit_constrained, constraint).hausman_mcfadden("d")


def test_a_constraint_on_one_class_is_not_one_on_everyone():
    model = nl.LatentClassLogit.from_formula(f"{PRICED} + z", FRAME, panel="person", **KEYS)
    for constraint, formula in (
        ("z:class1 = 0", f"{PRICED} + z"),
        ("z:class1 = 0, z:class2 = 0", PRICED),
    ):
        found = quietly(model.fit_constrained, constraint, n_starts=2).hausman_mcfadden("d")
        assert found.statistic == pytest.approx(
            logit(formula).fit().hausman_mcfadden("d").statistic
        )
