import numpy as np
import pandas as pd
import pytest
from helpers import (
    FLY_GROUND,
    FORMULA,
    KEYS,
    PRIVATE_PUBLIC,
    SMALL,
    TRAVEL,
    assert_printed,
    differences,
    quietly,
    random_frame,
)
from scipy import stats

import nlogit_sm as nl

GREENE = "choice ~ gc + ttme + hinc:among('air')"


def logit(formula, data, **options):
    return nl.MultinomialLogit.from_formula(formula, data, **{**TRAVEL, **options}).fit()


def nested(data, nests=FLY_GROUND, formula=FORMULA, **options):
    return nl.NestedLogit.from_formula(formula, data, nests=nests, **TRAVEL, **options)


class TestLikelihoodRatio:
    def test_greenes(self, ru1, mnl):
        for test in (ru1.lr_test(), ru1.lr_test(mnl)):
            assert_printed(test.statistic, "12.5906")
            assert (test.df, test.valid) == (2, True)
            assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
            assert "Null hypothesis" in str(test)

    def test_constraints_set_the_df_and_apply_to_the_mnl(self, travel, mnl):
        results = quietly(
            nested(travel, PRIVATE_PUBLIC).fit_constrained,
            "lambda:private = lambda:public, invt = 0",
        )
        test = results.lr_test()
        assert test.df == 1
        assert test.statistic == pytest.approx(
            2 * (results.llf - mnl.model.fit_constrained("invt = 0").llf)
        )
        assert not quietly(results.model.fit_constrained, "lambda:public = 0.5").lr_test().valid
        assert not quietly(results.model.fit, bounds={"lambda": (0.1, 0.9)}).lr_test().valid

    def test_different_samples_are_refused(self, travel, mnl):
        swapped = travel.assign(individual=travel["individual"].replace({1: 6, 6: 1}))
        for data, options in (
            (travel.head(800), {}),
            (swapped, {}),
            (travel, {"freq_weights": "psize"}),
        ):
            with pytest.raises(ValueError, match="different samples"):
                mnl.lr_test(logit(SMALL, data, **options))
        assert mnl.lr_test(logit(SMALL, travel.sample(frac=1, random_state=0), base="air")).valid

    def test_models_that_are_not_nested(self, travel, mnl):
        assert not mnl.lr_test(logit("choice ~ np.log(gc)", travel)).valid
        assert mnl.lr_test(logit("choice ~ I(gc + invt)", travel)).valid
        assert not quietly(nested(travel, PRIVATE_PUBLIC).fit).lr_test(nested(travel).fit()).valid
        with pytest.raises(ValueError, match="fewer free parameters"):
            logit(SMALL, travel).lr_test(mnl)
        with pytest.raises(ValueError, match="already a multinomial logit"):
            mnl.lr_test()

    def test_sampling_weights(self, travel):
        results = quietly(nested(travel, weights="psize").fit, cov_type="nonrobust")
        test = results.lr_test()
        assert not test.valid
        assert np.isnan(test.pvalue)
        assert np.isnan(results.llr_pvalue)
        assert "not valid" in results.summary().as_text()


class TestHausmanMcFadden:
    @pytest.mark.parametrize("base", ["car", "air"])
    def test_greenes_whatever_the_base(self, travel, base):
        results = logit(GREENE, travel, base=base)
        assert_printed(results.llf, "-199.12837")
        test = results.hausman_mcfadden(drop=["air"])
        assert_printed(test.statistic, "33.3367")
        assert test.df == 4

    @pytest.mark.parametrize("method", ["classic", "robust"])
    def test_the_table_does_not_depend_on_the_base(self, travel, mnl, method):
        table = mnl.hausman_mcfadden(method=method)
        assert list(table.index) == ["air", "train", "bus", "car"]
        pd.testing.assert_frame_equal(
            table, logit(FORMULA, travel, base="bus").hausman_mcfadden(method=method), rtol=1e-5
        )

    def test_a_negative_statistic_is_kept_and_explained(self, mnl):
        table = mnl.hausman_mcfadden()
        label = table["statistic"].idxmin()
        test = mnl.hausman_mcfadden(label)
        assert test.statistic < 0
        assert not test.valid
        assert "negative" in str(test)
        assert mnl.hausman_mcfadden(label, "robust").statistic > 0

    def test_robust_by_hand(self, travel):
        formula = "choice ~ 0 + gc + ttme"
        rest = (
            travel[travel["mode"] != "air"]
            .groupby("individual")
            .filter(lambda d: d["choice"].any())
        )
        fits = logit(formula, travel), logit(formula, rest)
        full, small = (
            pd.DataFrame(
                fit.model.score_obs(fit.params) @ fit.cov_params().to_numpy(),
                data["individual"].unique(),
            )
            for fit, data in zip(fits, (travel, rest), strict=True)
        )
        influence, gap = (
            full.sub(small, fill_value=0).to_numpy(),
            (fits[0].params - fits[1].params).to_numpy(),
        )
        assert fits[0].hausman_mcfadden("air", "robust").statistic == pytest.approx(
            gap @ np.linalg.solve(influence.T @ influence, gap)
        )

    def test_constraints_carry_over(self, travel):
        constrained = nl.MultinomialLogit.from_formula(SMALL, travel, **TRAVEL).fit_constrained(
            "ttme = 2 * invt"
        )
        merged = logit("choice ~ gc + invc + I(2 * ttme + invt)", travel)
        pd.testing.assert_frame_equal(
            constrained.hausman_mcfadden(), merged.hausman_mcfadden(), rtol=1e-5
        )

    def test_bad_drops(self, mnl):
        for drop, message in (
            (["air", "bus", "car"], "leave at least two"),
            ("plane", "Unknown alternative"),
        ):
            with pytest.raises(ValueError, match=message):
                mnl.hausman_mcfadden(drop)


def test_the_score_test_by_hand(travel, mnl):
    model, point = nested(travel), np.append(mnl.params, 1)
    slopes = differences(lambda p: np.log(model.predict(p).to_numpy()), point, 1e-7)
    information = slopes.T * mnl.predict().to_numpy() @ slopes
    score = travel["choice"].to_numpy() @ slopes
    assert mnl.score_test(FLY_GROUND).statistic == pytest.approx(
        score @ np.linalg.solve(information, score), rel=1e-5
    )


def test_small_hsiao_follows_its_seed(travel, mnl):
    shuffled = logit(FORMULA, travel.sample(frac=1, random_state=0))
    assert mnl.small_hsiao("air", seed=1).statistic == pytest.approx(
        shuffled.small_hsiao("air", seed=1).statistic
    )
    assert mnl.small_hsiao("air", seed=1).statistic != mnl.small_hsiao("air", seed=2).statistic


@pytest.mark.parametrize(
    ("lam", "runs", "least", "most"), [(1.0, 120, 0.005, 0.12), (0.3, 25, 0.8, 1.0)]
)
def test_size_and_power(lam, runs, least, most):
    nests, frame = {"n": ["a", "b", "c"]}, random_frame(0, 800, "abcd")
    source = nl.NestedLogit.from_formula("choice ~ x + z", frame, nests=nests, **KEYS)
    rejected = []
    for seed in range(runs):
        data = frame.assign(choice=source.simulate([0, 0, 0, 1, -0.5, lam], seed=seed))
        results = nl.MultinomialLogit.from_formula("choice ~ x + z", data, **KEYS).fit()
        tests = [
            results.hausman_mcfadden("d"),
            results.hausman_mcfadden("d", "robust"),
            results.small_hsiao("d", seed),
            results.score_test(nests),
            quietly(
                nl.NestedLogit.from_formula("choice ~ x + z", data, nests=nests, **KEYS).fit
            ).lr_test(),
        ]
        rejected.append([test.pvalue < 0.05 for test in tests])
    rates = np.mean(rejected, axis=0)
    assert ((least <= rates) & (rates <= most)).all(), rates


def test_nest_parameters(travel):
    results = nested(travel).fit()
    row, lam = results.nest_parameters().loc["ground"], results.params["lambda:ground"]
    assert row[["sigma", "mu", "correlation", "consistent"]].tolist() == pytest.approx(
        [1 - lam, 1 / lam, 1 - lam**2, True]
    )
    assert row["pvalue"] == pytest.approx(results.t_test("lambda:ground = 1").pvalue)


def test_the_summary_tests_lambda_against_one(travel):
    results = nested(travel).fit()
    z = (results.params["lambda:ground"] - 1) / results.bse["lambda:ground"]
    (row,) = [line for line in str(results.summary()).splitlines() if line.startswith("lambda:")]
    assert row.split()[3] == f"{z:.3f}"


def test_the_robust_score_test_is_not_moved_by_copies(travel):
    copies = pd.concat(
        travel.assign(individual=travel["individual"] + 1000 * i, home=travel["individual"])
        for i in range(4)
    )
    model = nl.MultinomialLogit.from_formula(FORMULA, copies, **TRAVEL)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "home"})
    once = nl.MultinomialLogit.from_formula(FORMULA, travel, **TRAVEL).fit(cov_type="HC0")
    assert clustered.score_test(FLY_GROUND).statistic == pytest.approx(
        once.score_test(FLY_GROUND).statistic * 209 / 210
    )
