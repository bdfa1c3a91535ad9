import numpy as np
import pandas as pd
import pytest
from helpers import FLY_GROUND, FORMULA, KEYS, TRAVEL, assert_printed, differences, quietly
from scipy import optimize, special

import nlogit_sm as nl


def market(shares, nests=None, lam=1.0):
    """One market whose constants give these shares, with a price coefficient of -1."""
    frame = pd.DataFrame(
        {
            "case": np.repeat([1, 2], len(shares)),
            "alt": list(shares) * 2,
            "choice": list(shares.values()) * 2,
        }
    )
    frame["price"] = np.append(np.ones(len(shares)), np.arange(len(shares)))
    frame["weight"] = np.where(frame["case"] == 1, 1, 1e-12)  # the second only identifies the price
    options = {"outcome": "counts", "weights": "weight", **KEYS}
    if nests is None:
        return quietly(
            nl.MultinomialLogit.from_formula("choice ~ price", frame, **options).fit_constrained,
            "price = -1",
        )
    model = nl.NestedLogit.from_formula(
        "choice ~ price", frame, nests=nests, shared_lambda=True, **options
    )
    return quietly(model.fit_constrained, f"price = -1, lambda = {lam}")


SYSTEMS = dict(
    zip(
        ["gcc", "ecc", "erc", "hpc", "gc", "ec", "er"],
        [0.600, 0.055, 0.002, 0.033, 0.080, 0.010, 0.220],
        strict=True,
    )
)
COOLING = {"cooling": ["gcc", "ecc", "erc", "hpc"], "other": ["gc", "ec", "er"]}


@pytest.mark.parametrize(("lam", "inside", "outside"), [(1.0, ".10", ".10"), (0.7, ".117", ".074")])
def test_the_rebate(lam, inside, outside):
    results = market(SYSTEMS, COOLING, lam)

    def table(price):
        return results.scenario(replace={"price": {"hpc": price}}).table

    found = table(optimize.brentq(lambda price: table(price).loc["hpc", "scenario"] - 0.133, -3, 1))
    loss = -found["change"] / found["base"]
    for label in SYSTEMS.keys() - {"hpc"}:
        assert_printed(loss[label], inside if label in COOLING["cooling"] else outside)


def test_the_red_bus():
    results = market({"alone": 1 / 2, "bus": 1 / 3, "carpool": 1 / 6})
    np.testing.assert_allclose(
        results.scenario(add={"red": "bus"}).table["scenario"], [3 / 8, 1 / 4, 1 / 8, 1 / 4]
    )
    nested = results.scenario(add={"red": {"like": "bus", "lambda": 1e-6}}).table
    np.testing.assert_allclose(nested["scenario"], [1 / 2, 1 / 6, 1 / 6, 1 / 6], rtol=1e-5)
    assert nested.loc["red", "base"] == 0


def test_a_red_bus_with_its_own_lambda_pairs_off_inside_a_nest():
    results = market({"alone": 0.5, "bus": 0.3, "train": 0.2}, {"public": ["bus", "train"]}, 0.5)
    twin = {"like": "bus", "lambda": 1e-5}
    found = results.scenario(add={"red": twin}).table["scenario"]
    np.testing.assert_allclose(found, [0.5, 0.15, 0.2, 0.15], rtol=1e-4)
    # A second lambda makes a second pair, and leaves the first as it is.
    found = results.scenario(add={"red": twin, "green": {**twin, "lambda": 1e-10}}).table
    assert found.loc["red", "scenario"] == pytest.approx(0.15, rel=1e-4)
    with pytest.raises(ValueError, match="already has a lambda"):
        results.scenario(add={"red": {**twin, "nest": "public"}})


def test_diversion_follows_conlons_formulas():
    results, sigma, share = market(SYSTEMS, COOLING, 0.7), 0.3, pd.Series(SYSTEMS)
    group = share[COOLING["cooling"]].sum()
    z, within = sigma + (1 - sigma) * group, share / group
    found = results.diversion_ratios("price").loc["gcc"]
    assert found["hpc"] == pytest.approx(within["hpc"] / (1 / z - within["gcc"]))
    assert found["er"] == pytest.approx(share["er"] * (1 - sigma) / (1 - within["gcc"] * z))
    assert found["gcc"] == 0
    removal = market(SYSTEMS).diversion_ratios().loc["gcc"]
    np.testing.assert_allclose(removal.iloc[1:], share.iloc[1:] / 0.4)


def test_adding_to_a_nest_is_the_larger_model(travel):
    results = nl.NestedLogit.from_formula(FORMULA, travel, nests=FLY_GROUND, **TRAVEL).fit()
    tram = travel[travel["mode"] == "bus"].assign(
        mode="tram", choice=0, invt=lambda d: d["invt"] * 0.9
    )
    data = pd.concat([travel, tram], ignore_index=True)
    larger = nl.NestedLogit.from_formula(
        FORMULA, data, nests={"ground": ["train", "bus", "car", "tram"]}, **TRAVEL
    )
    params = {name: results.params[name.replace("tram", "bus")] for name in larger.exog_names}
    expected = larger.predict(params).groupby(data["mode"], sort=False).mean()
    for found in (
        results.scenario(data, add={"tram": {"like": "bus"}}),
        results.scenario(
            add={"tram": {"like": "bus", "nest": "ground"}}, scale={"invt": {"tram": 0.9}}
        ),
    ):
        np.testing.assert_allclose(found.table["scenario"], expected)
    with pytest.raises(ValueError, match="had one member"):
        results.scenario(add={"jet": "air"})
    assert results.scenario(add={"jet": {"like": "air", "lambda": 1e-8}}).table.loc[
        "car", "change"
    ] == pytest.approx(0, abs=1e-7)


def test_weights_apply_throughout(travel):
    copies = travel.loc[travel.index.repeat(travel["psize"])]
    copies = copies.assign(
        individual=copies["individual"] * 10 + copies.groupby(level=0).cumcount()
    )
    fits = [
        quietly(
            nl.NestedLogit.from_formula(FORMULA, data, nests=FLY_GROUND, **TRAVEL, **options).fit
        )
        for data, options in ((travel, {"freq_weights": "psize"}), (copies, {}))
    ]
    for analysis in (
        lambda r: r.scenario(scale={"invc": 1.2}, remove="bus").table,
        lambda r: r.scenario(r.model.data.frame.drop(columns="psize").assign(hinc=50)).table,
        lambda r: r.diversion_ratios(),
        lambda r: r.diversion_ratios("invc"),
        lambda r: r.elasticities("invc").std,
        lambda r: r.get_margeff(at="mean").margeff_se,
        lambda r: r.consumer_surplus(cost="invc", remove="bus"),
        lambda r: r.hausman_mcfadden(method="robust"),
        lambda r: r.score_test(FLY_GROUND).to_series().to_frame().astype(float),
        lambda r: r.get_prediction(average=True).summary_frame(),
        lambda r: r.pred_table(),
    ):
        pd.testing.assert_frame_equal(*map(analysis, fits), rtol=1e-5, atol=1e-8)


def test_recalibration(ru1):
    target = {"air": 0.14, "train": 0.13, "bus": 0.09, "car": 0.64}
    moved = ru1.recalibrate(target)
    table = moved.scenario(scale={"invc": 1.1}).table
    np.testing.assert_allclose(table["base"], list(target.values()))
    np.testing.assert_allclose(table["base_upper"], table["base"], atol=1e-5)
    assert list(moved.params.index[moved.params != ru1.params]) == [
        "Intercept:air",
        "Intercept:train",
        "Intercept:bus",
    ]
    assert not moved.converged
    with pytest.raises(ValueError, match="sum to 1"):
        ru1.recalibrate([14, 13, 9, 64])


def test_willingness_to_pay(mnl):
    slope = differences(lambda p: -p[5] / p[6], mnl.params, 1e-8)
    found = mnl.wtp("invt", cost="invc")
    assert found.loc["invt", "estimate"] == pytest.approx(-mnl.params["invt"] / mnl.params["invc"])
    assert found.loc["invt", "std_err"] == pytest.approx(
        np.sqrt(slope @ mnl.cov_params() @ slope), rel=1e-5
    )
    draws = np.random.default_rng(1).multivariate_normal(mnl.params, mnl.cov_params(), 100_000)
    drawn = mnl.wtp("invt", cost="invc", method="krinsky-robb", draws=4000)
    np.testing.assert_allclose(
        drawn[["lower", "upper"]].iloc[0],
        np.quantile(-draws[:, 5] / draws[:, 6], [0.025, 0.975]),
        rtol=0.03,
    )
    with pytest.warns(UserWarning, match="Utility rises with 'gc'"):
        mnl.wtp("invt", cost="gc")


def test_consumer_surplus_is_the_change_in_the_log_sum(travel, mnl, ru1):
    faster = travel.assign(invt=travel["invt"] * np.where(travel["mode"] == "train", 0.8, 1))
    before, after = (
        special.logsumexp(mnl.predict(d, "utility").to_numpy().reshape(-1, 4), axis=1)
        for d in (travel, faster)
    )
    gain = (after - before) / -mnl.params["invc"]
    found = mnl.consumer_surplus(faster.sample(frac=1, random_state=0), cost="invc")
    np.testing.assert_allclose(found["estimate"], [gain.mean(), gain.sum()])
    with pytest.raises(ValueError, match="each case with itself"):
        mnl.consumer_surplus(faster.head(400), cost="invc")
    with pytest.warns(UserWarning, match="only an approximation"):
        ru1.consumer_surplus(faster, cost="invc")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": {"psize": 2}}, "Unknown variable of the model 'psize'"),
        ({"scale": {"gc": {"buss": 2}}}, "Did you mean 'bus'"),
        ({"scale": {"gc": "2"}}, "one number"),
        ({"remove": ["air", "train", "bus", "car"]}, "nothing to choose"),
        ({"add": {"bus": "car"}}, "already an alternative"),
        ({"add": {"tram": {"like": "bus", "nest": "pubic"}}}, "Did you mean 'public'"),
        ({"alpha": 95}, "between 0 and 1"),
    ],
)
def test_bad_scenarios(ru1, options, message):
    with pytest.raises(ValueError, match=message):
        ru1.scenario(**options)
