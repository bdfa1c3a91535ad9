"""Markets with two levels of nests, and their shares and prices by brute force."""

import numpy as np
import pandas as pd
from scipy import optimize

import nlogit_sm as nl

KEYS = {"case": "market", "alt": "product"}
TREE = {"nests": ["group", "kind"]}
IV = {"endogenous": "price", "instruments": "w + n_group + n_kind + x_kind + x_group"}


def shares_of(utility, groups=(), lambdas=()):
    """Of one market. Each level has a label and a lambda for each product."""

    def node(rows, level, lam):
        if level == len(groups):
            values, parts = utility[rows], np.eye(len(utility))[rows]
        else:
            members = [rows[groups[level][rows] == g] for g in np.unique(groups[level][rows])]
            found = [node(own, level + 1, lambdas[level][own[0]]) for own in members]
            values, parts = map(np.array, zip(*found, strict=True))
        weight = np.exp(values / lam)
        return lam * np.log(weight.sum()), weight @ parts / weight.sum()

    value, within = node(np.arange(len(utility)), 0, 1.0)
    return within / (1 + np.exp(-value))


def make_markets(n_markets=60, seed=0, n_products=12):
    rng = np.random.default_rng(seed)
    market, product = np.nonzero(rng.random((n_markets, n_products)) < 0.75)
    x, w, quality, noise = rng.normal(size=(4, len(market)))
    frame = pd.DataFrame({"market": market, "product": [f"p{j}" for j in product], "x": x, "w": w})
    frame["firm"] = np.array(list("ABCD"))[product // 2 % 4]
    frame["group"] = np.array(["g", "h"])[product % 2]
    frame["kind"] = np.array(["k", "l"])[rng.integers(2, size=len(frame))]  # it changes nest
    frame["price"] = 4 + 0.5 * w + 0.1 * quality + 0.1 * noise
    frame["year"], frame["size"] = market % 5, 1000.0 * (1 + market % 3)
    utility = 1.5 - frame["price"] + 0.4 * x + 0.15 * quality
    for _, own in frame.groupby("market"):
        groups = own[TREE["nests"]].to_numpy(str).T
        lambdas = np.outer([0.75, 0.5], np.ones(len(own)))
        frame.loc[own.index, "share"] = shares_of(utility[own.index].to_numpy(), groups, lambdas)
    for name, by in (("group", ["market", "group"]), ("kind", ["market", "group", "kind"])):
        frame[f"n_{name}"] = frame.groupby(by)["x"].transform("size") - 1.0
        frame[f"x_{name}"] = frame.groupby(by)["x"].transform("sum") - x
    total = frame.groupby("market")["share"].transform("sum")
    group = frame.groupby(["market", "group"])["share"].transform("sum")
    kind = frame.groupby(["market", "group", "kind"])["share"].transform("sum")
    return frame.assign(
        y=np.log(frame["share"] / (1 - total)),
        in_group=np.log(kind / group),
        in_kind=np.log(frame["share"] / kind),
        quantity=frame["share"] * frame["size"],
    )


def market_logit(frame, formula="share ~ price + x", **options):
    return nl.MarketLogit.from_formula(formula, frame, **{**KEYS, **TREE, **IV, **options})


def linear(params, frame):
    return params["price"] * frame["price"] + params["x"] * frame["x"]


class Market:
    """The observed shares at any parameters, and then those of any changed rows."""

    def __init__(self, frame, params, terms=linear):
        self.params, self.terms = params, terms
        upper, lower = self._lambdas(frame)
        utility = frame["y"] - (1 - upper) * frame["in_group"] - (1 - lower) * frame["in_kind"]
        self.frame = frame.assign(quality=utility - terms(params, frame))

    def _lambdas(self, frame):
        params = self.params
        if "lambda:group" in params:
            return np.outer(params[["lambda:group", "lambda:kind"]], np.ones(len(frame)))
        names = "lambda:" + frame["group"], "lambda:" + frame["group"] + ":" + frame["kind"]
        return [params[list(each)].to_numpy() for each in names]

    def shares(self, frame, price=None):
        frame = frame if price is None else {**frame, "price": pd.Series(price, frame.index)}
        utility = (self.terms(self.params, frame) + frame["quality"]).to_numpy()
        groups = [frame[name].to_numpy(str) for name in TREE["nests"]]
        return shares_of(utility, groups, self._lambdas(pd.DataFrame(frame)))

    def surplus(self, frame, price=None):
        return np.log(1 - self.shares(frame, price).sum()) / self.params["price"]


def slopes(shares, price):
    """A row for the price that moves."""
    steps = 1e-4 * np.eye(len(price))
    return np.array([shares(price + h) - shares(price - h) for h in steps]) / 2e-4


def bertrand_markups(shares, price, firm):
    firm = np.asarray(firm, str)
    return -np.linalg.solve(slopes(shares, price) * (firm[:, None] == firm), shares(price))


def bertrand_prices(shares, cost, firm, start):
    found = optimize.root(lambda p: cost + bertrand_markups(shares, p, firm) - p, start, tol=1e-10)
    assert np.abs(found.fun).max() < 1e-8
    return found.x


def delta_errors(function, params, covariance):
    columns = []
    for name in params.index:
        step = 1e-4 * (params.index == name)
        columns.append(
            (np.ravel(function(params + step)) - np.ravel(function(params - step))) / 2e-4
        )
    jacobian = np.column_stack(columns)
    return np.sqrt(np.diag(jacobian @ np.asarray(covariance) @ jacobian.T))


def make_choices(n_markets=40, people=25, seed=0):
    """Individual choices between A, B, C and none, at prices that follow unobserved quality."""
    rng = np.random.default_rng(seed)
    market, product = np.divmod(np.arange(4 * n_markets), 4)
    x, z, quality = rng.normal(size=(3, len(market))) * (product > 0)
    offers = pd.DataFrame({"market": market, "x": x, "z": z, "quality": quality})
    offers["product"] = np.array(["none", "A", "B", "C"])[product]
    offers["firm"] = np.array([None, "a", "b", "c"])[product]
    offers["price"] = (3 + 0.6 * z + 0.2 * x + 0.4 * quality) * (product > 0)
    frame = offers.merge(pd.DataFrame({"n": range(people)}), how="cross")
    frame["person"] = frame["market"] * people + frame["n"]
    frame = frame.sort_values("person", kind="stable", ignore_index=True)
    is_inside = frame["product"] != "none"
    frame["income"] = rng.normal(size=n_markets * people)[frame["person"]] * is_inside
    utility = 2.5 * is_inside + frame.eval("0.5 * x - price + 0.5 * quality + 0.3 * income")
    draw = utility + rng.gumbel(size=len(frame))
    return frame.assign(choice=draw == draw.groupby(frame["person"]).transform("max"))
