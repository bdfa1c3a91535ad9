"""The results interface over combinations of parts."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, assert_derivatives_agree, quietly, random_frame

import nlogit_sm as nl

NESTS = {"nests": {"one": ["a", "b"]}}
RANDOM = {"random": {"x": "normal"}, "panel": "person", "draws": 32}
CLASSES = {"classes": 2, "panel": "person"}
MONEY, SCALE, OFFSET = {"wtp_space": "price"}, {"scale_formula": "source"}, {"offset": "z"}
OVERLAP = {"nests": {"one": ["a", "b"], "two": ["b", "c"]}, "shared_lambda": True}
FUNCTION = {
    "utility": lambda params, data: (
        params["x"] * np.tanh(data["x"]) + params["price"] * data["price"]
    ),
    "start_params": {"x": 0.5, "price": -0.5},
}
COMBINATIONS = {
    "overlap, scale": (nl.CrossNestedLogit, {**OVERLAP, **SCALE}),
    "function, random, scale": (nl.NonlinearLogit, {**FUNCTION, **RANDOM, **SCALE}),
    "mixed, money": (nl.MixedLogit, {**RANDOM, **MONEY, **OFFSET}),
    "nested, money, scale": (nl.NestedLogit, {**NESTS, **MONEY, **SCALE, **OFFSET}),
    "mixed, offset": (nl.MixedLogit, {**RANDOM, **OFFSET}),
    "mixed, nested, money, scale": (nl.MixedLogit, {**RANDOM, **NESTS, **MONEY, **SCALE}),
    "classes, offset": (nl.LatentClassLogit, {**CLASSES, "membership": "age", **OFFSET}),
    "classes, nested, money": (nl.LatentClassLogit, {**CLASSES, **NESTS, **MONEY}),
    "ranks, random, scale": (nl.RankOrderedLogit, {**RANDOM, **SCALE, **OFFSET}),
    "best-worst, random": (nl.BestWorstLogit, {**RANDOM, **OFFSET}),
}


def make(name, frame):
    model_type, options = COMBINATIONS[name]
    formula = "choice" if "utility" in options else "choice ~ 0 + x + price"
    return model_type.from_formula(formula, frame, **KEYS, **options)


@cache
def fitted(name):
    frame = random_frame(5, 600, "abcd")
    frame = frame.assign(source=frame["case"] % 2, age=np.sin(frame["person"]))
    marks = {"ranks": [1, 2, 3, np.nan], "best-": [1, -1, 0, 0]}.get(name[:5], [1, 0, 0, 0])
    model = make(name, frame.assign(choice=np.tile(marks, 600)))
    price = 1.0 if "money" in name else -1.0
    values = {"x": 1.0, "price": price, "lambda": 0.6, "sd": 0.8}
    truth = {n: values.get(n.partition(":")[0], 0.5) for n in model.exog_names}
    truth.update({"x:class2": -1.0} if "classes" in name else {})
    frame["choice"] = model.simulate(truth, seed=1)
    return frame, quietly(make(name, frame).fit), pd.Series(truth)


@pytest.fixture(params=COMBINATIONS)
def name(request):
    return request.param


def test_the_fit(name):
    frame, results, truth = fitted(name)
    assert results.converged
    gain = 2 * (results.llf - results.model.loglike(truth))
    assert 0 < gain < 25  # chi-squared with at most six degrees of freedom
    assert_derivatives_agree(make(name, frame.head(400)), 0.9 * results.params, rtol=1e-5)
    held = quietly(results.model.fit_constrained, {results.params.index[0]: 0.7})
    assert results.lr_test(held).df == 1
    assert quietly(results.bootstrap, 2, seed=0).replicates.shape == (2, len(truth))


def test_effects_and_welfare(name):
    frame, results, _ = fitted(name)
    is_b = frame["alt"] == "b"
    up, down = (
        results.predict(frame.assign(price=frame["price"] + h * is_b)) for h in (1e-5, -1e-5)
    )
    slope = (up - down) / 2e-5
    margins = results.get_margeff().margeff.loc["price", "b"]
    np.testing.assert_allclose(margins, slope.groupby(frame["alt"]).mean(), rtol=1e-5)
    each = slope * frame["price"][is_b].to_numpy().repeat(4) / results.predict()
    mean = results.elasticities("price").mean.loc["b"]
    np.testing.assert_allclose(mean, each.groupby(frame["alt"]).mean(), rtol=1e-5)
    table = results.scenario(remove="a").table
    shares = results.predict(frame[frame["alt"] != "a"]).groupby(frame["alt"]).mean()
    np.testing.assert_allclose(table["scenario"][1:], shares)
    # Roy's identity: a small rise in price costs that rise times the share.
    surplus = results.consumer_surplus(frame.assign(price=frame["price"] + 0.001 * is_b), "price")
    assert surplus.loc["mean", "estimate"] == pytest.approx(-0.001 * table.loc["b", "base"], 2e-3)


def test_saving(name):
    frame, results, _ = fitted(name)
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.model.loglike(loaded.params) == pytest.approx(results.llf, abs=1e-6)
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert loaded.summary().as_text() == results.summary().as_text()
    pd.testing.assert_series_equal(loaded.predict(frame), results.predict())


def test_plots(name):
    pytest.importorskip("matplotlib").use("agg")
    pyplot, results = pytest.importorskip("matplotlib.pyplot"), fitted(name)[1]
    first = results.params.index[0]
    figures = [
        *([nl.plots.tree(results)] if "nested" in name else []),
        nl.plots.heatmap(results.elasticities("price")),
        nl.plots.shares(results, "price", "a"),
        nl.plots.scenario(results.scenario(remove="a")),
        quietly(nl.plots.profile, results, first, results.params[first] * np.array([0.9, 1, 1.1])),
    ]
    assert all(figure.axes[0].has_data() for figure in figures)
    pyplot.close("all")
