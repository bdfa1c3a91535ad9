"""The usual analyses on market shares, with quality recovered anew at each parameter value."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from market_helpers import IV, Market, delta_errors, make_markets, market_logit, slopes
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import nlogit_sm as nl
from nlogit_sm._analysis.effects import own_effects
from nlogit_sm.exceptions import DataError, SpecificationError

FRAME = make_markets()
ONE = FRAME[FRAME["market"] == 2]
LABELS = ONE["product"].tolist()


@pytest.fixture(scope="module", params=[True, False], ids=["by level", "by nest"])
def results(request):
    instruments = (
        f"w + ({IV['instruments']}):group:kind" if not request.param else IV["instruments"]
    )
    options = {"shared_lambda": request.param, "instruments": instruments, "size": "size"}
    return quietly(lambda: market_logit(FRAME, "quantity ~ price + x", **options).fit())


def check(results, function, value, errors):
    assert_allclose(value, function(results.params), rtol=1e-5, atol=1e-9)
    expected = delta_errors(function, results.params, results.cov_params())
    assert_allclose(np.ravel(errors), expected, rtol=2e-3, atol=1e-7)


def price_slopes(params):
    market = Market(ONE, params)
    return slopes(partial(market.shares, market.frame), ONE["price"].to_numpy())


def test_elasticities(results):
    found = results.elasticities("price", case=2)
    scale = np.outer(ONE["price"], 1 / ONE["share"])
    tables = (table.loc[LABELS, LABELS] for table in (found.mean, found.bse))
    check(results, lambda params: price_slopes(params) * scale, *tables)
    first, parts = ONE.iloc[0], found.decomposition.loc[LABELS[0], LABELS[0]]
    lam = (
        results.params.get("lambda:kind")
        or results.params[f"lambda:{first['group']}:{first['kind']}"]
    )
    within = results.params["price"] * first["price"] * (1 - np.exp(first["in_kind"])) / lam
    assert parts["choice"] == pytest.approx(within)
    assert parts.drop("total").sum() == pytest.approx(parts["total"])
    pd.testing.assert_frame_equal(results.elasticities("price", population=ONE).mean, found.mean)


@pytest.mark.parametrize("variable", ["price", None])
def test_diversion(results, variable):
    def ratios(params):
        market, change = Market(ONE, params), price_slopes(params)
        for j, row in enumerate(ONE.index if variable is None else ()):
            change[j] = np.insert(market.shares(market.frame.drop(row)), j, 0) - ONE["share"]
        table = np.column_stack([change, -change.sum(axis=1)]) / -np.diag(change)[:, None]
        return table * (1 - np.eye(*table.shape))

    tables = (results.diversion_ratios(variable, case=2, errors=each) for each in (False, True))
    check(results, ratios, *(table.loc[LABELS, [*LABELS, "outside"]] for table in tables))


def test_many_products_give_own_effects(results, monkeypatch):
    monkeypatch.setattr(own_effects, "_MOST_PRODUCTS", 5)
    own, table = results.elasticities("price"), results.elasticities("price", case=2)
    assert_allclose([own.mean[2], own.bse[2]], [np.diag(table.mean), np.diag(table.bse)])
    assert "Own elasticities" in repr(own)
    for variable in ("price", None):
        for errors in (False, True):
            call = partial(results.diversion_ratios, variable, errors=errors)
            assert_allclose(call().loc[2, "outside"], call(case=2)["outside"], rtol=1e-7)
    with pytest.raises(SpecificationError, match="case="):
        results.get_margeff()


def test_a_scenario_and_its_surplus(results):
    def changed(market):
        frame = market.frame
        new = frame.iloc[[1]].assign(product="new", x=1.0, group="h", kind="k")
        return pd.concat([frame.iloc[1:], new], ignore_index=True).eval("price = 1.1 * price")

    def shares(params):
        inside = (market := Market(ONE, params)).shares(changed(market))
        return np.append(inside, 1 - inside.sum())

    def gain(params):
        market = Market(ONE, params)
        return market.surplus(changed(market)) - market.surplus(market.frame)

    change = {"scale": {"price": 1.1}, "remove": LABELS[0], "replace": {"x": {"new": 1.0}}}
    change.update(add={"new": {"like": LABELS[1], "nest": ("h", "k")}}, case=2)
    table = results.scenario(**change).table.loc[[*LABELS[1:], "new", "outside"]]
    check(results, shares, table["scenario"], table["change_se"])
    assert_allclose(table["scenario_count"], 3000 * table["scenario"])
    found = results.consumer_surplus(cost="price", **change)
    check(results, gain, found.loc["mean", "estimate"], found.loc["mean", "std_err"])


def test_markets_count_by_size_and_a_frame_moves_a_nest(results):
    moved = FRAME.assign(kind=FRAME["kind"].mask(FRAME["product"] == "p0", "l"))
    gains = []
    for _, own in FRAME.groupby("market"):
        market = Market(own, results.params)
        after = market.frame.assign(kind=moved["kind"])
        gains.append(market.surplus(after) - market.surplus(market.frame))
    total = np.dot(gains, FRAME.groupby("market")["size"].first())
    assert results.consumer_surplus(moved, "price").loc["total", "estimate"] == pytest.approx(total)
    assert results.consumer_surplus(moved, "price", case=2).iloc[0, 0] == pytest.approx(gains[2])
    assert results.wtp("x", "price").iloc[0, 0] == pytest.approx(
        -results.params["x"] / results.params["price"]
    )


def test_refusals(results):
    with pytest.raises(SpecificationError, match="market 99"):
        results.elasticities("price", case=99)
    with pytest.raises(DataError, match="quality is not known"):
        results.predict(ONE.assign(market=99))
    with pytest.raises(SpecificationError, match="no average market"):
        results.elasticities("price", "at_means")


def test_some_cases_of_individual_choices(mnl, travel):
    some = travel[travel["individual"].isin([3, 8])]
    expected = mnl.elasticities("gc", population=some).bse
    pd.testing.assert_frame_equal(mnl.elasticities("gc", case=[3, 8]).bse, expected)


def test_some_cases_of_wide_data(travel):
    wide = travel.pivot(index="individual", columns="mode", values="gc").add_prefix("gc.")
    wide["took"] = travel[travel["choice"] == 1].set_index("individual")["mode"]
    results = nl.MultinomialLogit.from_formula("took ~ gc", wide, varying={"gc": "gc.{alt}"}).fit()
    expected = results.elasticities("gc", population=wide.loc[[5, 9]]).mean
    pd.testing.assert_frame_equal(results.elasticities("gc", case=[5, 9]).mean, expected)


def test_observed_shares_are_of_all_potential_buyers(results):
    table, sales = results.shares(), FRAME.groupby("product")["quantity"].sum()
    assert_allclose(table["observed_count"], sales[table.index])
    assert_allclose(table["observed"], table["predicted"])


def test_a_market_of_several_columns_and_given_transforms():
    model = market_logit(
        FRAME.assign(place=FRAME["market"] // 5),
        "share ~ price + center(x)",
        case=["place", "year"],
    )
    results = model.fit()
    expected = market_logit(FRAME).fit().elasticities("price", case=7).mean
    for case in ((1, 2), [(1, 2)]):
        pd.testing.assert_frame_equal(results.elasticities("price", case=case).mean, expected)
    with pytest.warns(SpecificationWarning, match="centre, scale or knots"):
        model.with_params(results.params)
