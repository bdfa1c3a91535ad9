"""Functions of the parameters, against derivatives worked out on paper."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, TRAVEL, delta_errors, logit_choices, notes_of, quietly, random_frame
from scipy import special, stats
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

import nlogit_sm as nl
from nlogit_sm.exceptions import SpecificationError

FRAME = random_frame(3, 400, "abc")
FRAME["choice"] = logit_choices(FRAME, FRAME["x"] - FRAME["price"] + 0.1 * FRAME["z"])


def logit(formula="choice ~ x + price + z | w", **options):
    return nl.MultinomialLogit.from_formula(formula, FRAME, **KEYS, **options)


@pytest.fixture(scope="module")
def fit():
    return logit().fit(cov_type="cluster", cov_kwds={"groups": FRAME["case"] % 20})


def test_a_ratio_has_its_textbook_error_and_follows_the_t_of_few_clusters(fit):
    (a, b), cov = fit.params[["x", "price"]], fit.cov_params(column=["x", "price"]).to_numpy()
    error = np.sqrt(np.array([1 / b, -a / b**2]) @ cov @ [1 / b, -a / b**2])
    z, reach = a / b / error, stats.t.ppf(0.95, 19) * error
    row = fit.nlcom("x / price", alpha=0.1).loc["x / price"]
    expected = [a / b, error, z, 2 * stats.t.sf(abs(z), 19), a / b - reach, a / b + reach]
    assert row.index.tolist() == ["estimate", "std_err", "z", "pvalue", "lower", "upper"]
    np.testing.assert_allclose(row, expected, rtol=1e-6)
    pd.testing.assert_frame_equal(fit.get_nlfun("x / price"), fit.nlcom("x / price"))


TEXTS = {
    "-60 * x / price + 1": lambda b: -60 * b["x"] / b["price"] + 1,
    "exp(w:b − w:c)": lambda b: np.exp(b["w:b"] - b["w:c"]),
    "2 * x^2 - +z": lambda b: 2 * b["x"] ** 2 - b["z"],
    "np.log(abs(_b[price])) + ln(x)": lambda b: np.log(-b["price"] * b["x"]),
    "sqrt(`x`)*1e-2": lambda b: b["x"] ** 0.5 / 100,
    "normal( Intercept : b ) + invlogit(z)": lambda b: (
        stats.norm.cdf(b["Intercept:b"]) + special.expit(b["z"])
    ),
    "invnormal(x / 4) * logit(x / 4)": lambda b: (
        stats.norm.ppf(b["x"] / 4) * special.logit(b["x"] / 4)
    ),
}


@pytest.mark.parametrize("text", TEXTS)
def test_text_is_the_arithmetic_that_it_reads_as(fit, text):
    function = TEXTS[text]
    error = delta_errors(lambda p: function(pd.Series(p, fit.params.index)), fit)[0]
    table = fit.nlcom({"text": text, "python": function})
    np.testing.assert_allclose(table.iloc[:, :2], [[function(fit.params), error]] * 2, rtol=1e-6)


def test_rows_are_labelled(fit):
    def gap(b):
        return b["x"] - b["z"]

    given = ["x", gap, lambda b: b[["w:b", "w:c"]], lambda b: [b["x"], 2 * b["z"]]]
    assert fit.nlcom(given).index.tolist() == ["x", "gap", "w:b", "w:c", "f[0]", "f[1]"]
    table = fit.nlcom({"both": lambda b: {"one": b["x"], "two": b["z"]}})
    assert table.index.tolist() == ["both[one]", "both[two]"]
    np.testing.assert_allclose(table["std_err"], fit.bse[["x", "z"]])


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.real",
        "`x`.real",
        "exp.__name__",
        "[x for x in (1,)]",
        "(lambda: 1)()",
        "x if z else price",
        "x // 2",
        "x % 2",
        "'x'",
        "1j * x",
        "exp(x, z)",
        "exp(*x)",
        "p0",
        "`x",
        "",
        "9**9**9**9",
        "(" * 500 + "x" + ")" * 500,
        "-" * 5000 + "x",
    ],
    ids=lambda text: text[:20],
)
def test_nothing_but_arithmetic_is_read(fit, text):
    with pytest.raises(SpecificationError):
        fit.nlcom(text)


def test_slips_are_named(fit):
    for given, advice in {
        "x / prise": "Did you mean 'price'",
        "w:bb": "Did you mean 'w:b'",
        "x / price = 1": "a / b - 1",
        "x, z": "a list or a dict",
        "lg(x)": "Did you mean 'log'",
        "log(price)": "no value at the estimates",
        (lambda b: b["prise"]): "Did you mean 'price'",
        (lambda b: b.prise): "Did you mean 'price'",
        (lambda b: b.loc[2]): ".iloc[2]",
        3: "takes arithmetic",
    }.items():
        assert advice in notes_of(lambda given=given: fit.nlcom(given))


def test_a_term_is_told_from_arithmetic():
    fit = logit("choice ~ I(x ** 2) + np.log(price) + price + x").fit()
    assert fit.nlcom("2 * I(x**2)")["estimate"].item() == 2 * fit.params["I(x ** 2)"]
    assert fit.nlcom("`np.log( price )`")["estimate"].item() == fit.params["np.log(price)"]
    assert "in backticks" in notes_of(lambda: fit.nlcom("np.log(price)"))


def test_fieller_holds_the_ratios_that_a_t_test_keeps(fit):
    row = fit.nlcom("1 - 60 * x / price", method="fieller").iloc[0]
    for end in (1 - row[["lower", "upper"]]) / 60:
        assert fit.t_test(f"x = {end} * price").pvalue == pytest.approx(0.05, rel=1e-5)
    for other in ("x", "x / price / price", "exp(x / price)", "x / price + z / x", "1 / (1 / x)"):
        assert "one divisor" in notes_of(lambda text=other: fit.nlcom(text, method="fieller"))
    assert "one divisor" in notes_of(lambda: fit.nlcom(lambda b: b["x"], method="fieller"))


def test_a_weak_divisor_is_remarked_on(fit):
    with pytest.warns(EstimationWarning, match="divisor 'w:b' is only .*'fieller'"):
        fit.nlcom("x / w:b")
    with pytest.warns(EstimationWarning, match="unbounded"):
        assert fit.nlcom("x / w:b", method="fieller")["upper"].item() == np.inf


def test_krinsky_robb_gives_the_lognormal_quantiles():
    fit = logit().fit()
    row = fit.nlcom("exp(8 * x)", method="krinsky-robb", draws=20_000).iloc[0]
    np.testing.assert_allclose(row[["lower", "upper"]], np.exp(8 * fit.conf_int().loc["x"]), 0.04)


def test_what_a_constraint_fixes_has_no_error_and_a_bound_spoils_only_its_own():
    fit = quietly(logit().fit_constrained, "w:b = 3 * w:c", bounds={"z": (0.5, 1)})
    table = quietly(fit.nlcom, ["w:b / w:c", "x * z", "2 * x"])
    np.testing.assert_allclose(table["std_err"], [0, np.nan, 2 * fit.bse["x"]], rtol=1e-7)
    assert table[["z", "pvalue"]].isna().sum(axis=1).tolist() == [2, 2, 0]
    assert table["lower"].isna().tolist() == [False, True, False]


def test_odds_ratios_multiply_the_odds(fit):
    def odds(frame):
        prob = fit.predict(frame).to_numpy().reshape(-1, 3)
        return prob[:, 1] / prob[:, 0]

    table = fit.odds_ratios(alpha=0.1)
    for name, moved in (
        ("w:b", FRAME.assign(w=FRAME["w"] + 1)),
        ("x", FRAME.assign(x=FRAME["x"] + (FRAME["alt"] == "b"))),
    ):
        np.testing.assert_allclose(odds(moved) / odds(FRAME), table.loc[name, "estimate"])
    np.testing.assert_allclose(table["std_err"], delta_errors(np.exp, fit), rtol=1e-6)
    np.testing.assert_allclose(table[["lower", "upper"]], np.exp(fit.conf_int(0.1)))


def given(model_type, params, errors=0.1, formula="~ 0 + x + price", **options):
    model = model_type.from_formula(formula, FRAME, **KEYS, **options)
    return quietly(model.with_params, params, errors**2 * np.eye(len(params)))


SLOPES = {"x": 1.0, "price": -1.0}


def test_odds_ratios_are_refused_where_they_are_none():
    for fit in (
        given(nl.NestedLogit, {**SLOPES, "lambda:n": 0.5}, nests={"n": ["a", "b"]}),
        given(nl.MultinomialProbit, SLOPES, covariance="independent"),
        given(nl.MultinomialLogit, {"x": 1, "price": 1}, wtp_space="price"),
        given(nl.MultinomialLogit, {**SLOPES, "scale:w": 0.1}, scale_formula="w"),
        given(nl.MixedLogit, {"x": 1, "sd:x": 1}, formula="~ 0 + x", random={"x": "normal"}),
    ):
        assert "no odds ratio" in notes_of(fit.odds_ratios)
    mixed = given(nl.MixedLogit, {**SLOPES, "sd:x": 1}, random={"x": "normal"})
    with pytest.warns(EstimationWarning, match="given tastes.*left out"):
        assert mixed.odds_ratios().index.tolist() == ["price"]
    with pytest.warns(EstimationWarning, match="given tastes"):
        assert len(classes().odds_ratios()) == len(classes().params)


DISTRIBUTIONS = {
    "normal": stats.norm,
    "lognormal": lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)),
    "uniform": lambda mean, sd: stats.uniform(mean - 3**0.5 * sd, 12**0.5 * sd),
    "triangular": lambda mean, sd: stats.triang(0.5, mean - 6**0.5 * sd, 24**0.5 * sd),
}


@pytest.mark.parametrize("mean", [-0.4, 0.3, 3.0])
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_random_coefficients_are_scipys_distributions(name, mean):
    def statistics(params):
        found = DISTRIBUTIONS[name](params[0], params[3])
        return np.array([found.mean(), found.std(), *found.ppf([0.1, 0.75]), found.sf(0)])

    params = {"x": mean, "price": -1.0, "sd:price": 0.2, "sd:x": 0.8}
    fit = given(nl.MixedLogit, params, random={"price": "normal", "x": name})
    table = fit.random_coefficients(percentiles=[10, 75])
    assert table.loc["x"].index.tolist() == ["mean", "sd", "10%", "75%", "share_positive"]
    np.testing.assert_allclose(table.loc["x", "estimate"], statistics(fit.params.to_numpy()))
    errors = delta_errors(statistics, fit)
    np.testing.assert_allclose(table.loc["x", "std_err"], errors, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(table.loc["price", "estimate"][:2], [-1, 0.2])
    share, error, lower, upper = table.loc["x", "share_positive"]
    if 0.01 < share < 0.99:
        reach = 1.959964 * error / (share * (1 - share))
        np.testing.assert_allclose(
            special.logit([lower, upper]) - special.logit(share), [-reach, reach]
        )


def test_the_log_of_a_lognormal_is_not_taken_for_its_coefficient():
    fit = given(nl.MixedLogit, {**SLOPES, "sd:x": 1}, random={"x": "lognormal"})
    assert fit.nlcom("exp(x + sd:x^2 / 2)")["estimate"].item() == pytest.approx(np.exp(1.5))
    with pytest.warns(SpecificationWarning, match="mean of the log"):
        fit.nlcom("x / price")


@cache
def classes():
    params = {"x:class1": 2.0, "x:class2": -1.0, "price": -1.0}
    params |= {"membership:Intercept:class2": -1.0, "membership:w:class2": 0.7}
    return given(nl.LatentClassLogit, params, membership="w", common="price")


def test_the_coefficients_of_classes_are_spread_by_the_mean_shares():
    def statistics(params):
        first, second, _, level, slope = params
        share = special.expit(level + slope * FRAME["w"]).mean()
        mean, sd = first + share * (second - first), (first - second) * (share - share**2) ** 0.5
        return np.array([mean, sd, second, first, 1 - share])

    fit = classes()
    table = fit.random_coefficients(percentiles=[10, 80]).loc["x"]
    np.testing.assert_allclose(table["estimate"], statistics(fit.params.to_numpy()))
    np.testing.assert_allclose(table["std_err"], delta_errors(statistics, fit), rtol=1e-6)
    near_the_jump = fit.random_coefficients(percentiles=[30]).loc["x", "30%"]
    np.testing.assert_allclose(near_the_jump[["lower", "upper"]], [-1.196, 2.196], atol=1e-3)


def test_fixed_tastes_have_no_distribution_and_a_logit_no_covariance(fit):
    assert "same coefficients" in notes_of(fit.random_coefficients)
    assert "Only a MultinomialProbit" in notes_of(fit.error_covariance)


def probit(params):
    travel = nl.datasets.travel_mode()
    model = nl.MultinomialProbit.from_formula("~ 0 + gc", travel, **TRAVEL, scale_alt="train")
    names = ["gc", "sd:air", "sd:bus", "corr:air:train", "corr:air:bus", "corr:train:bus"]
    return quietly(model.with_params, dict(zip(names, params, strict=True)), 0.01 * np.eye(6))


def test_a_probits_differences_add_the_bases_variance():
    def cells(params):
        _, air, bus, *pairs = params
        correlation, sd = np.eye(3), np.array([air, 1, bus])
        correlation[np.triu_indices(3, 1)] = correlation[np.tril_indices(3, -1)] = pairs
        covariance = correlation * np.outer(sd, sd) + 1
        return np.append(covariance, covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2)))

    fit = probit([-0.01, 1.5, 0.7, 0.3, -0.2, 0.4])
    found = fit.error_covariance()
    assert found.covariance.index.tolist() == ["air", "train", "bus"]
    np.testing.assert_allclose(np.append(found.covariance, found.correlation), cells(fit.params))
    errors = np.append(found.covariance_se, found.correlation_se)
    np.testing.assert_allclose(errors, delta_errors(cells, fit), rtol=1e-6, atol=1e-9)
    assert str(found).split().count("(fixed)") == 4
    assert "corr:air:bus" in str(fit.summary().tables[-1])


def test_a_summary_shows_the_differences_in_place_of_impossible_correlations():
    fit = probit([-0.01, 1.5, 0.2, 0.3, 0.1, -1.67])
    table = fit.summary2().tables[-1]["Coef."]
    assert "-1.67" not in str(fit.summary())
    assert table["var(air)"] == pytest.approx(1.5**2 + 1)
    assert table["cov(train, bus)"] == pytest.approx(1 - 1.67 * 0.2)
    assert table["corr(train, bus)"] == pytest.approx((1 - 1.67 * 0.2) / (2 * 1.04) ** 0.5)
    assert "error_covariance()" in str(nl.compare([fit]))
