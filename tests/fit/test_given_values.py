"""Results at given parameters, and the peaks that a search reports."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    KEYS,
    ROOT,
    PlainLogit,
    logit_choices,
    notes_of,
    quietly,
    random_frame,
    tree_probabilities,
)
from scipy import special

import nlogit_sm as nl
import nlogit_sm.formula.api as nlf

ONE = pd.DataFrame({"case": 1, "alt": ["car", "bus", "rail"], "cost": [4.0, 1, 2], "income": 30.0})
PRINTED = {"cost": -0.3, "Intercept:rail": -0.5, "Intercept:bus": -1.0}
PROB = special.softmax([-1.2, -1.3, -1.1])
FRAME = random_frame(2, 200, "abc")
FRAME["choice"] = logit_choices(FRAME, FRAME["x"] - FRAME["price"])


def one(formula="~ cost", frame=ONE, **options):
    return nlf.mnlogit(formula, frame, **KEYS, **options)


def test_one_traveller_has_the_textbook_effects():
    fit = one().with_params(PRINTED)
    expected = -0.3 * ONE[["cost"]].to_numpy() * (np.eye(3) - PROB[:, None])
    np.testing.assert_allclose(fit.elasticities("cost").mean, expected)
    loss = fit.consumer_surplus(cost="cost", remove="bus").loc["mean"]
    assert loss["estimate"] == pytest.approx(np.log(1 - PROB[1]) / 0.3)
    assert loss[1:].isna().all() and fit.bse.isna().all() and np.isnan(fit.llf)
    assert fit.shares()["observed"].isna().all()
    assert "were given" in str(fit.summary()) and "Converged" not in str(fit.summary())


def test_a_cost_that_is_the_same_for_all_is_still_an_attribute():
    fit = one("~ 0 + cost", ONE.assign(cost=2.0)).with_params([-0.3])
    np.testing.assert_allclose(fit.elasticities("cost").mean, -0.6 * (np.eye(3) - 1 / 3))


def test_one_case_may_have_its_outcome():
    fit = one("choice ~ cost", ONE.assign(choice=[0, 1, 0])).with_params(PRINTED)
    np.testing.assert_allclose(fit.predict(), PROB)
    assert fit.llf == pytest.approx(np.log(PROB[1]))
    assert "Log-Likelihood" in str(fit.summary())
    two = pd.concat([ONE, ONE.assign(case=2)]).assign(choice=[0, 1, 0, 1, 0, 0])
    assert "leave the outcome out" in notes_of(lambda: one("choice ~ cost | income", two))


def test_traits_nests_and_one_row():
    row, nests = (
        pd.DataFrame({"age": [40.0], "p.a": 1.0, "p.b": 2.0, "p.c": 3.0}),
        {"n": ["b", "c"]},
    )
    model = nlf.nlogit(
        "~ 0 + p | age", row, varying={"p": "p.{alt}"}, alternatives=list("abc"), nests=nests
    )
    fit = model.with_params({"p": -1, "age:b": 0.02, "age:c": 0.05, "lambda:n": 0.4})
    expected = tree_probabilities({"a": -1, "b": -1.2, "c": -1}, nests, {"n": 0.4})
    assert fit.predict().iloc[0].to_dict() == pytest.approx(expected)
    assert "outside (0, 1]" in notes_of(lambda: model.with_params([-1, 0, 0, 1.4]))


def test_the_covariance_follows_its_labels_or_else_the_order_of_the_values():
    root = np.array([[0.1, 0, 0], [0.05, 0.2, 0], [-0.1, 0.1, 0.3]])
    cov = pd.DataFrame(root @ root.T, list(PRINTED), list(PRINTED))
    for params, given in (
        (PRINTED, cov.to_numpy()),
        (pd.Series(PRINTED), cov.to_numpy().tolist()),
        ([-1.0, -0.5, -0.3], cov),
        ([-1.0, -0.5, -0.3], cov.to_numpy()[::-1, ::-1]),
        (PRINTED, cov.iloc[::-1]),
    ):
        fit = one().with_params(params, given)
        pd.testing.assert_frame_equal(fit.cov_params().loc[cov.index, cov.index], cov)
    slope = PROB[0] * np.array([4 - PROB @ ONE["cost"], -PROB[2], -PROB[1]])
    assert fit.shares()["std_err"].iloc[0] == pytest.approx(np.sqrt(slope @ cov @ slope))


def test_a_fits_own_numbers_give_its_results():
    model = nlf.mnlogit("choice ~ x + price + z", FRAME, **KEYS)
    fit = quietly(model.fit_constrained, "z = 0.1", bounds={"price": (-0.5, 0)})
    twin = model.with_params(fit.params, fit.cov_params())
    pd.testing.assert_series_equal(twin.bse, fit.bse)
    assert (twin.llf, twin.aic, twin.hit_rate) == pytest.approx((fit.llf, fit.aic, fit.hit_rate))
    assert not twin.converged


def test_with_an_outcome_the_likelihood_judges_the_values():
    fit = nlf.mnlogit("choice ~ 0 + x + price", FRAME, **KEYS).with_params([0.5, -2])
    assert fit.llf == pytest.approx(PlainLogit(FRAME, ["x", "price"]).loglike([0.5, -2]))
    for action in (
        fit.bootstrap,
        fit.cross_validate,
        lambda: fit.conf_int(method="profile"),
        lambda: fit.covjhj,
        lambda: fit.local_maxima,
        lambda: fit.segment_test(FRAME["w"] > 0),
        lambda: fit.model.fit().lr_test(fit),
    ):
        assert "given, and not estimated" in notes_of(action)


@pytest.mark.parametrize(
    ("params", "cov", "advice"),
    [
        ({"cost": -0.3}, None, "No value is given for 'Intercept:bus'"),
        ({**PRINTED, "Intercept:car": 0}, None, "pass base="),
        ({**PRINTED, "cost": np.nan}, None, "'cost' must be finite"),
        (PRINTED, [0.1, 0.2, 0.3], "np.diag(errors**2)"),
        (PRINTED, np.tril(np.ones((3, 3))), "copy it to the other"),
        (PRINTED, 2 - np.eye(3), "negative variance"),
        (PRINTED, -np.eye(3), "negative variance"),
        (PRINTED, [[1], [0, 1], [0, 0, 1]], "a full square"),
        ({**PRINTED, "C(x)[T.b]": 1}, None, "levels="),
        (object(), None, "must be numbers"),
    ],
)
def test_bad_values(params, cov, advice):
    assert advice in notes_of(lambda: one().with_params(params, cov))


def test_values_outside_the_model():
    mixed = nl.MixedLogit.from_formula("~ 0 + cost", ONE, random={"cost": "normal"}, **KEYS)
    assert "minus sign" in notes_of(lambda: mixed.with_params([-1, -0.5]))
    np.testing.assert_allclose(mixed.with_params([-1, 0]).predict(), special.softmax(-ONE["cost"]))
    nested = nlf.nlogit("~ 0 + cost", ONE, nests={"n": ["bus", "rail"]}, **KEYS)
    assert "does not exist" in notes_of(lambda: nested.with_params([-1, 0]))
    steps = nl.SequentialNestedLogit.from_formula
    assert "too few" in notes_of(lambda: steps("~ cost", ONE, nests={"n": ["bus", "rail"]}, **KEYS))


def test_what_needs_an_outcome_says_so():
    fit = one().with_params(PRINTED)
    for action in (fit.model.fit, fit.pred_table, fit.hausman_mcfadden):
        assert "has no outcome" in notes_of(action)
    assert "leave the outcome out" in notes_of(lambda: one("choice ~ cost"))
    assert "needs one to simulate" in notes_of(lambda: one(outcome="counts").simulate(PRINTED))


def test_only_constants_are_recalibrated():
    fit = one().with_params(PRINTED).recalibrate([0.5, 0.3, 0.2])
    assert fit.params["cost"] == -0.3
    assert fit.params["Intercept:bus"] == pytest.approx(np.log(0.3 / 0.5) - 0.9)
    bare = one("~ 0 + cost + I(cost**2)").with_params([-0.3, 0.01])
    assert "needs a constant" in notes_of(lambda: bare.recalibrate([0.5, 0.3, 0.2]))


def test_an_instructor_needs_no_placeholder():
    cases = random_frame(4, 3000, "abc").drop(columns="choice")
    truth = {"x": 1.0, "price": -0.7}
    for model_type in (nl.MultinomialLogit, nl.RankOrderedLogit):
        design = model_type.from_formula("~ 0 + x + price", cases, **KEYS)
        drawn = design.with_params(truth).simulate(seed=0)
        assert drawn.equals(design.simulate(truth, seed=0))
        fit = model_type.from_formula("y ~ 0 + x + price", cases.assign(y=drawn), **KEYS).fit()
        assert ((fit.params - pd.Series(truth)).abs() < 3 * fit.bse).all()
    assert (drawn.groupby(cases["case"]).sum() == 6).all()


@pytest.mark.parametrize("remove_data", [False, True])
def test_given_results_are_saved(remove_data):
    fit, file = one().with_params(PRINTED, np.eye(3)), io.BytesIO()
    fit.save(file, remove_data)
    loaded = pickle.loads(file.getvalue())
    assert str(loaded.summary()) == str(fit.summary())
    np.testing.assert_allclose(loaded.predict(ONE), PROB)


def two_peaks():
    """The utility reads its parameter twice, so the likelihood peaks on either side of 0."""

    def utility(params, data):
        return params["b"] ** 2 * data["x"] + 0.1 * params["b"] * data["z"]

    return nl.NonlinearLogit.from_formula(
        "choice", FRAME, utility=utility, start_params={"b": 0.2}, **KEYS
    )


def test_local_maxima_are_the_peaks_of_a_grid():
    grid, plain = np.linspace(-2, 2, 4001), PlainLogit(FRAME, ["x", "z"])
    height = np.array([plain.loglike([b**2, 0.1 * b]) for b in grid])
    peaks = 1 + np.flatnonzero((height[1:-1] > height[:-2]) & (height[1:-1] > height[2:]))
    peaks = peaks[np.argsort(-height[peaks])]
    model = two_peaks()
    table = quietly(model.fit, n_starts=20).local_maxima
    assert len(peaks) == 2 and table["starts"].sum() == 20
    np.testing.assert_allclose(table[["llf", "b"]].T, [height[peaks], grid[peaks]], atol=1e-3)
    assert model.fit(table.iloc[1]).llf == pytest.approx(table["llf"][1])
    assert quietly(model.fit, maxiter=0).local_maxima.empty


def test_each_peak_of_latent_classes_is_a_maximum_of_that_height():
    frame = random_frame(2, 480, "abc")
    slope = np.random.default_rng(0).normal(size=(120, 2))[frame["person"]] * 1.5
    frame["choice"] = logit_choices(frame, (slope * frame[["x", "z"]]).sum(axis=1))
    model = nl.LatentClassLogit.from_formula(
        "choice ~ 0 + x + z", frame, classes=3, panel="person", **KEYS
    )
    fit = quietly(model.fit)
    table = fit.local_maxima
    assert len(table) > 1
    assert f"{table['starts'][0]} of the" in " ".join(fit.notes)
    np.testing.assert_allclose(table.iloc[0], [fit.llf, table["starts"][0], *fit.params], atol=1e-4)
    for _, row in table.iterrows():
        assert model.loglike(row) == pytest.approx(row["llf"])
        assert np.abs(model.score(row)).max() < 0.01


def test_the_starts_of_a_mixed_logit_that_meet_are_one_peak():
    frame = random_frame(1, 400, "abc")
    slope = np.random.default_rng(0).normal(1, 1.5, 100)[frame["person"]]
    frame["choice"] = logit_choices(frame, slope * frame["x"])
    options = {"random": {"x": "normal"}, "panel": "person", **KEYS}
    fit = nl.MixedLogit.from_formula("choice ~ 0 + x", frame, **options).fit(n_starts=3)
    np.testing.assert_allclose(fit.local_maxima, [[fit.llf, 3, *fit.params]])


def test_an_older_file_has_its_own_peak():
    saved = pickle.loads((ROOT / "tests" / "fixtures" / "format2.pickle").read_bytes())["nested"]
    assert saved.local_maxima.iloc[0].drop("starts").tolist() == [saved.llf, *saved.params]
    assert saved.prsquared_adj == pytest.approx(1 - (saved.llf - saved.df_model) / saved.llnull)


def test_the_adjusted_r_squared_charges_for_slopes_in_any_units_of_weight():
    frame = FRAME.assign(weight=7.0)
    plain, weighted = (
        nlf.mnlogit("choice ~ x + price", frame, weights=w, **KEYS).fit() for w in (None, "weight")
    )
    counts = FRAME.groupby("alt")["choice"].sum()
    expected = 1 - (plain.llf - 2) / (counts @ np.log(counts / 200))
    assert (plain.prsquared_adj, weighted.prsquared_adj) == pytest.approx((expected, expected))


def test_fixing_a_constant_lowers_the_charge_by_one():
    model = nlf.mnlogit("choice ~ x + price", FRAME, **KEYS)
    free = model.fit()
    held = model.fit_constrained({"Intercept:b": free.params["Intercept:b"]})
    assert held.prsquared_adj == pytest.approx(1 - (free.llf - 1) / free.llnull)


@pytest.mark.parametrize("outcome", ["", "choice"])
def test_a_transform_learnt_from_this_data_is_remarked_once(travel, outcome):
    def model():
        formula = f"{outcome} ~ 0 + standardize(gc)"
        return nl.MultinomialLogit.from_formula(formula, travel, case="individual", alt="mode")

    assert notes_of(model).count("centre, scale") == (not outcome)
    assert notes_of(lambda: model().with_params([-1.0])).count("centre, scale") == 1
