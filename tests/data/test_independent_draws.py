"""Counts, frequencies, panels and sampled sets in errors, tests, folds and resamples."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, PLAIN, by_case, logit_choices, quietly, random_frame
from scipy import special, stats
from statsmodels.tools.sm_exceptions import EstimationWarning

import nlogit_sm as nl
from nlogit_sm.exceptions import DataError

NESTS = {"n": ["a", "b"]}


def logit(frame, formula=PLAIN, **options):
    return nl.MultinomialLogit.from_formula(formula, frame, **KEYS, **options)


def markets(n_markets=30, shock=0.0):
    frame, rng = random_frame(0, n_markets, "abc"), np.random.default_rng(1)
    utility = by_case(frame["x"] - 0.7 * frame["z"], 3) + shock * rng.normal(size=(n_markets, 3))
    sizes = rng.integers(5, 30, n_markets)
    return frame.assign(choice=rng.multinomial(sizes, special.softmax(utility, axis=1)).ravel())


def one_by_one(frame):
    """A case for each counted chooser."""
    chosen = frame.loc[frame.index.repeat(frame["choice"]), ["case", "alt"]]
    chosen = chosen.rename(columns={"alt": "chosen"}).assign(chooser=np.arange(len(chosen)))
    long = chosen.merge(frame, on="case").rename(columns={"case": "market", "chooser": "case"})
    return long.assign(choice=1 * (long["alt"] == long["chosen"]))


def as_frequencies(frame):
    """A case for each market and choice."""
    long = one_by_one(frame)
    groups = long.groupby(["market", "chosen"])["case"]
    long["times"] = groups.transform("size") // 3
    return long[long["case"] == groups.transform("min")]


def logit_by_hand(frame, params):
    """The variables, the probabilities, each case's score, and minus the Hessian."""
    values, counts = frame[["x", "z"]].to_numpy().reshape(-1, 3, 2), by_case(frame["choice"], 3)
    prob = special.softmax(values @ np.asarray(params), axis=1)
    centred = values - np.einsum("nj,njk->nk", prob, values)[:, None]
    information = np.einsum("n,nj,njk,njl->kl", counts.sum(axis=1), prob, centred, centred)
    return prob, np.einsum("nj,njk->nk", counts, centred), information


@pytest.fixture(scope="module", params=["counts", "frequencies"])
def twins(request):
    """A table, and the same choices one by one."""
    frame = markets()
    table, options = frame, {"outcome": "counts"}
    if request.param == "frequencies":
        table, options = as_frequencies(frame), {"freq_weights": "times"}
    single = one_by_one(frame)
    return [
        lambda formula=PLAIN: logit(table, formula, **options),
        lambda formula=PLAIN: logit(single, formula),
    ]


@pytest.mark.parametrize(
    "figure",
    [
        lambda make: make().fit().bic,
        lambda make: make().fit(cov_type="opg").bse,
        lambda make: make().fit(use_t=True).conf_int(),
        lambda make: make().fit().hausman_mcfadden("c", method="robust").statistic,
        lambda make: make().fit().score_test(NESTS).statistic,
        lambda make: nl.search_nests(make()).sort_values("tree")[["bic", "bic_vs_mnl"]],
        lambda make: (
            nl.vuong_test(
                make().fit(), make("choice ~ x + price").fit(), correction="bic"
            ).statistic
        ),
    ],
)
def test_a_table_is_its_choices(twins, figure):
    np.testing.assert_allclose(*(quietly(figure, make) for make in twins), rtol=1e-6)


def test_folds_deal_out_the_people_of_a_table(twins):
    table, single = (make().fit() for make in twins)
    folds = table.cross_validate(5, seed=0)
    assert folds["nobs"].sum() == single.nobs
    assert np.ptp(folds["nobs"]) <= 1
    assert np.average(folds["hit_rate"], weights=folds["nobs"]) == pytest.approx(
        single.hit_rate, abs=0.02
    )
    # Out of sample, the log likelihood falls by about 1 for each parameter.
    assert 0 < single.llf - folds["llf"].sum() < 6


def test_resamples_draw_the_people_of_a_table(twins):
    results = twins[0]().fit()
    np.testing.assert_allclose(results.bootstrap(300, seed=0).std, results.bse, rtol=0.15)


def test_halves_split_the_people_of_a_table(twins):
    table, single = (make().fit() for make in twins)
    fit = table._fit
    halves = fit.design.halves(np.random.default_rng(0))
    sizes = [half.sets.total(half.observed) @ half.weight for half in halves]
    assert sizes == [single.nobs // 2, single.nobs - single.nobs // 2]
    parts = [fit.estimator.on(half).likelihood(fit.params).evaluate(fit.params) for half in halves]
    assert sum(part.value for part in parts) == pytest.approx(single.llf)
    assert len(halves[0].case_labels.intersection(halves[1].case_labels)) > 20


def test_a_table_too_large_to_deal_one_by_one():
    frame = markets()
    results = logit(frame.assign(choice=frame["choice"] * 10**7), outcome="counts").fit()
    folds = results.cross_validate(4, seed=0)
    np.testing.assert_allclose(folds["nobs"], frame["choice"].sum() * 10**7 / 4, rtol=1e-3)
    assert folds["llf"].sum() == pytest.approx(results.llf)
    assert results.small_hsiao("c", seed=0).statistic > 1e4


def test_robust_errors_on_counts_draw_markets():
    frame = markets(80, shock=0.8)
    model = logit(frame, outcome="counts")
    results = model.fit(cov_type="HC0")
    _, scores, information = logit_by_hand(frame, results.params)
    inverse = np.linalg.inv(information)
    sandwich = inverse @ scores.T @ scores @ inverse
    np.testing.assert_allclose(results.bse**2, np.diag(sandwich), rtol=1e-6)
    np.testing.assert_allclose(
        model.fit(cov_type="HC1").bse ** 2, np.diag(sandwich) * 80 / 78, 1e-6
    )
    np.testing.assert_allclose(results.bootstrap(300, seed=0).std, results.bse, rtol=0.15)
    assert results.cross_validate(4, seed=0)["nobs"].tolist() == [20] * 4
    smaller = model.fit_constrained("z = -0.5")
    effect = sandwich[1, 1] / inverse[1, 1]
    assert results.lr_test(smaller).pvalue == pytest.approx(
        stats.chi2.sf(2 * (results.llf - smaller.llf) / effect, 1), rel=1e-5
    )
    assert not results.hausman_mcfadden("c").valid


def test_the_cluster_factor_counts_choices():
    frame = markets()
    results = logit(frame, outcome="counts").fit(cov_type="cluster", cov_kwds={"groups": "person"})
    _, scores, information = logit_by_hand(frame, results.params)
    totals = pd.DataFrame(scores).groupby(np.arange(30) // 4).sum().to_numpy()
    n, spread = frame["choice"].sum(), totals @ np.linalg.inv(information)
    factor = 8 / 7 * (n - 1) / (n - 2)
    np.testing.assert_allclose(results.cov_params(), spread.T @ spread * factor, rtol=1e-6)
    assert results.bic == pytest.approx(2 * np.log(n) - 2 * results.llf)


def test_one_market_gives_no_robust_error():
    one = pd.DataFrame({"case": 1, "alt": [*"abc"], "choice": [20, 50, 30]})
    model = logit(one, "choice ~ 1", outcome="counts", base="a")
    np.testing.assert_allclose(quietly(model.fit).bse, np.sqrt(1 / 20 + 1 / np.array([50, 30])))
    with pytest.warns(EstimationWarning, match="are NaN.*1 case.*cov_type='nonrobust'"):
        results = model.fit(cov_type="HC0")
    assert results.bse.isna().all()
    with pytest.raises(DataError, match="same estimate"):
        results.bootstrap(5, seed=0)


@pytest.mark.parametrize("groups", [None, "person"])
def test_vuong_by_hand(groups):
    frame = random_frame(2, 240, "abc")
    frame["choice"] = logit_choices(frame, frame["x"] + 0.4 * frame["z"] - 0.6 * frame["price"])
    frame["weight"] = 1 + frame["case"] % 3
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if groups else {}
    fits = [
        logit(frame, formula, weights="weight").fit(**options)
        for formula in ("choice ~ 0 + x + z + I(z**2)", "choice ~ 0 + x + price")
    ]
    chosen = frame[frame["choice"] == 1]
    gap = np.log(fits[0].predict() / fits[1].predict())[chosen.index]
    weight = chosen["weight"] / chosen["weight"].mean()
    units = (weight * (gap - np.average(gap, weights=weight))).groupby(chosen[groups or "case"])
    error = np.sqrt(units.ngroups) * units.sum().std()
    for correction, penalty in {"none": 0, "aic": 1, "bic": np.log(240) / 2}.items():
        found = nl.vuong_test(*fits, correction=correction).statistic
        assert found == pytest.approx((weight @ gap - penalty) / error, rel=1e-6)


def test_a_panel_members_frequency_is_so_many_people():
    frame = random_frame(3, 240, "abc")
    taste = np.where(frame["person"] % 2, 2.0, 0.2)
    frame = frame.assign(choice=logit_choices(frame, taste * frame["x"] - frame["z"]))
    frame["times"] = 1 + frame["person"] % 3
    copies = frame.loc[frame.index.repeat(frame["times"])]
    number = copies.groupby(level=0).cumcount()
    copies = copies.assign(**{key: 3 * copies[key] + number for key in ("case", "person")})
    found = []
    for data, options in ((frame, {"freq_weights": "times"}), (copies.reset_index(), {})):
        model = nl.LatentClassLogit.from_formula(
            PLAIN, data, panel="person", common="z", **KEYS, **options
        )
        results, rival = model.fit(), logit(data, "choice ~ x + price", **options).fit()
        tests = [
            nl.vuong_test(results, rival),
            results.hausman_mcfadden("c", method="robust"),
            results.score_test(NESTS),
        ]
        found.append([value for test in tests for value in (test.statistic, test.pvalue)])
    np.testing.assert_allclose(*found, rtol=1e-4)


def test_a_sample_drawn_by_choice():
    frame = random_frame(4, 500, "abc")
    frame["rate"] = np.log(frame["alt"].map({"a": 0.1, "b": 1.0, "c": 0.4}))
    frame["choice"] = logit_choices(frame, frame["x"] - 0.7 * frame["z"] + frame["rate"])
    results = logit(frame, sampling_correction="rate").fit()
    in_sample = by_case(frame[["x", "z"]] @ results.params + frame["rate"], 3)
    hits = in_sample.argmax(axis=1) == by_case(frame["choice"], 3).argmax(axis=1)
    assert results.hit_rate == pytest.approx(hits.mean())
    # The score test's information is the variance of the scores, for choices drawn in this way.
    nested = nl.NestedLogit.from_formula(
        PLAIN, frame, nests=NESTS, sampling_correction="rate", **KEYS
    )
    point, prob = [*results.params, 1], special.softmax(in_sample, axis=1)
    information = np.zeros((3, 3))
    for j, alt in enumerate("abc"):
        all_choose = frame.assign(choice=1 * (frame["alt"] == alt))
        scores = quietly(
            nl.NestedLogit.from_formula,
            PLAIN,
            all_choose,
            nests=NESTS,
            sampling_correction="rate",
            **KEYS,
        ).score_obs(point)
        information += scores.T @ (scores * prob[:, [j]])
    score = nested.score(point)
    expected = score @ np.linalg.solve(information, score)
    assert results.score_test(NESTS).statistic == pytest.approx(expected, rel=1e-6)


def test_an_alternative_sampled_twice_has_both_chances():
    frame = random_frame(5, 300, "abc").assign(correction=0.0)
    twice = pd.concat([frame, frame[frame["alt"] == "a"].assign(is_copy=True)], ignore_index=True)
    utility = frame["x"] - frame["z"] + np.log(2) * (frame["alt"] == "a")
    twice["choice"] = logit_choices(frame, utility).reindex(twice.index, fill_value=0)
    results = logit(twice, sampling_correction="correction").fit()
    best = (by_case(frame[["x", "z"]] @ results.params, 3) + np.log([2, 1, 1])).argmax(axis=1)
    chosen = by_case(twice["choice"][: len(frame)], 3).argmax(axis=1)
    assert results.hit_rate == pytest.approx((best == chosen).mean())
    np.testing.assert_allclose(results.pred_table(), pd.crosstab(chosen, best))
    assert not results.score_test(NESTS).valid


@pytest.mark.parametrize(
    "figure",
    [
        lambda fit: fit().score_test(add="price").statistic,
        lambda fit: nl.vuong_test(fit(), fit("choice ~ x + price"), "bic").statistic,
        lambda fit: nl.search_nests(fit()).sort_values("tree")["bic_vs_mnl"],
        lambda fit: fit().hausman_mcfadden("c", method="robust").pvalue,
    ],
)
def test_weighted_markets_are_their_choosers_in_clusters(figure):
    frame = markets(shock=0.5).assign(market=lambda frame: frame["case"])
    frame["weight"] = 100 / frame.groupby("case")["choice"].transform("sum")
    found = []
    for data, outcome in ((frame, "counts"), (one_by_one(frame.drop(columns="market")), "choice")):

        def fit(formula=PLAIN, data=data, outcome=outcome):
            model = logit(data, formula, weights="weight", outcome=outcome)
            return model.fit(cov_type="cluster", cov_kwds={"groups": "market"})

        found.append(figure(fit))
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_robust_tests_take_markets_as_clusters():
    model = logit(markets(12), outcome="counts")
    robust, clustered = (
        model.fit(cov_type="HC0"),
        model.fit(cov_type="cluster", cov_kwds={"groups": "case"}),
    )
    for test in (lambda r: r.hausman_mcfadden("c", method="robust"), lambda r: r.score_test(NESTS)):
        assert test(robust).pvalue == pytest.approx(test(clustered).pvalue)
    two = quietly(logit(markets(2), "choice ~ 0 + x", outcome="counts").fit, cov_type="HC0")
    for test in (
        two.hausman_mcfadden("c", method="robust"),
        two.score_test(NESTS),
        two.score_test(add="z"),
    ):
        assert "too few" in test.reason
    weighted = logit(
        markets(12).assign(weight=lambda f: 1 + f["case"]), outcome="counts", weights="weight"
    )
    plain = quietly(weighted.fit, cov_type="nonrobust")
    assert plain.score_test(NESTS).pvalue == pytest.approx(weighted.fit().score_test(NESTS).pvalue)


def test_the_prediction_table_on_unequal_sets():
    frame = random_frame(6, 300, "abcd", absent=0.8)
    frame["choice"] = logit_choices(frame, frame["x"] - frame["z"])
    results = logit(frame).fit()
    best, chosen = (
        frame.loc[values.groupby(frame["case"]).idxmax(), "alt"].to_numpy()
        for values in (results.predict(), frame["choice"])
    )
    np.testing.assert_allclose(results.pred_table(), pd.crosstab(chosen, best))
    assert results.hit_rate == pytest.approx((best == chosen).mean())


def test_a_cluster_keeps_its_frequencies_in_folds():
    frame = markets()
    table, single = logit(as_frequencies(frame), freq_weights="times"), logit(one_by_one(frame))
    folds = [model.fit().cross_validate(3, groups="market", seed=0) for model in (table, single)]
    pd.testing.assert_frame_equal(*folds, rtol=1e-6)


def test_a_plain_score_test_needs_no_scatter():
    one = pd.DataFrame({"case": 1, "alt": [*"abcd"], "x": [0, 1, 2, 3], "choice": [9, 30, 20, 41]})
    results = quietly(logit(one, "choice ~ 0 + x", outcome="counts").fit)
    test = results.score_test(add="I(x**2) + I(x**3)")
    pearson = stats.chisquare(one["choice"], 100 * results.predict(), ddof=1)
    np.testing.assert_allclose([test.statistic, test.pvalue], pearson, rtol=1e-6)
