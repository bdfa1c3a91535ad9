"""One timing on market shares: markets.py PACKAGE TASK MARKETS PRODUCTS prints a line of JSON.

Each market has a quarter of all products, 5 nests and 10 firms. The fit is 2SLS with product and
market effects and HC0 errors. Pricing is at its estimates, and firm 1 joins 0.
"""

import importlib.metadata
import json
import statistics
import sys
import time

import numpy as np
import pandas as pd
from timing import peak_megabytes

TERMS, INSTRUMENTS = ["x1", "x2", "x3"], ["z1", "z2", "z3", "z4"]


def workload(n_markets, size, lam=0.6):
    rng = np.random.default_rng(0)
    market = np.arange(n_markets).repeat(size)
    product = 4 * np.tile(np.arange(size), n_markets) + rng.integers(4, size=len(market))
    x1, x2, x3, z1, z2, quality = rng.standard_normal((6, len(market)))
    effects = rng.normal(0, 0.5, 4 * size)[product] + rng.normal(0, 0.3, n_markets)[market]
    price = 4 + 0.2 * (x1 + z2 + quality) + 0.3 * (z1 + effects) + rng.normal(0, 0.1, len(market))
    utility = 0.5 - price + 0.6 * x1 - 0.4 * x2 + 0.2 * x3 + effects + 0.4 * quality
    nest, weight = 5 * market + product % 5, np.exp(utility / lam)
    odds = weight * np.bincount(nest, weight)[nest] ** (lam - 1)
    columns = {"market": market, "product": product, "nest": product % 5}
    columns.update(firm=10 * product // (4 * size), price=price, x1=x1, x2=x2, x3=x3, z1=z1, z2=z2)
    columns.update(z3=np.bincount(nest)[nest] - 1.0, z4=np.bincount(nest, x1)[nest] - x1)
    return pd.DataFrame({**columns, "share": odds / (1 + np.bincount(market, odds)[market])})


def nlogit_sm(frame, task):
    import nlogit_sm as nl

    def fit():
        return nl.MarketLogit.from_formula(
            "share ~ price + x1 + x2 + x3",
            frame,
            case="market",
            alt="product",
            nests="nest",
            absorb=["product", "market"],
            endogenous="price",
            instruments=INSTRUMENTS,
        ).fit()

    if task == "fit":
        return lambda: fit().bse["price"]
    results, errors = fit(), task.endswith("errors")
    if task.startswith("markups"):
        return lambda: results.markups(errors=errors)["marginal_cost"].mean()
    return lambda: results.merger({1: 0}, errors=errors).products["new_price"].mean()


def with_logs(frame):
    outside = 1 - frame.groupby("market")["share"].transform("sum")
    nest = frame.groupby(["market", "nest"])["share"].transform("sum")
    return frame.assign(y=np.log(frame["share"] / outside), within=np.log(frame["share"] / nest))


def linearmodels(frame, task):
    import pyhdfe
    from linearmodels.iv import IV2SLS

    def fit():
        names, ids = ["y", "price", "within", *TERMS, *INSTRUMENTS], frame[["product", "market"]]
        effects = pyhdfe.create(ids.to_numpy(), drop_singletons=False, compute_degrees=False)
        swept = pd.DataFrame(effects.residualize(with_logs(frame)[names].to_numpy()), columns=names)
        model = IV2SLS(swept["y"], swept[TERMS], swept[["price", "within"]], swept[INSTRUMENTS])
        return model.fit(cov_type="robust").std_errors["price"]

    return fit


def pyblp(frame, task):
    import pyblp

    pyblp.options.verbose = False
    names = {"market": "market_ids", "product": "product_ids", "firm": "firm_ids"}
    names.update(share="shares", price="prices")
    names.update({name: f"demand_instruments{i}" for i, name in enumerate(INSTRUMENTS)})
    once = {"method": "1s", "check_optimality": "gradient"}

    def fit():
        # Its fastest form has no search over rho. A term that names prices is endogenous.
        terms = "0 + prices + x1 + x2 + x3 + I(within + 1e-300 * prices)"
        formula = pyblp.Formulation(terms, absorb="C(product_ids) + C(market_ids)")
        return pyblp.Problem(formula, with_logs(frame).rename(columns=names)).solve(**once)

    if task == "fit":
        return lambda: fit().beta_se[0, 0]
    beta, products = fit().beta[:, 0], frame.rename(columns={**names, "nest": "nesting_ids"})
    results = pyblp.Problem(pyblp.Formulation("0 + prices"), products).solve(
        beta=beta[0], rho=beta[-1], optimization=pyblp.Optimization("return"), **once
    )
    if task == "markups":
        return lambda: results.compute_costs().mean()
    costs, owners = results.compute_costs(), frame["firm"].replace(1, 0).to_numpy()
    return lambda: results.compute_prices(firm_ids=owners, costs=costs).mean()


def main(package, task, n_markets, size):
    work, seconds = globals()[package](workload(int(n_markets), int(size)), task), []
    while len(seconds) < 5 and sum(seconds) < 10:
        start = time.perf_counter()
        figure = work()
        seconds.append(time.perf_counter() - start)
        if len(seconds) == 1:
            megabytes = peak_megabytes()
    found = {"seconds": statistics.median(seconds), "megabytes": megabytes, "figure": figure}
    print(json.dumps({**found, "version": importlib.metadata.version(package)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
