"""statsmodels' methods and options for marginal effects, against statsmodels and differences."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import KEYS, delta_errors, logit_choices, notes_of, quietly, random_frame
from statsmodels.tools.sm_exceptions import ValueWarning

import nlogit_sm.formula.api as nlf

rng = np.random.default_rng(0)
PEOPLE = pd.DataFrame({"age": rng.uniform(2, 6, 400), "kids": rng.poisson(1.5, 400)})
PEOPLE["male"], PEOPLE["copies"] = 1 * (rng.random(400) < 0.6), rng.integers(1, 4, 400)
PEOPLE["school"] = rng.choice(["low", "mid", "top"], 400)
PEOPLE["y"] = (
    np.outer(PEOPLE["age"] - PEOPLE["kids"] - 2, [0, 0.4, -0.5]) + rng.gumbel(size=(400, 3))
).argmax(axis=1)
FORMULA = "y ~ age + kids + male"
OURS = nlf.mnlogit(FORMULA, PEOPLE).fit()
METHODS = ["dydx", "eyex", "eydx", "dyex"]


@pytest.mark.parametrize("at", ["overall", "mean", "median", "zero", "all"])
@pytest.mark.parametrize("method", METHODS)
def test_slopes_are_statsmodels(method, at):
    # Its MNLogit fails on the methods that end in ex, so those are checked on two outcomes.
    people = PEOPLE.assign(y=PEOPLE["y"].clip(0, 1)) if method.endswith("ex") else PEOPLE
    theirs, columns = (smf.logit, [1]) if method.endswith("ex") else (smf.mnlogit, [0, 1, 2])
    expected = theirs(FORMULA, people).fit(disp=0).get_margeff(at, method)
    found = nlf.mnlogit(FORMULA, people).fit().get_margeff(at, method, dummy=False)
    values, shape = found.margeff[columns], (-1, len(columns))
    np.testing.assert_allclose(values, expected.margeff.reshape(shape), atol=1e-7)
    if at not in ("all", "zero"):
        errors = expected.margeff_se.reshape(shape)
        np.testing.assert_allclose(found.margeff_se[columns], errors, rtol=1e-4)
        assert found.summary_frame().columns[0] == expected.summary_frame().columns[0]


def with_params(fit, params, frame):
    return fit.model.predict(params, frame).to_numpy()


@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize("method", ["dydx", "eydx"])
def test_counts_and_dummies_take_steps(method, at):
    people = PEOPLE if at == "overall" else PEOPLE[["age", "kids", "male"]].mean().to_frame().T

    def steps(params):
        def there(**values):
            prob = with_params(OURS, params, people.assign(**values))
            return (np.log(prob) if method == "eydx" else prob).mean(axis=0)

        kids = (there(kids=people["kids"] + 1) - there(kids=people["kids"] - 1)) / 2
        return np.append(kids, there(male=1) - there(male=0))

    found = OURS.get_margeff(at, method, count=True)
    np.testing.assert_allclose(found.margeff[1:].to_numpy().ravel(), steps(OURS.params))
    errors = found.margeff_se[1:].to_numpy().ravel()
    np.testing.assert_allclose(errors, delta_errors(steps, OURS), rtol=1e-6)
    slopes = OURS.get_margeff(at, method).margeff
    np.testing.assert_allclose(found.margeff.loc["age"], slopes.loc["age"])
    assert "1 above: 'kids'" in " ".join(str(found).split())


def test_a_variable_with_negative_values_is_no_count_and_the_fit_remembers_which_is():
    fit = nlf.mnlogit(FORMULA, PEOPLE.assign(age=PEOPLE["age"].round() - 3)).fit()
    expected = fit.get_margeff(count=True, variables="kids").margeff
    frame = fit.model.data.frame
    fit.remove_data()
    found = fit.get_margeff(count=True, population=frame)
    pd.testing.assert_frame_equal(found.margeff.loc[["kids"]], expected)
    slopes = fit.get_margeff(population=frame).margeff
    np.testing.assert_allclose(found.margeff.loc["age"], slopes.loc["age"])


def test_medians_count_frequencies_in_each_segment():
    fit = nlf.mnlogit(FORMULA, PEOPLE, freq_weights="copies").fit()
    found = fit.get_margeff("median", by="school").margeff
    for school, rows in PEOPLE.loc[PEOPLE.index.repeat(PEOPLE["copies"])].groupby("school"):
        medians = rows[["age", "kids", "male"]].median().to_dict()
        np.testing.assert_allclose(found.loc[school], fit.get_margeff(medians).margeff)


def test_zero_is_the_reference_level_and_yields_to_what_is_set():
    fit = nlf.mnlogit("y ~ age + kids + C(school, Treatment('mid'))", PEOPLE).fit()
    found = fit.get_margeff("zero", atexog={"age": [3, 4]}, shift={"kids": 1}).margeff
    expected = fit.get_margeff({"age": [3, 4], "kids": 1, "school": "mid"}).margeff
    pd.testing.assert_frame_equal(found, expected)
    with pytest.warns(ValueWarning, match="'school' has levels"):
        assert len(fit.get_margeff(method="eyex").margeff) == 2


@pytest.mark.parametrize("method", METHODS)
def test_each_cases_effects_on_unequal_sets(method):
    frame = random_frame(1, 120, "abcd", absent=0.3).sample(frac=1, random_state=0)
    frame["choice"] = logit_choices(frame, frame["x"] - frame["price"])
    model = nlf.nlogit("choice ~ np.log(price) + x | w", frame, nests={"n": ["a", "b"]}, **KEYS)
    fit = quietly(model.fit)
    case = frame.groupby("case").size().idxmin()
    rows = frame[frame["case"] == case]
    alt, other = rows["alt"].iloc[0], rows["alt"].iloc[1]

    def effects(params):
        def there(name, moves, step):
            moved = rows[name] + step * moves * (rows[name] if method.endswith("ex") else 1)
            prob = with_params(fit, params, rows.assign(**{name: moved}))[1]
            return np.log(prob) if method.startswith("ey") else prob

        moves = {"price": rows["alt"] == alt, "w": 1}
        return np.array([there(*each, 1e-3) - there(*each, -1e-3) for each in moves.items()]) / 2e-3

    found = fit.get_margeff("all", method, variables=["price", "w"])
    keys = [(case, "price", alt), (case, "w", "all")]
    np.testing.assert_allclose(found.margeff.loc[keys, other], effects(fit.params), rtol=1e-5)
    errors = found.margeff_se.loc[keys, other]
    np.testing.assert_allclose(errors, delta_errors(effects, fit), rtol=1e-4)
    absent = ~found.margeff.columns.isin(rows["alt"])
    assert found.margeff.loc[case].isna().all().tolist() == absent.tolist()
    assert found.margeff_se.isna().equals(found.margeff.isna())
    means = fit.get_margeff(method=method, variables=["price", "w"]).margeff
    np.testing.assert_allclose(found.margeff.groupby(level=[1, 2]).mean().loc[means.index], means)
    assert "The first 60 of" in str(found)


def test_each_case_stands_under_its_segment():
    found = OURS.get_margeff("all", by="school").margeff
    assert found.index.names == ["school", "case", "variable", "moves"]
    cases = found.index.get_level_values("case")
    assert (found.index.get_level_values("school") == PEOPLE["school"][cases]).all()


def test_options_that_do_not_go_together():
    for options, advice in (
        ({"method": "eyex", "count": True}, "steps of one unit"),
        ({"method": "eydx", "cases": "all"}, "has no log"),
        ({"at": "all", "cases": "all"}, "takes none"),
    ):
        assert advice in notes_of(lambda options=options: OURS.get_margeff(**options))
    roots = nlf.mnlogit("y ~ np.sqrt(kids)", PEOPLE).fit()
    assert "does not exist" in notes_of(lambda: roots.get_margeff(count=True))
    schools = nlf.mnlogit("y ~ school", PEOPLE).fit()
    assert "has levels" in notes_of(lambda: schools.get_margeff(method="dyex"))
