"""Identities that hold for any model with any options, on combinations drawn at random."""

import copy
import pickle
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, logit_choices, quietly, random_frame

import nlogit_sm as nl

NESTS = {"one": ["a", "b"], "two": ["c", "d"]}
OVERLAP = {"one": ["a", "b"], "two": ["b", "c"]}
FUNCTION = {
    "utility": lambda p, d: p.x * np.tanh(d["x"]) + p.price * d["price"] * (1 + p.rich * d["rich"]),
    "start_params": {"x": 0.5, "price": -0.5, "rich": 0},
}
SCALE, MONEY = {"scale_formula": "source"}, {"wtp_space": "price"}
# Each model's fixed options, and those that it may draw.
MODELS = [
    (nl.MultinomialLogit, {}, [SCALE, MONEY]),
    (nl.NestedLogit, {"nests": NESTS}, [SCALE, MONEY, {"shared_lambda": True}]),
    (nl.NestedLogit, {"nests": NESTS, "normalization": "RU1"}, []),
    (nl.SequentialNestedLogit, {"nests": NESTS}, [{"shared_lambda": True}]),
    (nl.CrossNestedLogit, {"nests": OVERLAP, "shared_lambda": True}, [SCALE]),
    (nl.NonlinearLogit, FUNCTION, [SCALE]),
    (nl.HeteroscedasticLogit, {}, []),
    (nl.MultinomialProbit, {"covariance": "heteroscedastic", "scale_alt": "b", "draws": 8}, []),
    (nl.RankOrderedLogit, {}, [SCALE]),
    (nl.LatentClassLogit, {"panel": "person", "common": "price"}, [MONEY]),
    (nl.MixedLogit, {"random": {"x": "normal"}, "panel": "person", "draws": 32}, [MONEY]),
]
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}
CHANGE = {"shift": {"price": {"b": 0.4}}}
ANALYSES = {
    "shares": lambda r, **who: r.get_prediction(average=True, **who).summary_frame(),
    "elasticities": lambda r, **who: r.elasticities("price", "weighted", **who).mean,
    "margins": lambda r, **who: r.get_margeff(variables=["price", "rich"], **who).margeff,
    "diversion": lambda r, **who: r.diversion_ratios("price", **who),
    "scenario": lambda r, **who: r.scenario(**CHANGE, **who).table,
    "wtp": lambda r, **who: r.wtp("x", "price", **who),
    "surplus": lambda r, **who: r.consumer_surplus(cost="price", **CHANGE, **who),
}


class Drawn(NamedTuple):
    model_type: type
    formula: str
    options: dict
    fit_options: dict
    frame: pd.DataFrame

    def fit(self, frame, start=None, **options):
        model = quietly(
            self.model_type.from_formula, self.formula, frame, **{**self.options, **options}
        )
        if self.model_type is nl.CrossNestedLogit:  # a small sample has several peaks
            return quietly(model.fit_constrained, "alpha:b:one = 0.5", start, **self.fit_options)
        return quietly(model.fit, start, **self.fit_options)

    @property
    def is_simulated(self):
        return self.model_type in (nl.MixedLogit, nl.MultinomialProbit)


@cache
def drawn(seed):
    """The first seeds take each model in turn."""
    rng = np.random.default_rng(seed)
    model_type, options, extras = MODELS[seed if seed < len(MODELS) else rng.integers(len(MODELS))]
    options = {**KEYS, **options, "freq_weights": "times"}
    for extra in [*extras, {"offset": "z"}, {"weights": "weight"}]:
        options.update(extra if rng.random() < 0.4 else {})
    frame = random_frame(seed, 160, "abcd", absent=rng.choice([0, 0.2]))
    person = frame["person"]
    frame = frame.assign(
        z=0.2 * frame["z"],
        rich=person % 2,
        source=person // 2 % 2,
        town=person // 2,
        times=1 + person % 3,
        weight=1 + person % 4 / 2,
    )
    utility = np.where(rng.random(40) < 0.5, 2.0, 0.3)[person] * frame["x"] - frame["price"]
    frame["choice"] = logit_choices(frame, utility, seed)
    frame["n"] = frame["choice"] + logit_choices(frame, utility, seed + 100)
    if model_type is nl.RankOrderedLogit:
        noisy = utility + rng.gumbel(size=len(frame))
        frame["choice"] = noisy.groupby(frame["case"]).rank(ascending=False)
    formula = "choice" if "utility" in options else "choice ~ 0 + x + x:rich + price"
    fit_options = dict([{}, {"cov_type": "HC1"}, CLUSTERS][rng.integers(3)])
    if rng.random() < 0.3 and model_type is not nl.LatentClassLogit:
        fit_options["bounds"] = {"x": (None, 0.6)}
    shuffled = frame.sample(frac=1, random_state=seed).astype(
        {"alt": pd.CategoricalDtype([*"abcd"])}
    )
    case = Drawn(model_type, formula, options, fit_options, shuffled)
    return case, case.fit(case.frame)


@pytest.fixture(params=range(len(MODELS) + 5))
def seed(request):
    return request.param


def assert_same_figures(first, second, rtol, **who):
    for name, analysis in ANALYSES.items():
        found, expected = quietly(analysis, first, **who), quietly(analysis, second)
        pd.testing.assert_frame_equal(found, expected, rtol=rtol, atol=rtol / 100, obj=name)


def assert_same_fits(first, second, rtol):
    for name in ("llf", "llnull", "bic", "hit_rate", "params", "bse"):
        found, expected = getattr(first, name), getattr(second, name)
        np.testing.assert_allclose(found, expected, rtol=rtol, atol=rtol / 100, err_msg=name)


def test_frequencies_equal_repeated_rows(seed):
    case, results = drawn(seed)
    frame = case.frame.loc[case.frame.index.repeat(case.frame["times"])]
    copy_number = frame.groupby(level=0).cumcount()
    frame = frame.assign(**{key: 3 * frame[key] + copy_number for key in ("case", "person")})
    repeated = case.fit(frame.reset_index(drop=True), results.params, freq_weights=None)
    if case.is_simulated:  # each copy has draws of its own
        assert ((repeated.params - results.params).abs() <= 0.3 * results.bse.fillna(1)).all()
        np.testing.assert_allclose(repeated.bse, results.bse, rtol=0.15)
        return
    assert_same_fits(results, repeated, 1e-4)
    assert_same_figures(results, repeated, 1e-4)


def test_counts_equal_their_choices(seed):
    case, _ = drawn(seed)
    if "panel" in case.options or case.is_simulated or case.model_type is nl.RankOrderedLogit:
        case = case._replace(model_type=nl.MultinomialLogit, options={**KEYS, "offset": "z"})
    if "cov_kwds" not in case.fit_options:  # robust errors take a whole case as one draw
        options = {key: value for key, value in case.options.items() if key != "weights"}
        case = case._replace(options=options, fit_options={**case.fit_options, "cov_type": None})
    frame = case.frame
    counted = case.fit(frame.assign(choice=frame["n"]), outcome="counts")
    first = frame["n"].gt(0) & frame["n"].groupby(frame["case"]).cumsum().eq(frame["n"])
    second = frame.assign(case=frame["case"] + 1000, choice=frame["n"] - first)
    frame = frame.assign(choice=1 * first)
    single = case.fit(pd.concat([frame, second], ignore_index=True), counted.params)
    assert_same_fits(counted, single, 1e-4)
    assert_same_figures(counted, single, 1e-4)


def test_an_unchanged_population_changes_nothing(seed):
    case, results = drawn(seed)
    assert_same_figures(results, results, 1e-9, population=case.frame.drop(columns="choice"))
    assert (results.scenario(case.frame).table["change"].abs() < 1e-12).all()


def test_segments_add_up_to_the_whole(seed):
    case, results = drawn(seed)
    by = ["rich", "source"]
    parts, whole = (results.scenario(**CHANGE, by=each).table for each in (by, None))
    counts = ["base_count", "scenario_count", "change_count"]
    np.testing.assert_allclose(parts[counts].groupby(level=-1, sort=False).sum(), whole[counts])
    sizes = parts["base_count"].groupby(level=by).sum()
    gains, gain = (quietly(ANALYSES["surplus"], results, by=each) for each in (by, None))
    assert gains.xs("total", level=-1)["estimate"].sum() == pytest.approx(gain["estimate"]["total"])
    effects, effect = (results.get_margeff(cases="all", by=each).margeff for each in (by, None))
    mean = sum(effects.loc[key] * size for key, size in sizes.items()) / sizes.sum()
    np.testing.assert_allclose(mean, effect, atol=1e-10)
    np.testing.assert_allclose(effect.sum(axis=1), 0, atol=0.01 if case.is_simulated else 1e-7)


def test_a_saved_result_gives_the_same(seed):
    case, results = drawn(seed)
    assert_same_figures(pickle.loads(pickle.dumps(results)), results, 1e-9)
    light = copy.copy(results)
    light.remove_data()
    light = pickle.loads(pickle.dumps(light))
    assert_same_fits(light, results, 1e-12)
    assert_same_figures(light, results, 1e-9, population=case.frame)
