"""Full choice sets have kernels of their own, which must agree with the general ones."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, assert_same_fit, quietly
from numpy.testing import assert_allclose

import nlogit_sm as nl
from nlogit_sm._analysis.effects import logit_margins, margins
from nlogit_sm._fit import search
from nlogit_sm._numerics import newton
from nlogit_sm._parts import logit_errors
from nlogit_sm.exceptions import IdentificationError

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"case": np.arange(200).repeat(5), "alt": list("abcde") * 200})
FRAME[["x", "z", "shift"]] = RNG.normal(size=(1000, 3))
FRAME[["age", "w", "size"]] = RNG.uniform(0.5, 2, (200, 3)).repeat(5, axis=0)
FRAME["draw"], FRAME["count"] = FRAME["x"] + RNG.gumbel(size=1000), RNG.integers(1, 4, 1000)
FRAME["choice"] = FRAME["draw"] == FRAME.groupby("case")["draw"].transform("max")
FRAME["copies"] = 1 + FRAME["case"] % 3
PEOPLE = FRAME[FRAME["choice"]]
NESTS = {"p": ["e", "a"], "q": ["b", "d"]}


def long(formula, **options):
    cls = nl.NestedLogit if "nests" in options else nl.MultinomialLogit
    return lambda: cls.from_formula(formula, FRAME, **KEYS, **options)


MODELS = {
    "logit": long("choice ~ x + z | age", weights="w", offset="shift"),
    "no traits": long("choice ~ 0 + x + I(z + 1e4)", nests=NESTS),
    "nested": long("choice ~ x + z | age", nests=NESTS, base="c", weights="w", offset="shift"),
    "shared": long("count ~ x | age", nests=NESTS, shared_lambda=True, outcome="counts"),
    "people": lambda: nl.MultinomialLogit.from_formula("alt ~ age * size", PEOPLE, weights="w"),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_its_derivatives(name, monkeypatch):
    model = MODELS[name]()
    point = np.random.default_rng(1).uniform(0.3, 0.9, model.nparams)
    found = [method(point) for method in (model.loglike, model.score, model.hessian)]
    monkeypatch.setattr(logit_errors, "table_columns", lambda *_: None)
    general = MODELS[name]()
    for value, method in zip(found, (general.loglike, general.score, general.hessian), strict=True):
        assert_allclose(value, method(point), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "model",
    [MODELS["people"], long("choice ~ x + x:age | age + np.log(size)", freq_weights="copies")],
)
def test_margins_of_traits(model, monkeypatch):
    results, options = model().fit(), {"variables": ["age", "size"], "at": {"age": 1.5}}
    with monkeypatch.context() as patch:
        patch.delattr(margins, "Responses")  # so that only the closed form can answer
        patch.setattr(logit_margins, "_BLOCK_CELLS", 1_500)
        found = results.get_margeff(**options).summary_frame()
    monkeypatch.setattr(margins, "has_closed_form", lambda *_: False)
    assert_allclose(found, results.get_margeff(**options).summary_frame(), rtol=1e-9)


def test_a_search_with_few_hessians(monkeypatch):
    expected = quietly(MODELS["nested"]().fit)
    for module in (search, newton):
        monkeypatch.setattr(module, "MANY_PARAMETERS", 2)
    found = quietly(MODELS["nested"]().fit)
    assert_same_fit(found, expected)
    model = nl.NestedLogit.from_formula("choice ~ x + draw", FRAME, **KEYS, nests=NESTS)
    with pytest.raises(IdentificationError, match="'draw'"):
        quietly(model.fit)
