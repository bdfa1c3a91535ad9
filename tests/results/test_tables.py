"""What the summary and the comparison print is what the estimates imply."""

import re

import numpy as np
import pytest
from helpers import KEYS, delta_errors, logit_choices, quietly, random_frame
from scipy import special, stats

import nlogit_sm as nl

FRAME = random_frame(0, 240, "abc").assign(weight=lambda frame: 1 + 9 * (frame["person"] % 2))
FRAME["odd"] = FRAME["person"] % 2
FRAME["choice"] = logit_choices(FRAME, FRAME["x"] * np.where(FRAME["person"] % 3, 2.5, -1))
LOGNORMAL = {"random": {"x": "lognormal"}, "panel": "person", "draws": 32, "integration": "plain"}


def make(model_type, terms="x + z", frame=FRAME, **options):
    return model_type.from_formula(f"choice ~ 0 + {terms}", frame, **KEYS, **options)


def test_a_summarys_tests_and_intervals():
    results = quietly(make(nl.NestedLogit, nests={"n": ["a", "b"]}).fit, use_t=True)
    value, error = results.params.to_numpy(), results.bse.to_numpy()
    t, reach = (value - [0, 0, 1]) / error, stats.t.isf(0.05, 237) * error
    expected = np.array(
        [value, error, t, 2 * stats.t.sf(abs(t), 237), value - reach, value + reach]
    )
    tables = results.summary2(alpha=0.1).tables[1:]
    np.testing.assert_allclose(np.vstack(tables), expected.T)
    assert tables[0].columns[2:].tolist() == ["t", "P>|t|", "[0.05", "0.95]"]
    shown = [row.data[1:] for table in results.summary(alpha=0.1).tables[1:] for row in table[1:]]
    np.testing.assert_allclose(np.array(shown, float), expected.T, atol=6e-4)


def test_the_covariance_takes_statsmodels_options():
    results = make(nl.MultinomialLogit).fit()
    matrix = np.linalg.inv(-results.model.hessian(results.params))
    np.testing.assert_allclose(results.cov_params(scale=3), 3 * matrix)
    assert results.cov_params([1, 2], other=[3, -1]) == pytest.approx([1, 2] @ matrix @ [3, -1])


def test_a_fixed_quantity_has_no_test():
    results = make(nl.MultinomialLogit).fit_constrained("z = 0.1")
    test = results.t_test("x = 1, z = 0")
    assert test.sd.tolist() == pytest.approx([results.bse["x"], 0])
    z = (results.params["x"] - 1) / results.bse["x"]
    np.testing.assert_allclose(
        [test.tvalue, test.pvalue], [[z, np.nan], [2 * special.ndtr(-abs(z)), np.nan]]
    )
    with pytest.raises(ValueError, match="Hypothesis 2 has no standard error"):
        results.wald_test("x = 1, z = 0")


def test_a_small_estimate_keeps_two_digits_in_a_comparison():
    results = make(nl.MultinomialLogit, "I(1e4 * x)").fit()
    cell = nl.compare([results], stars=False).table.iloc[0, 0]
    assert 1e-5 < results.params.iloc[0] < 1e-4
    assert cell == f"{results.params.iloc[0]:.6f}"


def test_the_simulation_error_is_stated_in_standard_errors():
    options = {"random": {"x": "normal"}, "draws": 16, "integration": "plain", "panel": "person"}
    results = make(nl.MixedLogit, **options).fit()
    shown = re.search(r"up to\s+(\S+)\s+standard", results.summary().as_text())[1]
    assert float(shown) == pytest.approx((results.simulation_error / results.bse).max(), rel=0.05)


def test_class_shares_are_weighted_means_over_people():
    frame = FRAME[(FRAME["odd"] == 0) | (FRAME["case"] % 4 < 3)]
    model = make(
        nl.LatentClassLogit, "x", frame, panel="person", membership="odd", weights="weight"
    )
    results = quietly(model.fit, [2.5, -1, -0.7, 0])

    def second(params):
        return (special.expit(params[2]) + 10 * special.expit(params[2] + params[3])) / 11

    share, (error,) = second(results.params.to_numpy()), delta_errors(second, results)
    ends = special.logit(share) + np.array([-1, 1]) * 1.959964 * error / (share * (1 - share))
    row = results.class_shares().loc["class2"]
    np.testing.assert_allclose(row, [share, error, *special.expit(ends)], rtol=1e-6)


@pytest.mark.parametrize(
    ("model_type", "options", "row", "function"),
    [
        (nl.MultinomialLogit, {"scale_formula": "w"}, "multiplier:w", lambda p: np.exp(-p[2])),
        (nl.HeteroscedasticLogit, {}, "sd:c", lambda p: stats.gumbel_r.std(scale=p[3])),
        (
            nl.MixedLogit,
            LOGNORMAL,
            "mean of x",
            lambda p: stats.lognorm.mean(p[2], 0, np.exp(p[0])),
        ),
        (nl.MixedLogit, LOGNORMAL, "sd of x", lambda p: stats.lognorm.std(p[2], 0, np.exp(p[0]))),
    ],
)
def test_a_summarys_derived_figures(model_type, options, row, function):
    taste = np.random.default_rng(0).lognormal(0, 0.7, 60)[FRAME["person"]]
    frame = FRAME.assign(choice=logit_choices(FRAME, taste * FRAME["x"] + FRAME["z"]))
    results = quietly(make(model_type, frame=frame, **options).fit)
    expected = function(results.params.to_numpy()), *delta_errors(function, results)
    np.testing.assert_allclose(results.summary2().tables[-1].loc[row].iloc[:2], expected, rtol=1e-5)
