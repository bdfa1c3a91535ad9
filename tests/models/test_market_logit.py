"""The regression on inverted shares, against dummies and plain matrix algebra."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import quietly
from market_helpers import IV, KEYS, make_markets, market_logit
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning, ValueWarning

import nlogit_sm as nl
import nlogit_sm.formula.api
from nlogit_sm._numerics import fixed_effects
from nlogit_sm.exceptions import DataError, IdentificationError, SpecificationError

FRAME = make_markets()
EXCLUDED = IV["instruments"].split(" + ")
NAMES = ["x", "price", "lambda:group", "lambda:kind"]


def matrices(frame, absorb=()):
    dummies = [pd.get_dummies(frame[name]).to_numpy(float) for name in absorb]
    left, sizes, _ = np.linalg.svd(np.column_stack([np.ones(len(frame)), *dummies]), False)
    effects = left[:, sizes > 1e-8]
    x = np.column_stack(
        [frame["x"], frame["price"], -frame["in_group"], -frame["in_kind"], effects]
    )
    z = np.column_stack([frame[EXCLUDED], frame["x"], effects])
    return frame.eval("y - in_group - in_kind").to_numpy(), x, z


def gmm(y, x, z, weights, cluster):
    influence = np.linalg.solve(x.T @ z @ weights @ z.T @ x, x.T @ z @ weights)
    params = influence @ z.T @ y
    moments = z * (y - x @ params)[:, None]
    totals = pd.DataFrame(moments).groupby(cluster).sum().to_numpy()
    return params, np.sqrt(np.diag(influence @ totals.T @ totals @ influence.T)), moments


@pytest.mark.parametrize(
    "absorb", [[], ["product"], ["product", "market"], ["product", "year", "kind", "firm"]]
)
@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "nonrobust", "cluster"])
def test_two_stage_least_squares(absorb, cov_type):
    y, x, z = matrices(FRAME, absorb)
    (n, k), cluster = x.shape, FRAME["market"].to_numpy() if cov_type == "cluster" else FRAME.index
    params, errors, _ = gmm(y, x, z, np.linalg.inv(z.T @ z), cluster)
    residuals = y - x @ params
    if cov_type == "nonrobust":
        fitted = z @ np.linalg.lstsq(z, x, rcond=None)[0]
        errors = np.sqrt(np.diag(np.linalg.inv(fitted.T @ fitted)) * (residuals @ residuals) / n)
    counted = matrices(FRAME, [name for name in absorb if name not in ("market", "year")])[1]
    counted = k if "year" in absorb else counted.shape[1]
    factor = {"HC0": 1, "cluster": 60 / 59 * (n - 1) / (n - counted)}.get(cov_type, n / (n - k))
    options = {"cov_kwds": {"groups": "market"}} if cov_type == "cluster" else {}
    shuffled = FRAME.sample(frac=1, random_state=0)
    results = quietly(market_logit(shuffled, absorb=absorb).fit, cov_type=cov_type, **options)
    assert_allclose(results.params[NAMES], params[:4], rtol=1e-9)
    assert_allclose(results.bse[NAMES], errors[:4] * factor**0.5, rtol=1e-8)
    assert_allclose(results.resid.sort_index(), residuals, atol=1e-9)
    assert results.df_resid == n - k
    total = sm.OLS(FRAME["y"], x[:, 4:]).fit().ssr
    assert results.rsquared == pytest.approx(1 - residuals @ residuals / total)


def test_effects_by_conjugate_gradients(monkeypatch):
    direct = quietly(market_logit(FRAME, absorb=["product", "market", "kind"]).fit, cov_type="HC1")
    monkeypatch.setattr(fixed_effects, "_MOST_SOLVED", 1)
    found = quietly(market_logit(FRAME, absorb=["product", "market", "kind"]).fit, cov_type="HC1")
    assert_allclose([found.params, found.bse], [direct.params, direct.bse], rtol=1e-9)


def test_an_effect_of_pairs():
    joined = FRAME.assign(pair=FRAME["firm"] + FRAME["year"].astype(str))
    one, other = (market_logit(joined, absorb=each).fit() for each in ("pair", [["firm", "year"]]))
    assert_allclose(one.params, other.params)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("groups", [None, "market"])
def test_gmm_and_its_j(centred, groups):
    y, x, z = matrices(FRAME)
    cluster = FRAME.index if groups is None else FRAME[groups].to_numpy()
    moments = gmm(y, x, z, np.linalg.inv(z.T @ z), cluster)[2]
    totals = pd.DataFrame(moments - centred * moments.mean(0)).groupby(cluster).sum().to_numpy()
    weights = np.linalg.inv(totals.T @ totals)
    params, errors, moments = gmm(y, x, z, weights, cluster)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    results = market_logit(FRAME).fit("gmm", center_moments=centred, **(options if groups else {}))
    assert_allclose([results.params[NAMES], results.bse[NAMES]], [params[:4], errors[:4]], 1e-8)
    test = results.overid_test()
    assert (test.statistic, test.df) == (
        pytest.approx(moments.sum(0) @ weights @ moments.sum(0)),
        2,
    )


def test_sargan_and_the_first_stage():
    y, x, z = matrices(FRAME)
    residuals = y - x @ gmm(y, x, z, np.linalg.inv(z.T @ z), FRAME.index)[0]
    test = market_logit(FRAME).fit(cov_type="nonrobust").overid_test()
    assert test.statistic == pytest.approx(len(y) * sm.OLS(residuals, z).fit().rsquared)
    table, rows = market_logit(FRAME).fit(cov_type="HC1").first_stage(), np.eye(5, z.shape[1])
    for j, name in enumerate(NAMES[1:], 1):
        others = np.delete(x, j, axis=1)
        left = x[:, j] - others @ gmm(x[:, j], others, z, np.linalg.inv(z.T @ z), FRAME.index)[0]
        expected = [
            sm.OLS(x[:, j], z).fit().f_test(rows).fvalue,
            sm.OLS(x[:, j], z).fit(cov_type="HC1").f_test(rows).fvalue,
            sm.OLS(left, z).fit().f_test(rows).fvalue * 5 / 3,
        ]
        assert_allclose(table.loc[name], expected, rtol=1e-7)


@pytest.mark.parametrize("terms", ["price + x", "0 + price + C(firm)", "price * firm + I(x**2)"])
def test_without_instruments_it_is_ols(terms):
    results = nl.formula.api.market_logit(f"share ~ {terms}", FRAME, **KEYS).fit(cov_type="HC1")
    ols = sm.OLS.from_formula(f"y ~ {terms}", FRAME).fit(cov_type="HC1")
    names = ols.params.index
    assert_allclose([results.params[names], results.bse[names]], [ols.params, ols.bse], rtol=1e-9)
    assert results.rsquared == pytest.approx(ols.rsquared)


def test_a_lambda_for_each_nest():
    frame = FRAME.assign(
        g=1.0 * (FRAME["group"] == "g"), w=np.log(FRAME.eval("exp(in_group + in_kind)"))
    )
    ols = sm.OLS.from_formula("y ~ price + I(w * g) + I(w * (1 - g))", frame).fit()
    model = nl.MarketLogit.from_formula(
        "share ~ price", frame, **KEYS, nests="group", shared_lambda=False
    )
    assert_allclose(1 - quietly(model.fit).params[["lambda:g", "lambda:h"]], ols.params.iloc[2:])


def test_constraints():
    results = market_logit(FRAME).fit_constrained("lambda:group = lambda:kind, x = 0.4")
    y, x, z = matrices(FRAME)
    joined = np.column_stack([x[:, 1], x[:, 2] + x[:, 3], x[:, 4]])
    params, errors, _ = gmm(y - 0.4 * x[:, 0], joined, z, np.linalg.inv(z.T @ z), FRAME.index)
    assert_allclose(results.params[NAMES], [0.4, *params[[0, 1, 1]]], rtol=1e-9)
    assert_allclose(results.bse[NAMES], [0, *errors[[0, 1, 1]]], rtol=1e-7)
    assert results.overid_test().df == 4


def test_built_instruments():
    frame = FRAME.sample(frac=1, random_state=1)
    pairs = frame.reset_index().merge(frame, on="market", suffixes=("", "_"))
    pairs = pairs[pairs["product"] != pairs["product_"]].eval("gap = x - x_")
    is_own, is_near = pairs["firm"] == pairs["firm_"], pairs["gap"].abs() < pairs["gap"].std(ddof=0)
    sums = {
        "others(x, firm)": pairs["x_"] * is_own,
        "rivals(1, firm, group)": ~is_own & (pairs["group"] == pairs["group_"]),
        "rivals(x, firm, distance='quadratic')": pairs["gap"] ** 2 * ~is_own,
        "others(x, distance='local')": is_near,
    }
    for term, values in sums.items():
        stored = frame.assign(z=values.groupby(pairs["index"]).sum())
        one, other = (
            quietly(market_logit(stored, nests=None, instruments=z).fit) for z in (term, "z")
        )
        assert_allclose(one.params, other.params, rtol=1e-8)


def test_quantities_and_a_missing_instrument():
    by_share = market_logit(FRAME).fit()
    assert_allclose(
        market_logit(FRAME, "quantity ~ price + x", size="size").fit().params, by_share.params
    )
    assert_allclose(
        market_logit(FRAME, "I(50 * share) ~ price + x", size=50).fit().params, by_share.params
    )
    with pytest.warns(ValueWarning, match="left out of the regression"):
        results = market_logit(FRAME.assign(w=FRAME["w"].mask(FRAME.index % 7 == 0))).fit()
    kept = FRAME[FRAME.index % 7 != 0]
    y, x, z = matrices(kept)
    assert_allclose(results.params[NAMES], gmm(y, x, z, np.linalg.inv(z.T @ z), kept.index)[0][:4])
    assert results.nobs == len(kept)
    assert_allclose(results.predict(), FRAME["share"])
    with pytest.warns(ValueWarning, match="Dropped 1 market"):
        results = market_logit(FRAME.assign(x=FRAME["x"].mask(FRAME.index == 0))).fit()
    assert_allclose(results.params, market_logit(FRAME[FRAME["market"] > 0]).fit().params)


FIRST = FRAME.index == 0


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME.assign(share=FRAME["share"] * ~FIRST), {}, "zero 'share'.*'market' = 0.*no log"),
        (FRAME.assign(share=FRAME["share"] - FIRST), {}, "negative or infinite"),
        (FRAME.assign(share=FRAME["share"].mask(FIRST, 0.99)), {}, "sum to 1 or more.*= 0.*size="),
        (FRAME.assign(share=100 * FRAME["share"]), {}, "percentages"),
        (FRAME.assign(share=FRAME["quantity"]), {}, "like quantities"),
        (pd.concat([FRAME, FRAME.head(1)]), {}, "a product twice"),
        (FRAME.replace({"product": {"p1": "outside"}}), {}, "has no row"),
        (FRAME.assign(kind=FRAME["kind"].mask(FIRST)), {}, "nest 'kind' is missing"),
        (FRAME, {"size": "price"}, "not one positive number"),
        (FRAME, {"instruments": "w + x"}, "Too few instruments.*others.1, group"),
        (FRAME.assign(x=FRAME["year"]), {"absorb": "market"}, "absorb 'x'"),
        (FRAME.assign(x=2 * FRAME["price"]), {}, "is a combination of"),
        (FRAME, {"instruments": None}, "needs instruments="),
        (FRAME, {"endogenous": "prices"}, "Did you mean 'price'"),
        (FRAME, {"nests": {"g": ["p1"]}}, "takes columns"),
        (FRAME, {"nests": ["firm", "product"]}, "No nest of 'product'"),
        (FRAME, {"random": {"x": "normal"}}, "pyblp"),
        (FRAME, {"case": None}, "needs case="),
    ],
)
def test_bad_input(frame, options, message):
    with pytest.raises((DataError, SpecificationError, IdentificationError), match=message):
        market_logit(frame, **options).fit()


def test_warnings():
    noise = FRAME.assign(w=np.random.default_rng(0).normal(size=len(FRAME)))
    with pytest.warns(EstimationWarning, match="weak for 'price'"):
        market_logit(noise, nests=None, instruments="w").fit()
    with pytest.warns(EstimationWarning, match="above its parent's"):
        market_logit(FRAME).fit_constrained("lambda:group = 0.3, lambda:kind = 0.5")
    with pytest.warns(ValueWarning, match="slip for 'g'"):
        market_logit(FRAME.assign(group=FRAME["group"].mask(FIRST, "g.")))
    with pytest.warns(SpecificationWarning, match="'x' is left out"):
        market_logit(FRAME, instruments=[*EXCLUDED, "x"]).fit()


def test_statsmodels_surface():
    results = market_logit(FRAME).fit(cov_type="cluster", cov_kwds={"groups": "product"})
    assert results.use_t and results.df_resid_inference == 11
    sigma = 1 - results.params["lambda:kind"]
    assert f"{sigma:.5f}" in str(results.summary()) and "2SLS" in repr(results)
    assert results.t_test("x = 0").tvalue == pytest.approx(results.tvalues["x"])
    assert f"{results.params['price']:.4f}" in str(summary_col([results]))
    assert nl.compare([results]).table.loc["Markets", "(1)"] == "60"
    assert not hasattr(results, "aic")
    calls = (
        lambda: results.lr_test(),
        lambda: results.bootstrap(),
        results.simulate,
        lambda: results.llf,
    )
    for call in (
        *calls,
        lambda: results.model.loglike(results.params),
        lambda: results.conf_int(method="profile"),
        lambda: nl.vuong_test(results, results),
    ):
        with pytest.raises(SpecificationError, match="no likelihood"):
            call()


def test_saving_and_given_parameters():
    results = market_logit(
        FRAME, absorb="firm", instruments="w + n_kind + others(x, group) + n_group"
    ).fit()
    expected = results.merger({"A": "B"}, case=3).markets
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(results)).merger({"A": "B"}, case=3).markets, expected
    )
    alone = market_logit(FRAME[FRAME["market"] == 3], absorb="firm")
    given = alone.with_params(results.params, results.cov_params())
    assert_allclose(
        given.merger({"A": "B"}).markets.astype(float), expected.astype(float), rtol=1e-5
    )
    assert "given" in repr(given) and "Markets" in str(given.summary())
    results.save(file := io.BytesIO(), remove_data=True)
    light = nl.load(io.BytesIO(file.getvalue()))
    assert str(light.summary()) == str(results.summary())
    with pytest.raises(DataError, match="removed with the data"):
        light.predict(FRAME)
