"""Models that a user adds, through ChoiceModel or a subclass."""

import inspect
import pickle
import subprocess
import sys

import numpy as np
import pytest
from helpers import (
    KEYS,
    SMALL,
    TRAVEL,
    assert_same_fit,
    logit_choices,
    random_frame,
    with_simulated,
)
from scipy import special

import nlogit_sm as nl
import nlogit_sm.formula.api as nlf


class FirstTwoNested(nl.ErrorStructure):
    def parameters(self, alternatives):
        return [nl.Parameter("lambda:n", start=0.9, null=1, lower=0.01)]

    def logsum(self, utility, params):
        nest = params["lambda:n"] * special.logsumexp(utility[:, :2] / params["lambda:n"], axis=1)
        return special.logsumexp(np.column_stack([nest, utility[:, 2:]]), axis=1)

    def probabilities(self, utility, params):
        lam, prob = params["lambda:n"], np.exp(utility - self.logsum(utility, params)[:, None])
        inside = special.logsumexp(utility[:, :2] / lam, axis=1, keepdims=True)
        tilt = np.exp((utility[:, :2] / lam - inside) * (1 - lam))
        return np.column_stack([np.nan_to_num(prob[:, :2] * tilt), prob[:, 2:]])


@pytest.fixture(scope="module")
def twins():
    def nested(data):
        return nl.NestedLogit.from_formula(
            "choice ~ x + price", data, nests={"n": ["a", "b"]}, **KEYS
        )

    frame = with_simulated(random_frame(0, 500, "abcd", 0.2), nested, [0, 0, 0, 1, -1, 0.5])
    own = nl.ChoiceModel.from_formula("choice ~ x + price", frame, errors=FirstTwoNested(), **KEYS)
    return own.fit(), nested(frame).fit()


@pytest.mark.parametrize(
    "analysis",
    [
        lambda r: [r.llf, r.llr_pvalue, r.lr_test().pvalue, *r.params, *r.bse, *r.bsejhj],
        lambda r: r.elasticities("price").bse,
        lambda r: r.elasticities("price", "weighted").std,
        lambda r: r.get_margeff().summary_frame().iloc[:, :2],
        lambda r: r.scenario(scale={"price": {"a": 1.3}}, remove="d").table,
        lambda r: r.diversion_ratios(),
        lambda r: r.wtp("x", cost="price"),
        lambda r: r.consumer_surplus(cost="price", remove="b"),
        lambda r: r.hausman_mcfadden("d").statistic,
        lambda r: r.bootstrap(3, seed=0).replicates,
    ],
)
def test_a_nested_logit_written_by_hand(twins, analysis):
    np.testing.assert_allclose(*map(analysis, twins), rtol=5e-4, atol=1e-7)


def test_it_is_saved_with_its_class(twins, tmp_path):
    own = twins[0]
    (tmp_path / "fit").write_bytes(pickle.dumps((own, own.model.data.frame, own.predict())))
    code = "import pickle; r, d, p = pickle.load(open('fit', 'rb')); assert r.predict(d).equals(p)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_what_cannot_be_right_is_refused(twins):
    def fit(**methods):
        errors = type("Own", (FirstTwoNested,), methods)()
        return nl.ChoiceModel.from_formula(
            "choice ~ price", twins[0].model.data.frame, errors=errors, **KEYS
        )

    def logit(self, utility, params):
        return special.softmax(utility * np.arange(1, 5) ** params["lambda:n"], axis=1)

    with pytest.raises(ValueError, match="sum to 1"):
        fit(probabilities=lambda self, utility, params: np.exp(utility))
    for logsum, message in (
        (nl.ErrorStructure.logsum, "no logsum"),
        (FirstTwoNested.logsum, "not the expected"),
    ):
        results = fit(probabilities=logit, logsum=logsum).fit_constrained("lambda:n = 0.2")
        with pytest.raises(ValueError, match=message):
            results.consumer_surplus(cost="price", remove="b")
    assert "not a special case" in results.lr_test().reason
    with pytest.raises(ValueError, match="new alternative"):
        twins[0].scenario(add={"e": "a"})


class Plain(nl.ErrorStructure):
    """The MNL."""

    def probabilities(self, utility, params):
        return special.softmax(utility, axis=1)

    def logsum(self, utility, params):
        return special.logsumexp(utility, axis=1)


def with_own(frame, methods, **options):
    errors = type("Own", (Plain,), methods)()
    formula = "choice ~ 0 + x + price"
    return nl.ChoiceModel.from_formula(formula, frame, errors=errors, **KEYS, **options).fit()


def full_sets():
    frame = random_frame(1, 300, "abc")
    return frame.assign(choice=logit_choices(frame, frame["x"] - frame["price"]))


def test_a_scenarios_short_sets_are_checked_too():
    def with_a_floor(self, utility, params):
        return 0.97 * special.softmax(utility, axis=1) + 0.01

    def of_the_mean(self, utility, params):
        return special.logsumexp(utility, axis=1) - np.log(np.isfinite(utility).sum(axis=1))

    with pytest.raises(ValueError, match="unavailable alternative"):
        with_own(full_sets(), {"probabilities": with_a_floor}).scenario(remove="b")
    with pytest.raises(ValueError, match="depends on the choice set"):
        with_own(full_sets(), {"logsum": of_the_mean}).consumer_surplus(cost="price", remove="b")


def test_the_constant_of_a_logsum_does_not_matter_under_a_scale():
    def raised(self, utility, params):
        return special.logsumexp(utility, axis=1) + 5

    frame, options = full_sets(), {"scale_formula": "w"}
    results = with_own(frame, {"logsum": raised}, **options)
    found = results.consumer_surplus(cost="price", shift={"w": 1})["estimate"]["mean"]
    x, price, slope = results.params
    utility = (x * frame["x"] + price * frame["price"]).to_numpy().reshape(-1, 3)
    scale = np.exp(slope * (frame["w"].to_numpy()[::3, None] + [0, 1]))
    best = special.logsumexp(utility[..., None] / scale[:, None], axis=1) + np.euler_gamma
    assert found == pytest.approx(np.diff(best * scale).mean() / -price)


def test_a_subclass_has_its_constructor_run_and_its_attributes_saved(travel):
    class Labelled(nl.MultinomialLogit):
        def __init__(self, endog, exog, label="", **options):
            super().__init__(endog, exog, **options)
            self.label = f"{label}, {self.exog.shape[1]} columns"

        def loglike(self, params):
            return super().loglike(params)

    results = Labelled.from_formula(SMALL, travel, label="mine", **TRAVEL).fit()
    assert_same_fit(results, nl.MultinomialLogit.from_formula(SMALL, travel, **TRAVEL).fit())
    results.remove_data()
    assert pickle.loads(pickle.dumps(results)).model.label == "mine, 7 columns"


def test_what_a_subclass_changes_is_never_skipped(travel):
    class Ridge(nl.MultinomialLogit):
        def loglike(self, params):
            return super().loglike(params) - 10 * np.sum(np.asarray(params) ** 2)

    class Rescaled(nl.MultinomialLogit):
        def __init__(self, endog, exog, **options):
            super().__init__(endog, exog / 10, **options)

    with pytest.raises(ValueError, match="its own loglike"):
        Ridge.from_formula(SMALL, travel, **TRAVEL).fit()
    with pytest.raises(ValueError, match="must pass endog, exog"):
        Rescaled.from_formula(SMALL, travel, **TRAVEL)


def test_statsmodels_conventions_hold_or_are_refused(travel):
    model = nl.MultinomialLogit.from_formula(SMALL, travel, **TRAVEL)
    results = model.fit()
    np.testing.assert_array_equal(
        model.reduceparams(model.expandparams(results.params)), results.params
    )
    with pytest.raises(ValueError, match=r"scenario\(replace"):
        results.get_margeff(atexog={1: 0})
    model.fixed_params = np.zeros(7)
    with pytest.raises(ValueError, match="fit_constrained"):
        model.fit()


@pytest.mark.parametrize("shortcut", nlf.__all__)
def test_options_are_named_typed_and_the_same_both_ways(shortcut):
    def options(function):
        parameters = inspect.signature(function).parameters.values()
        return [p for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != "eval_env"]

    function = getattr(nlf, shortcut)
    assert options(function) == options(function.__self__)
    for parameter in options(function):
        assert parameter.annotation not in (parameter.empty, "Any")
        assert parameter.name in function.__self__.__doc__
