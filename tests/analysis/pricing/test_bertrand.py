"""Markups and mergers, against first-order conditions that are solved by brute force."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from market_helpers import (
    KEYS,
    Market,
    bertrand_markups,
    bertrand_prices,
    delta_errors,
    linear,
    make_choices,
    make_markets,
    market_logit,
)
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning, ValueWarning

import nlogit_sm as nl
from nlogit_sm._analysis.pricing import markups
from nlogit_sm.exceptions import DataError, SpecificationError

FRAME = make_markets()
ONE = FRAME[FRAME["market"] == 2]
LABELS, PRICE = ONE["product"].tolist(), ONE["price"].to_numpy()
FORMS = {
    "price + x": linear,
    "np.log(price) + x": lambda b, d: b["np.log(price)"] * np.log(d["price"]) + b["x"] * d["x"],
    "price + price:x": lambda b, d: d["price"] * (b["price"] + b["price:x"] * d["x"]),
}


@pytest.fixture(scope="module")
def results():
    return market_logit(FRAME, "quantity ~ price + x", size="size").fit()


def costs(market):
    return PRICE - bertrand_markups(partial(market.shares, market.frame), PRICE, ONE["firm"])


@pytest.mark.parametrize("terms", FORMS)
def test_markups_and_prices(terms):
    options = {"instruments": "w + w:x + n_group + n_kind + x_kind + x_group"}
    results = quietly(
        market_logit(FRAME.sample(frac=1, random_state=0), f"share ~ {terms}", **options).fit
    )
    market = Market(ONE, results.params, FORMS[terms])
    found, cost = quietly(results.markups).loc[2].loc[LABELS], costs(market)
    assert_allclose(found[["marginal_cost", "lerner"]].T, [cost, 1 - cost / PRICE], rtol=1e-6)
    errors = delta_errors(
        lambda b: costs(Market(ONE, b, FORMS[terms])), results.params, results.cov_params()
    )
    assert_allclose(found["std_err"], errors, rtol=1e-3)
    shares = partial(market.shares, market.frame)
    price = bertrand_prices(shares, cost, ONE["firm"].replace("A", "B"), PRICE)
    after = quietly(results.merger, {"A": "B"}).products.loc[2].loc[LABELS]
    assert_allclose(after[["new_price", "new_share"]].T, [price, shares(price)], rtol=1e-6)


def test_a_merger_with_savings_an_entrant_and_a_withdrawal(results):
    def figures(params):
        market = Market(ONE, params)
        before = market.frame.assign(cost=costs(market), party=ONE["firm"].isin(["A", "B"]))
        new = before.iloc[[-1]].assign(firm="E", cost=2.0, party=False)
        after = pd.concat([before.iloc[1:], new], ignore_index=True).eval("x = x + 0.2")
        cost, shares = (
            (after["cost"] * (1 - 0.1 * after["party"])).to_numpy(),
            partial(market.shares, after),
        )
        price = bertrand_prices(shares, cost, after["firm"].replace("A", "B"), after["price"])
        rise = (price / after["price"] - 1)[after["party"]].mean()
        surplus = market.surplus(after, price) - market.surplus(before)
        profit = shares(price) @ (price - cost) - before.eval("share * (price - cost)").sum()
        return np.append([rise, surplus, profit], price)

    add = {"new": {"like": LABELS[-1], "firm": "E", "cost": 2.0}}
    found = results.merger(
        {"A": "B"}, case=2, cost_scale=0.9, remove=LABELS[0], add=add, shift={"x": 0.2}
    )
    table, totals = found.products.loc[2].loc[[*LABELS[1:], "new"]], found.markets.loc[2]
    names = ["price_rise", "surplus_change", "profit_change"]
    assert_allclose([*totals[names], *table["new_price"]], figures(results.params), rtol=1e-5)
    errors = delta_errors(figures, results.params, results.cov_params())
    assert_allclose(
        [*totals[[f"{n}_se" for n in names]], *table["new_price_se"]], errors, rtol=5e-3
    )
    assert (
        found.products.loc[(2, LABELS[0]), "new_share"]
        == found.products.loc[(2, "new"), "share"]
        == 0
    )
    for name, sales in (
        ("hhi", ONE.groupby("firm")["share"].sum()),
        ("new_hhi", table.groupby("new_firm")["new_share"].sum()),
    ):
        assert totals[name] == pytest.approx(((100 * sales / sales.sum()) ** 2).sum())


def test_the_overall_figures_and_blocks(results, monkeypatch):
    whole = results.merger({"A": "B"}, remove="p11")
    sizes = FRAME.groupby("market")["size"].first()

    def mean(params):
        found = results.model.with_params(params).merger({"A": "B"}, remove="p11").markets
        return np.average(found["surplus_change"], weights=sizes)

    error = delta_errors(mean, results.params, results.cov_params())[0]
    assert_allclose(
        whole.overall.loc["surplus_change"].iloc[:2], [mean(results.params), error], 1e-4
    )
    monkeypatch.setattr(markups, "_BLOCK_ROWS", 100)
    split = results.merger({"A": "B"}, remove="p11")
    pd.testing.assert_frame_equal(split.products, whole.products)
    pd.testing.assert_frame_equal(split.markets, whole.markets)
    assert "Merger simulation" in repr(whole)
    assert results.merger({"A": "B"}, errors=False).overall["std_err"].isna().all()


def test_ways_to_name_the_owners(results):
    expected = results.merger({"A": "C", "B": "C"}, cost_scale=0.9)
    owners = FRAME["firm"].replace({"A": "C", "B": "C"})
    savings = dict.fromkeys("ABC", 0.9)
    for mergers, options in (
        ({"A": "B", "B": "C"}, {}),
        ({"B": "C", "A": "B"}, {"cost_scale": savings}),
        (dict.fromkeys("ABC", "new"), {}),
        (owners, {}),
        (None, {"data": FRAME.assign(firm=owners).iloc[::-1]}),
    ):
        found = results.merger(mergers, **{"cost_scale": 0.9, **options})
        pd.testing.assert_frame_equal(found.markets, expected.markets, rtol=1e-4)
    assert_allclose(results.merger().products["new_price"], results.markups()["price"], rtol=1e-10)
    twin = results.merger(add={"new": LABELS[0]}, case=2).products.loc[2]
    assert twin.loc["new", "new_price"] == pytest.approx(twin.loc[LABELS[0], "new_price"])


def test_a_product_without_a_firm_keeps_its_price():
    results = market_logit(FRAME.assign(firm=FRAME["firm"].mask(FRAME["firm"] == "D"))).fit()
    market, is_set = Market(ONE, results.params), (ONE["firm"] != "D").to_numpy()

    def shares(own):
        price = PRICE.copy()
        price[is_set] = own
        return market.shares(market.frame, price)[is_set]

    price = bertrand_prices(
        shares, costs(market)[is_set], ONE["firm"].replace("A", "B")[is_set], PRICE[is_set]
    )
    with pytest.warns(ValueWarning, match="keeps its price"):
        found = results.merger({"A": "B"}).products.loc[2]
    assert_allclose(found.loc[ONE["product"][is_set], "new_price"], price, rtol=1e-6)


def test_the_simulated_markets_give_back_their_costs():
    frame = nl.datasets.simulated_markets(20)
    model = nl.MarketLogit.from_formula("share ~ price + x", frame, **KEYS, nests="segment")
    truth = model.with_params([1, -1, 1, 0.6])
    cost = truth.markups()["marginal_cost"].loc[
        list(zip(frame["market"], frame["product"], strict=True))
    ]
    assert_allclose(cost, 2 + frame["x"] / 2 + frame["w"] + truth.resid / 2, rtol=1e-8)


@pytest.mark.parametrize("lam", [0.03, 0.5, 1.4])
def test_a_monopoly_of_a_large_share(lam):
    frame = pd.DataFrame({"market": 1, "product": range(4), "nest": [0, 0, 1, 1], "price": 30.0})
    frame = frame.assign(share=[0.5, 0.2, 0.2, 0.08], firm=range(4))
    model = nl.MarketLogit.from_formula("share ~ 0 + price", frame, **KEYS, nests="nest")
    found = quietly(model.with_params, [-1, lam]).merger(dict.fromkeys([1, 2, 3], 0)).products
    assert_allclose(found.eval("new_price - marginal_cost"), 1 / (1 - found["new_share"].sum()))


def test_warnings_and_refusals(results):
    def at(**values):
        return results.model.with_params({**results.params, **values})

    with pytest.warns(EstimationWarning, match="marginal costs are negative"):
        at(price=-0.1).markups()
    with pytest.raises(SpecificationError, match="does not fall"):
        at(price=0.5).merger({"A": "B"})
    for mergers, message in (({"Z": "A"}, "firm 'Z'"), ({"A": "b"}, "firm 'b'")):
        with pytest.raises(SpecificationError, match=message):
            results.merger(mergers)
    with pytest.raises(SpecificationError, match="none merge"):
        results.merger(cost_scale=0.9)
    with pytest.warns(ValueWarning, match="saving of 95%"):
        results.merger({"A": "B"}, cost_scale=0.05, case=2)
    with pytest.warns(ValueWarning, match="only starts their search"):
        results.merger(scale={"price": 1.1}, case=2)


def test_a_market_without_an_equilibrium_is_named():
    frame = make_choices(2, 30).query("product != 'none' or market == 0")
    model = nl.MultinomialLogit.from_formula("~ 0 + price + x", frame, case="person", alt="product")
    named = pytest.warns(ConvergenceWarning, match="1 market, whose figures are NaN: 1")
    with pytest.warns(EstimationWarning, match="costs are negative"), named:
        found = model.with_params([-2, 0.5]).merger({"a": "c", "b": "c"}, market="market")
    assert found.markets["converged"].tolist() == [True, False]
    assert found.products.loc[1, "new_price"].isna().all()
    with pytest.raises(DataError, match="market="):
        model.with_params([-1, 0.5]).markups()


def test_a_large_market_needs_no_square():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"market": 1, "product": range(5000), "share": 1e-4})
    frame = frame.assign(
        price=rng.uniform(3, 4, 5000),
        nest=rng.integers(5, size=5000),
        firm=rng.integers(9, size=5000),
    )
    model = nl.MarketLogit.from_formula("share ~ 0 + price", frame, **KEYS, nests="nest")
    results = model.with_params([-1, 0.6], 1e-3 * np.eye(2))
    tracemalloc.start()
    results.merger({0: 1}), results.elasticities("price").bse, results.scenario(remove=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000**2


CHOICES = make_choices(12, 20).assign(weight=lambda d: 1 + d["person"] % 3)
MODELS = {
    "logit": (nl.MultinomialLogit, "price + price:income", {"weights": "weight"}),
    "nested": (nl.NestedLogit, "I(price**2) + x", {"nests": {"n": ["A", "B"]}}),
    "mixed": (nl.MixedLogit, "I(-price) + x", {"random": {"I(-price)": "lognormal"}, "draws": 64}),
}


@pytest.mark.parametrize("name", MODELS)
def test_individual_choices(name):
    cls, terms, options = MODELS[name]
    model = cls.from_formula(
        f"~ 0 + {terms}", CHOICES.iloc[::-1], case="person", alt="product", **options
    )
    values = {"logit": [-1, 0.1], "nested": [-0.2, 0.5, 0.6], "mixed": [0, 0.5, 0.3]}[name]
    params, covariance = pd.Series(values, model.exog_names), 1e-3 * (np.eye(len(values)) + 0.2)
    own = CHOICES[CHOICES["market"] == 3]
    observed, is_inside = own["price"].to_numpy()[1:4], own["product"] != "none"
    weight = own["weight"] if name == "logit" else 0 * own["weight"] + 1

    def at(price):
        return CHOICES.assign(
            price=CHOICES["product"].map(dict(zip("ABC", price, strict=True))).fillna(0)
        )

    def figures(params):
        def shares(price):
            prob = model.predict(params, at(price))[own.index] * weight
            return (
                prob[is_inside].groupby(own["product"]).sum().to_numpy() / weight[~is_inside].sum()
            )

        markup = bertrand_markups(shares, observed, list("abc"))
        price = bertrand_prices(shares, observed - markup, list("bbc"), observed)
        profit = shares(price) @ (price - observed + markup) - shares(observed) @ markup
        return np.concatenate([markup, price, [profit]])

    results = model.with_params(params, covariance)
    first = quietly(results.markups, market="market").loc[3].loc[list("ABC")]
    merger = quietly(results.merger, {"a": "b"}, market="market")
    after, totals, expected = (
        merger.products.loc[3].loc[list("ABC")],
        merger.markets.loc[3],
        figures(params),
    )
    assert_allclose(
        [*first["markup"], *after["new_price"], totals["profit_change"]], expected, rtol=1e-5
    )
    if name == "logit":
        errors = [*first["std_err"], *after["new_price_se"], totals["profit_change_se"]]
        assert_allclose(errors, delta_errors(figures, params, covariance), rtol=5e-3)
    change = {"price": dict(zip("ABC", expected[3:6], strict=True))}
    gain = quietly(results.consumer_surplus, cost="price", replace=change, by="market")
    assert totals["surplus_change"] == pytest.approx(gain.loc[(3, "mean"), "estimate"], rel=1e-5)


def test_one_market_does_not_say_what_kind_of_variable_the_price_is():
    frame = FRAME.assign(price=FRAME["price"].mask(FRAME["market"] == 2, FRAME.index % 2))
    model = market_logit(frame, "share ~ price + x")
    fresh, used = (model.with_params([1, -1, 0.4, 0.7, 0.5]) for _ in range(2))
    quietly(used.markups, case=2)
    assert_allclose(*(each.get_margeff(variables="price").margeff for each in (used, fresh)))
    ratio = market_logit(FRAME.eval("income = 1 + year"), "share ~ I(price / income)")
    given = ratio.with_params([1, -5, 0.7, 0.5])
    assert_allclose(given.markups(case=3)["markup"], given.markups().loc[3, "markup"])


def test_firms_by_alternative(results):
    owners = dict(zip(FRAME["product"], FRAME["firm"], strict=True))
    pd.testing.assert_frame_equal(results.markups(firm=owners), results.markups())
    with pytest.raises(SpecificationError, match="not an array"):
        results.merger(FRAME["firm"].to_numpy(), data=FRAME.iloc[::-1])
    with pytest.raises(DataError, match="differ only by case"):
        results.markups(firm={**owners, "p0": "a"})
    with pytest.raises(SpecificationError, match="blank"):
        results.merger({"A": None, "B": None})


def test_editing_a_table_leaves_the_fit_as_it_was():
    frame = nl.datasets.travel_mode().astype({"gc": float})
    model = nl.MultinomialLogit.from_formula("choice ~ gc", frame, case="individual", alt="mode")
    results, options = model.fit(), {"price": "gc", "firm": "mode", "market": "individual"}
    table = quietly(results.markups, **options)
    expected = table.copy()
    table.iloc[:, :] = 1.0
    pd.testing.assert_frame_equal(quietly(results.markups, **options), expected)
