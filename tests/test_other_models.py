"""Each model beyond the nested logit: an independent calculation, a special case, and recovery."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import (
    KEYS,
    SMALL,
    TRAVEL,
    assert_derivatives_agree,
    assert_printed,
    assert_recovers,
    assert_same_fit,
    quietly,
    random_frame,
    shared_data,
    with_simulated,
)
from scipy import integrate, special, stats

import nlogit_sm as nl

PLAIN = "choice ~ 0 + x + z"
SLOPES = {"x": 1.0, "z": -0.7}


def maker(model_type, formula=PLAIN, **options):
    return lambda frame: model_type.from_formula(formula, frame, **KEYS, **options)


def check_recovery(make, frame, extras):
    truth = {**SLOPES, **extras}
    results = make(with_simulated(frame, make, truth)).fit()
    assert_recovers(results, truth)
    return results


def by_case(series, size):
    return series.to_numpy().reshape(-1, size)


class TestOverlappingNests:
    NESTS = {"m": ["a", "b", "c"], "n": ["b", "c", "d"], "o": ["c", "e"]}
    EXTRAS = {
        "lambda:m": 0.4,
        "lambda:n": 0.6,
        "lambda:o": 0.5,
        "alpha:b:m": 0.6,
        "alpha:c:m": 0.3,
        "alpha:c:n": 0.3,
    }

    def test_probabilities_are_the_generating_functions_slopes(self):
        frame = random_frame(0, 20)
        model = maker(nl.CrossNestedLogit, nests=self.NESTS)(frame)
        alpha = np.array([[1, 0.6, 0.3, 0, 0], [0, 0.4, 0.3, 1, 0], [0, 0, 0.4, 0, 1]])
        lam = np.array([0.4, 0.6, 0.5])

        def log_g(v):
            return np.log(
                (((alpha * np.exp(v[:, None])) ** (1 / lam[:, None])).sum(2) ** lam).sum(1)
            )

        v, params = by_case(frame["x"] - 0.7 * frame["z"], 5), {**SLOPES, **self.EXTRAS}
        expected = np.column_stack([(log_g(v + h) - log_g(v - h)) / 2e-6 for h in 1e-6 * np.eye(5)])
        np.testing.assert_allclose(by_case(model.predict(params), 5), expected, atol=1e-8)
        np.testing.assert_allclose(
            by_case(model.predict(params, which="logsum"), 5)[:, 0], log_g(v)
        )

    def test_derivatives_with_counts_and_absences(self):
        frame = random_frame(1, 40, absent=0.3)
        frame["choice"] += np.random.default_rng(0).integers(3, size=len(frame))
        model = maker(nl.CrossNestedLogit, "choice ~ x | w", nests=self.NESTS, outcome="counts")(
            frame
        )
        assert_derivatives_agree(model, [*np.linspace(-1, 1, 9), *self.EXTRAS.values()])

    def test_whole_allocations_give_the_nested_logit(self, travel):
        nests = {"ground": ["train", "bus", "car"], "fast": ["air", "train"]}
        cross = nl.CrossNestedLogit.from_formula(
            SMALL, travel, nests=nests, allocation={"train": {"ground": 1, "fast": 0}}, **TRAVEL
        )
        assert_same_fit(
            cross.fit(),
            nl.NestedLogit.from_formula(
                SMALL, travel, nests={"ground": nests["ground"]}, **TRAVEL
            ).fit(),
        )

    def test_recovery(self):
        check_recovery(
            maker(nl.CrossNestedLogit, nests=self.NESTS), random_frame(2, 12000), self.EXTRAS
        )

    def test_an_allocation_can_end_on_its_bound(self):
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
    def test_bad_allocations(self, allocation):
        with pytest.raises(ValueError, match="allocation"):
            maker(nl.CrossNestedLogit, nests=self.NESTS, allocation=allocation)(random_frame(0, 20))

    def test_pairs(self):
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


class TestRankings:
    def test_ranks_are_successive_choices_counted_once(self):
        make = maker(nl.RankOrderedLogit)
        frame = random_frame(0, 600, "abcd").assign(
            choice=np.tile([1, 2, np.nan, np.nan, 1, 2, 3, 4], 300)
        )
        results = check_recovery(make, frame, {})
        frame = results.model.data.frame
        stages = pd.concat(
            frame[
                ~(frame["choice"] < k) & frame["case"].isin(frame["case"][frame["choice"] == k])
            ].assign(
                owner=lambda d: d["case"],
                case=lambda d, k=k: d["case"] + 1000 * k,
                choice=lambda d, k=k: d["choice"] == k,
            )
            for k in (1, 2, 3)
        )
        exploded = maker(nl.MultinomialLogit)(stages).fit(
            cov_type="cluster", cov_kwds={"groups": "owner", "use_correction": False}
        )
        assert_same_fit(results.model.fit(cov_type="HC0"), exploded)
        assert results.nobs == 600

    def test_one_rank_is_the_mnl(self, travel):
        ranked = nl.RankOrderedLogit.from_formula(
            SMALL, travel.assign(choice=travel["choice"].where(travel["choice"] == 1)), **TRAVEL
        )
        assert_same_fit(
            ranked.fit(), nl.MultinomialLogit.from_formula(SMALL, travel, **TRAVEL).fit()
        )

    @pytest.mark.parametrize(
        ("ranks", "message"),
        [
            ([1, 1, 2, 3], "tied"),
            ([1, 3, np.nan, np.nan], "gap"),
            ([0, 1, 2, 3], "ranks from 1"),
            ([1, 1.5, 2, 3], "ranks from 1"),
        ],
    )
    def test_bad_ranks(self, ranks, message):
        with pytest.raises(ValueError, match=message):
            maker(nl.RankOrderedLogit)(
                random_frame(0, 10, "abcd").assign(choice=np.tile(ranks, 10))
            )

    @pytest.mark.parametrize("remove_best", [True, False])
    def test_best_worst_by_hand(self, remove_best):
        frame = random_frame(0, 30, "abcd").assign(choice=np.tile([0, 1, 0, -1], 30))
        v = by_case(frame["x"] - 0.7 * frame["z"], 4)
        worst = special.log_softmax(-0.6 * (np.delete(v, 1, axis=1) if remove_best else v), axis=1)[
            :, -1
        ]
        model = maker(nl.BestWorstLogit, remove_best=remove_best)(frame)
        np.testing.assert_allclose(
            model.loglikeobs([1, -0.7, 0.6]), special.log_softmax(v, axis=1)[:, 1] + worst
        )

    def test_best_worst_recovery(self):
        frame = random_frame(1, 1500, "abcd").assign(choice=np.tile([0, 1, 0, -1], 1500))
        results = check_recovery(maker(nl.BestWorstLogit), frame, {"scale:worst": 0.6})
        assert results.lr_test().statistic == pytest.approx(
            2 * (results.llf - results.model.fit_constrained("scale:worst = 1").llf)
        )
        with pytest.raises(ValueError, match="no worst"):
            maker(nl.BestWorstLogit)(frame.assign(choice=frame["choice"].clip(0)))


class TestHeteroscedastic:
    @pytest.mark.parametrize("scales", [(20, 1, 5), (0.05, 1, 0.3), (0.2, 4, 4)])
    def test_the_integral_at_extreme_ratios(self, scales):
        frame = random_frame(0, 6, "abcd")
        found = by_case(maker(nl.HeteroscedasticLogit)(frame).predict([3, -2, *scales]), 4)
        theta = np.array([1, *scales])
        for v, probabilities in zip(
            by_case(3 * frame["x"] - 2 * frame["z"], 4), found, strict=True
        ):
            level = np.linspace((v - 5 * theta).max(), (v + 30 * theta).max(), 200_001)[:, None]
            density = stats.gumbel_r.pdf(level, v, theta) / np.maximum(
                cdf := stats.gumbel_r.cdf(level, v, theta), 1e-300
            )
            expected = integrate.simpson(
                density * cdf.prod(axis=1, keepdims=True), x=level[:, 0], axis=0
            )
            np.testing.assert_allclose(probabilities, expected, rtol=0, atol=1e-7)

    def test_equal_scales_are_the_mnl(self):
        frame = random_frame(0, 30, absent=0.4)
        for which in ("prob", "logsum"):
            np.testing.assert_allclose(
                maker(nl.HeteroscedasticLogit)(frame).predict([1, -0.7, 1, 1, 1, 1], which=which),
                maker(nl.MultinomialLogit)(frame).predict(SLOPES, which=which),
                atol=1e-8,
            )

    @pytest.mark.parametrize("laguerre", [None, 20])
    def test_derivatives(self, laguerre):
        model = maker(nl.HeteroscedasticLogit, scale_formula="w + price", laguerre=laguerre)(
            random_frame(1, 30, "abc", absent=0.3)
        )
        assert_derivatives_agree(model, [1, -0.7, 2, 0.6, 0.3, -0.2])

    def test_recovery_with_variance_across_cases(self):
        make = maker(nl.HeteroscedasticLogit, scale_formula="w")
        results = check_recovery(
            make, random_frame(2, 2500, "abc"), {"scale:b": 1.8, "scale:c": 0.6, "scale:w": 0.4}
        )
        assert (
            f"{results.params['scale:b'] * np.pi / np.sqrt(6):.5f}" in results.summary().as_text()
        )
        assert results.elasticities("w").mean.abs().max().max() > 0

    def test_a_coarse_rule_warns(self, travel):
        with pytest.warns(UserWarning, match="sum to between 0.980 and 1.013"):
            nl.HeteroscedasticLogit.from_formula(SMALL, travel, laguerre=40, **TRAVEL).fit()


def orthant(utility, covariance, winner):
    """A trivariate normal probability by nested Gauss-Legendre on the untransformed variables."""
    difference = np.delete(np.eye(4), winner, 0) - np.eye(4)[winner]
    root, limit = np.linalg.cholesky(difference @ covariance @ difference.T), -difference @ utility
    nodes, weights = special.roots_legendre(60)

    def below(top):
        half = (top - np.minimum(top, 0) + 9) / 2
        points = top - half * (1 - nodes)
        return points, weights * half * stats.norm.pdf(points)

    first, outer = below(limit[0] / root[0, 0])
    second, inner = below(((limit[1] - root[1, 0] * first) / root[1, 1])[:, None])
    return outer @ (
        inner
        * special.ndtr((limit[2] - root[2, 0] * first[:, None] - root[2, 1] * second) / root[2, 2])
    ).sum(1)


class TestProbit:
    def test_at_greenes_printed_values(self, travel):
        params = [
            3.24245,
            4.55064,
            4.02415,
            0.10823,
            -0.08973,
            -0.02114,
            -0.13788,
            3.60696,
            1.59319,
            0.30492,
            0.40383,
            0.36973,
        ]
        model = nl.MultinomialProbit.from_formula(SMALL, travel, scale_alt="bus", **TRAVEL)
        correlation, sd = np.eye(4), np.array([*params[7:9], 1, 1])
        for (a, b), value in zip(itertools.combinations(range(3), 2), params[9:], strict=True):
            correlation[a, b] = correlation[b, a] = value
        pairs = zip(
            by_case(model.predict(params, which="utility"), 4),
            by_case(travel["choice"], 4).argmax(1),
            strict=True,
        )
        exact = np.log([orthant(v, correlation * sd * sd[:, None], winner) for v, winner in pairs])
        assert_printed(exact.sum(), "-185.0051")
        np.testing.assert_allclose(model.loglikeobs(params), exact, atol=1e-5)
        for sequence in ("sobol", "halton"):
            drawn = nl.MultinomialProbit.from_formula(
                SMALL, travel, scale_alt="bus", draws=2000, sequence=sequence, **TRAVEL
            )
            assert drawn.loglike(params) == pytest.approx(exact.sum(), abs=0.02)

    def test_two_alternatives_are_the_binary_probit(self):
        import statsmodels.api as sm

        frame = with_simulated(random_frame(0, 400, "ab"), maker(nl.MultinomialProbit), SLOPES)
        gaps = frame[["x", "z"]].to_numpy()[1::2] - frame[["x", "z"]].to_numpy()[::2]
        theirs, ours = (
            sm.Probit(frame["choice"].to_numpy()[1::2], gaps / np.sqrt(2)).fit(disp=0),
            maker(nl.MultinomialProbit)(frame).fit(),
        )
        np.testing.assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-5)

    @pytest.mark.parametrize("covariance", ["full", "cholesky"])
    def test_derivatives(self, covariance):
        model = maker(nl.MultinomialProbit, covariance=covariance, draws=20)(
            random_frame(1, 15, absent=0.3)
        )
        assert_derivatives_agree(
            model,
            [
                1,
                -0.7,
                *(
                    1.2 if n.startswith("sd") or n[-1] == n[-3] else 0.2
                    for n in model.exog_names[2:]
                ),
            ],
        )

    def test_recovery_from_normal_errors_in_both_forms(self):
        frame = random_frame(2, 2500, "abc")
        errors = np.random.default_rng(0).multivariate_normal(
            [0, 0, 0], [[1, 0, 0], [0, 1, 0.75], [0, 0.75, 2.25]], 2500
        )
        utility = by_case(frame["x"] - 0.7 * frame["z"], 3) + errors
        frame["choice"] = (utility == utility.max(axis=1, keepdims=True)).ravel()
        results = maker(nl.MultinomialProbit)(frame).fit()
        assert_recovers(results, {**SLOPES, "sd:c": 1.5, "corr:b:c": 0.5})
        assert maker(nl.MultinomialProbit, covariance="cholesky")(frame).fit().llf == pytest.approx(
            results.llf
        )
        assert not results.lr_test().valid

    def test_the_boundary_points_to_the_cholesky_form(self):
        make = maker(nl.MultinomialProbit, covariance="cholesky")
        frame = with_simulated(random_frame(3, 1200, "abc"), make, [1, -0.7, -0.8, 0.6])
        with pytest.warns(UserWarning) as caught:
            bounded = maker(nl.MultinomialProbit)(frame).fit()
        assert any("covariance='cholesky'" in str(warning.message) for warning in caught)
        assert make(frame).fit().llf > bounded.llf + 1


class TestMixed:
    @pytest.mark.parametrize("correlated", [False, ["x", "z"]])
    def test_derivatives_on_an_unbalanced_panel(self, correlated):
        frame = random_frame(0, 40, absent=0.3).assign(person=lambda d: d["case"] ** 2 % 11)
        random = {"x": "normal", "z": "lognormal", "price": "uniform", "Intercept:b": "triangular"}
        model = maker(
            nl.MixedLogit,
            "choice ~ x + z + price",
            random=random,
            error_components={"e": ["c", "d"]},
            correlated=correlated,
            panel="person",
            draws=30,
        )(frame)
        assert_derivatives_agree(model, np.linspace(0.2, 0.7, len(model.exog_names)))

    @pytest.mark.parametrize(
        ("kind", "law"),
        [
            ("normal", stats.norm(0.5, 0.8)),
            ("lognormal", stats.lognorm(0.8, scale=np.exp(0.5))),
            ("uniform", stats.uniform(0.5 - 0.8 * 3**0.5, 1.6 * 3**0.5)),
            ("triangular", stats.triang(0.5, 0.5 - 0.8 * 6**0.5, 1.6 * 6**0.5)),
        ],
    )
    def test_the_panel_integral_and_conditional_means(self, kind, law):
        frame = random_frame(1, 12, "abc").sample(frac=1, random_state=0)
        model = maker(nl.MixedLogit, random={"x": kind}, panel="person", draws=2**16)(frame)
        beta, likelihoods, means = law.ppf((np.arange(20_000) + 0.5) / 20_000), [], []
        for _, rows in frame.groupby("person", sort=False):
            rows = rows.sort_values("case")
            utility = (np.outer(beta, rows["x"]) - 0.7 * rows["z"].to_numpy()).reshape(
                len(beta), -1, 3
            )
            like = np.exp(
                special.log_softmax(utility, axis=2).reshape(len(beta), -1)
                @ rows["choice"].to_numpy()
            )
            likelihoods.append(like.mean())
            means.append(np.average(beta, weights=like))
        np.testing.assert_allclose(
            model.loglikeobs([0.5, -0.7, 0.8]), np.log(likelihoods), atol=1e-3
        )
        found = quietly(model.fit, [0.5, -0.7, 0.8], maxiter=0).conditional_means()
        np.testing.assert_allclose(found.loc[frame["person"].unique(), "x"], means, atol=2e-3)

    def test_no_spread_is_the_mnl(self):
        frame = random_frame(0, 30, absent=0.3)
        assert maker(nl.MixedLogit, random={"x": "normal"})(frame).loglike(
            [1, -0.7, 0]
        ) == pytest.approx(maker(nl.MultinomialLogit)(frame).loglike(SLOPES))

    def test_recovery(self):
        make = maker(
            nl.MixedLogit,
            random={"x": "lognormal", "z": "normal"},
            correlated=True,
            error_components={"e": ["a", "b"]},
            panel="person",
            draws=128,
        )
        results = check_recovery(
            make,
            random_frame(2, 2400, "abcd"),
            {"x": 0.0, "sd:x": 0.6, "sd:z": 0.8, "sd:e": 1.0, "corr:x:z": 0.5},
        )
        assert results.lr_test().df == 4

    def test_seeds(self):
        frame = random_frame(0, 60)
        values = [
            maker(nl.MixedLogit, random={"x": "normal"}, draws=16, seed=seed)(frame).loglike(
                [1, 0, 1]
            )
            for seed in (1, 1, 2)
        ]
        assert values[0] == values[1] != values[2]

    def test_memory_does_not_follow_the_draws(self):
        model = maker(nl.MixedLogit, random={"x": "normal"}, draws=300_000)(random_frame(0, 50))
        tracemalloc.start()
        model.score([1, 0, 1])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 50 * 5 * 300_000 * 8 / 10

    def test_two_components_that_cover_everything(self, travel):
        model = nl.MixedLogit.from_formula(
            SMALL,
            travel,
            error_components={"p": ["air", "car"], "q": ["train", "bus"]},
            draws=20,
            **TRAVEL,
        )
        with pytest.raises(ValueError, match="root of the sum of their squares"):
            model.fit()

    def test_a_negative_lognormal_is_explained(self, travel):
        with pytest.raises(ValueError, match=r"I\(-ttme\)"):
            nl.MixedLogit.from_formula(SMALL, travel, random={"ttme": "lognormal"}, **TRAVEL).fit()

    def test_electricity_agrees_with_xlogit(self):
        """xlogit 0.2.7 at 600 Halton draws; benchmarks/ refits it."""
        names = ["pf", "cl", "loc", "wk", "tod", "seas"]
        results = maker(
            nl.MixedLogit,
            "choice ~ 0 + " + " + ".join(names),
            random=dict.fromkeys(names, "normal"),
            panel="id",
            draws=600,
        )(shared_data("electricity")).fit()
        assert results.converged
        assert abs(results.llf - -3888.4651) < 3 * np.sqrt(2) * results.simulation_error["llf"]


WEIGHTINGS = {
    "tversky-kahneman": lambda p, gamma, tau: (
        p**gamma / (p**gamma + (1 - p) ** gamma) ** (1 / gamma)
    ),
    "goldstein-einhorn": lambda p, gamma, tau: tau * p**gamma / (tau * p**gamma + (1 - p) ** gamma),
    "prelec-2": lambda p, gamma, tau: np.exp(-tau * (-np.log(p)) ** gamma),
    "prelec-1": lambda p, gamma, tau: np.exp(-((-np.log(p)) ** gamma)),
}


class TestNonlinear:
    def test_a_linear_function_is_the_mnl(self, travel):
        def utility(params, data):
            return params.gc * data.gc + params["ttme"] * data["ttme"]

        ours = nl.NonlinearLogit.from_formula(
            "choice", travel, utility=utility, start_params={"gc": 0, "ttme": 0}, **TRAVEL
        ).fit()
        logit = nl.MultinomialLogit.from_formula("choice ~ 0 + gc + ttme", travel, **TRAVEL).fit()
        assert_same_fit(ours, logit, rtol=1e-5)
        np.testing.assert_allclose(
            ours.wtp("ttme", cost="gc"), logit.wtp("ttme", cost="gc"), rtol=1e-4
        )

    @pytest.mark.parametrize("form", WEIGHTINGS)
    def test_prospect_theory_on_simulated_data(self, form):
        rng, frame = np.random.default_rng(0), random_frame(0, 3000, "abc")
        frame = frame.assign(
            p=rng.uniform(0.02, 0.98, len(frame)), late=rng.uniform(2, 60, len(frame))
        )
        truth = {
            "time": -0.5,
            "cost": -1.0,
            "alpha": 0.3,
            "gamma": 0.65,
            **({"tau": 0.8} if form in ("goldstein-einhorn", "prelec-2") else {}),
        }

        def utility(params, data):
            weight = WEIGHTINGS[form](data["p"], params["gamma"], params.get("tau"))
            return (
                params["time"]
                * weight
                * data["late"] ** (1 - params["alpha"])
                / (1 - params["alpha"])
                + params["cost"] * data["price"]
            )

        make = maker(
            nl.NonlinearLogit,
            "choice",
            utility=utility,
            start_params={**dict.fromkeys(truth, 1.0), "time": -0.1, "cost": -0.1, "alpha": 0.0},
        )
        results = make(with_simulated(frame, make, truth)).fit()
        assert_recovers(results, truth)
        found = results.params
        expected = (
            -found["time"]
            * WEIGHTINGS[form](frame["p"], found["gamma"], found.get("tau"))
            * frame["late"] ** -found["alpha"]
            / found["cost"]
        )
        np.testing.assert_allclose(
            results.wtp("late", cost="price")["estimate"],
            expected.groupby(frame["alt"]).mean(),
            rtol=1e-6,
        )

    @pytest.mark.parametrize(
        ("utility", "message"),
        [
            (lambda p, d: p["b"] * d["nothing"], "no column 'nothing'"),
            (lambda p, d: p["c"] * d["gc"], "start_params lacks"),
            (lambda p, d: p["b"] * np.log(d["ttme"]), "infinite or undefined"),
            (lambda p, d: p["b"] * d["gc"].sum(), "one number for each"),
        ],
    )
    def test_bad_functions(self, travel, utility, message):
        with pytest.raises(ValueError, match=message):
            nl.NonlinearLogit.from_formula(
                "choice", travel, utility=utility, start_params={"b": 1}, **TRAVEL
            )
