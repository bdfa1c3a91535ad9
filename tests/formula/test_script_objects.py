"""Terms and utility functions see the user's own frame, and a copy of the user's script."""

import threading

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, TRAVEL, assert_same_fit, logit_choices, random_frame

import nlogit_sm as nl

MNL = nl.MultinomialLogit.from_formula


def nonlinear(data, utility, **start):
    return nl.NonlinearLogit.from_formula(
        "choice", data, utility=utility, start_params=start or {"b": 0}, **TRAVEL
    )


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize(
    "term",
    [
        "I(gc / df.hinc)",
        "I(gc / df['hinc'].to_numpy())",
        "I(gc / other.hinc)",
        "I(gc / df.groupby('individual')['hinc'].transform('mean'))",
        "per_income(gc)",
        "renumbered(gc, hinc)",
    ],
)
def test_rows_pair_up_in_any_order(travel, term, closed):
    df = travel.assign(open=(travel["choice"] == 1) | (travel.index % 9 > 0) | (not closed))
    other, df = df, df.sample(frac=1, random_state=0)

    def per_income(x):
        return x / other["hinc"]

    def renumbered(x, y):
        return pd.Series(x.to_numpy() / y.to_numpy())

    options = {"available": "open", **TRAVEL}
    expected = MNL("choice ~ ttme + I(gc / hinc)", df, **options).fit()
    found = MNL(f"choice ~ ttme + {term}", df, **options).fit()
    np.testing.assert_allclose(found.params, expected.params)
    np.testing.assert_allclose(*(r.scenario(scale={"gc": 2}).table for r in (found, expected)))


def test_a_number_from_the_frame_is_kept_and_its_column_is_read_afresh(travel):
    results = MNL("choice ~ ttme + I(travel.gc / travel.hinc.mean())", travel, **TRAVEL).fit()
    new = travel.head(8).assign(gc=lambda d: d["gc"][::-1].to_numpy())
    plain = MNL("choice ~ ttme + gc", travel, **TRAVEL).fit()
    np.testing.assert_allclose(results.predict(new), plain.predict(new))


@pytest.mark.parametrize("dtype", ["int32", "int64", "Int64"])
def test_integers_stay_integers(travel, dtype):
    codes = np.array([1001, 6037, 10003, 60010])[travel["individual"] % 4]
    data = travel.assign(county=pd.array(codes, dtype=dtype), state=codes // 1000)
    expected = MNL("choice ~ 0 + gc:C(state)", data, **TRAVEL).fit()
    inline = MNL("choice ~ 0 + gc:C(county.astype(str).str.zfill(5).str[:2])", data, **TRAVEL).fit()
    assert inline.llf == pytest.approx(expected.llf)
    np.testing.assert_allclose(inline.predict(data.astype({"county": float})), expected.predict())

    def utility(p, d):
        state = d["county"].astype(str).str.zfill(5).str[:2]
        return d["gc"] * sum(p[name] * (state == name[1:]) for name in p)

    found = nonlinear(data, utility, s01=0, s06=0, s10=0, s60=0).fit()
    assert found.llf == pytest.approx(expected.llf)


@pytest.mark.parametrize("term", ["I(big ** 4 / 1e26)", "np.log(big ** 4)", "I(big ** -1)"])
def test_integers_do_not_overflow(travel, term):
    data = travel.assign(big=travel["gc"] * 100_000)
    fits = [MNL(f"choice ~ {term}", d, **TRAVEL).fit() for d in (data, data.astype({"big": float}))]
    assert_same_fit(*fits)


def test_polars_time_zones_nested_columns_and_subsets(travel):
    pl = pytest.importorskip("polars")
    start = pd.Timestamp("2024-03-01 05:00", tz="Australia/Sydney")
    data = travel.assign(arrive=start + pd.to_timedelta(travel["invt"], "m"))
    other = pl.from_pandas(data).with_columns(s=pl.struct("gc"), tags=pl.concat_list("gc"))
    formula = "choice ~ gc + I(arrive.dt.hour >= 12)"
    expected = MNL(formula, data, data["hinc"] > 20, **TRAVEL).fit()
    for subset in (other["hinc"] > 20, pl.col("hinc") > 20):
        assert_same_fit(MNL(formula, other, subset, **TRAVEL).fit(), expected)
    late = nonlinear(other, lambda p, d: p["b"] * (d["arrive"].dt.hour >= 12)).fit()
    assert late.llf == pytest.approx(
        MNL("choice ~ 0 + I(arrive.dt.hour >= 12)", data, **TRAVEL).fit().llf
    )


@pytest.mark.parametrize(
    "cost",
    [
        lambda d: d.filter(like="inv").sum(axis=1),
        lambda d: d.copy().eval("invc + invt"),
        lambda d: d.loc[:, "invc":"invt"].to_numpy().sum(axis=1),
        lambda d: d.iloc[:, 4] + d.iloc[:, 5],
        lambda d: np.array([row.invc + row.invt for row in d.itertuples()]),
    ],
)
def test_a_utility_function_reads_its_frame_in_any_way(travel, cost):
    data = travel.assign(unused=np.nan).sample(frac=1, random_state=0)
    found = nonlinear(data, lambda p, d: p["b"] * cost(d)).fit()
    expected = MNL("choice ~ 0 + I(invc + invt)", data, **TRAVEL).fit()
    assert found.llf == pytest.approx(expected.llf)
    np.testing.assert_allclose(*(r.elasticities("invc").mean for r in (found, expected)), rtol=1e-5)
    np.testing.assert_allclose(
        *(
            r.scenario(scale={"invt": {"bus": 2}}, add={"tram": "bus"}).table
            for r in (found, expected)
        ),
        rtol=1e-4,
    )


def test_a_utility_that_reads_other_rows_has_no_elasticity(travel):
    def regret(p, d):
        return p["b"] * (d["gc"] / d.groupby("individual")["gc"].transform("min"))

    results = nonlinear(travel, regret).fit()
    with pytest.raises(ValueError, match="other rows"):
        results.elasticities("gc")


def test_levels_have_no_mean(travel):
    data = travel.assign(size=np.where(travel["psize"] > 1, "party", "single"))
    results = nonlinear(data, lambda p, d: p["b"] * d["gc"] * (1 + (d["size"] == "party"))).fit()
    with pytest.raises(ValueError, match="'size', whose levels have no mean"):
        results.elasticities("gc", "at_means")


def test_a_compared_code_is_averaged_as_a_dummy():
    frame = random_frame(0, 400).assign(zone=lambda d: d["case"] % 3)
    frame["choice"] = logit_choices(frame, -frame["price"] * (1 + (frame["zone"] == 2)))
    frame["far"] = (frame["zone"] == 2) * 1.0
    found, expected = (
        MNL(f"choice ~ price + price:{term}", frame, **KEYS).fit().elasticities("price", "at_means")
        for term in ("I(1.0 * (zone == 2))", "far")
    )
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-6)


def test_later_changes_to_the_script_do_not_reach_the_model(travel):
    power, table, lock = 0.5, {"air": 2.0, "train": 1.0, "bus": 1.0, "car": 1.0}, threading.Lock()

    def curve(x):
        with lock:
            return x**power

    fits = [
        MNL("choice ~ curve(gc) + I(invt * mode.map(table))", travel, **TRAVEL).fit(),
        nonlinear(travel, lambda p, d: p["b"] * curve(d["gc"])).fit(),
    ]
    before = [results.predict() for results in fits]
    power, table["air"] = 1.0, 9.0
    for results, expected in zip(fits, before, strict=True):
        np.testing.assert_allclose(results.predict(travel), expected)
        np.testing.assert_allclose(results.scenario(scale={"gc": 1}).table["change"], 0, atol=1e-12)


def test_a_change_that_cannot_be_kept_out_is_refused(travel):
    class Curve:
        power = 0.5

        def __call__(self, x):
            return x**self.power

    curve = Curve()  # noqa: F841
    results = MNL("choice ~ curve(gc)", travel, **TRAVEL).fit()
    Curve.power = 1.0
    with pytest.raises(ValueError, match=r"curve\(gc\).* no longer gives"):
        results.predict(travel)
