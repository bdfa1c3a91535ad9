"""The analyses' exact standard errors against differences of their own values."""

import numpy as np
import pytest
from helpers import KEYS, differences, logit_choices, quietly, random_frame, random_nests

import nlogit_sm as nl

FORMULA = "choice ~ np.log(price) + x:price + C(z > 0) | w"
MODELS = {
    "RU2": lambda rng: (nl.NestedLogit, {"nests": random_nests(rng, "abcde")}),
    "RU1": lambda rng: (
        nl.NestedLogit,
        {"nests": random_nests(rng, "abcde"), "normalization": "RU1"},
    ),
    "steps": lambda rng: (nl.SequentialNestedLogit, {"nests": {"n": ["a", "c"], "m": ["b", "e"]}}),
    "overlap": lambda rng: (
        nl.CrossNestedLogit,
        {"nests": {"n": ["a", "c"], "m": ["c", "d", "e"]}},
    ),
    "hev": lambda rng: (nl.HeteroscedasticLogit, {"scale_formula": "price"}),
    "probit": lambda rng: (nl.MultinomialProbit, {"covariance": "heteroscedastic", "draws": 8}),
    "mixed": lambda rng: (
        nl.MixedLogit,
        {"random": {"x:price": "lognormal", "w:b": "normal"}, "correlated": True, "draws": 8},
    ),
}


def analyses(results):
    """Values and standard errors, each as one vector."""
    found = [
        results.elasticities(*a) for a in (("price",), ("price", "weighted"), ("w", "at_means"))
    ]
    margins, rows = results.get_margeff(variables=["x", "w"]), results.get_prediction(which="nest")
    shares = results.scenario(scale={"price": {"b": 1.2}}).table
    money = [results.wtp("w", cost="z2"), results.consumer_surplus(cost="z2", remove="a")]
    pairs = [
        *((each.mean, lambda each=each: each.bse) for each in found),
        (margins.margeff, lambda: margins.margeff_se),
        (rows.predicted[:9], lambda: rows.se[:9]),
        (shares["change"], lambda: shares["change_se"]),
        *((each["estimate"], lambda each=each: each["std_err"]) for each in money),
    ]
    return np.concatenate([np.ravel(value) for value, _ in pairs]), [error for _, error in pairs]


@pytest.mark.parametrize(
    ("name", "seed"), [*((name, 0) for name in MODELS), ("RU2", 1), ("RU2", 2), ("RU1", 3)]
)
def test_standard_errors(name, seed):
    frame = random_frame(seed, 120, absent=0.25 * (seed != 1))
    frame = frame.assign(z2=frame["z"] ** 2, weight=1 + frame["case"] % 3)
    frame["choice"] = logit_choices(frame, frame["x"] * frame["price"] - frame["z2"])
    model_type, options = MODELS[name](np.random.default_rng(seed))
    model = model_type.from_formula(
        FORMULA.replace(" |", " + z2 |"), frame, freq_weights="weight", **KEYS, **options
    )
    point = np.random.default_rng(seed).uniform(0.5, 0.8, model.nparams)
    point[model.exog_names.index("z2")] *= -1
    results = quietly(model.fit, point, maxiter=0, cov_type="opg")
    # Two directions keep the differences cheap, and between them move every parameter.
    factor = 0.1 * np.random.default_rng(seed).normal(size=(model.nparams, 2))

    def at(params):
        covariance = results._estimate.covariance._replace(factor=factor, unknown=point == 0)
        fields = {**vars(results._estimate), "params": params, "covariance": covariance}
        return type(results)(model, results._fit_options, type(results._estimate)(**fields))

    slopes = differences(lambda step: quietly(analyses, at(point + factor @ step))[0], [0, 0], 1e-4)
    errors = np.concatenate([np.ravel(error()) for error in quietly(analyses, at(point))[1]])
    np.testing.assert_allclose(errors, np.linalg.norm(slopes, axis=1), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("absent", [0.0, 0.97])
def test_the_spread_and_the_mean_are_those_of_the_cases(absent):
    """Sparse choice sets sum their pairs in another way."""
    labels = [f"z{j}" for j in range(60)]
    frame = random_frame(0, 150, labels, absent).query("case > 0")
    nests = {"n": [*labels[:9], {"m": labels[30:50]}], "o": labels[10:25]}
    model = nl.NestedLogit.from_formula("choice ~ 0 + price", frame, nests=nests, **KEYS)
    found = quietly(model.fit, [-1, 0.7, 0.4, 0.6], maxiter=0).elasticities("price")
    by_mover = found.by_case.groupby(level="moves")
    for exact, expected in ((found.mean, by_mover.mean()), (found.std, by_mover.std(ddof=0))):
        np.testing.assert_allclose(exact, expected.loc[exact.index], atol=1e-7)
