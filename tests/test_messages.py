"""What is refused or warned of, and with what cause."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from helpers import (
    FLY_GROUND,
    FORMULA,
    KEYS,
    PRIVATE_PUBLIC,
    SMALL,
    TRAVEL,
    notes_of,
    quietly,
    random_frame,
    with_simulated,
)
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    ModelWarning,
    SpecificationWarning,
)

import nlogit_sm as nl

MODELS = {
    "logit": (nl.MultinomialLogit, {}),
    "nested": (nl.NestedLogit, {"nests": FLY_GROUND}),
    "sequential": (nl.SequentialNestedLogit, {"nests": FLY_GROUND}),
    "mixed": (nl.MixedLogit, {"error_components": {"public": ["train", "bus"]}, "draws": 8}),
}


def put(data, row, **values):
    return data.assign(
        **{
            name: data[name].astype(object).mask(data.index == row, value)
            for name, value in values.items()
        }
    )


def nobody_takes(data, mode):
    return data[
        ~data["individual"].isin(data["individual"][(data["mode"] == mode) & (data["choice"] == 1)])
    ]


def as_text(template):
    return lambda d: d.assign(gc=[template(value) for value in d["gc"]])


REFUSED = {
    "no choice": (
        lambda d: put(d, 7, choice=0),
        SMALL,
        {},
        "no chosen alternative: 'individual' = 2",
    ),
    "two choices": (lambda d: put(d, 4, choice=1), SMALL, {}, "more than one chosen.* = 2.*counts"),
    "repeat": (
        lambda d: put(d, 4, mode="bus"),
        SMALL,
        {},
        r"repeated alternative \(such as 'bus'\).* = 2",
    ),
    "chosen unavailable": (
        lambda d: d.assign(a=d.index != 7),
        SMALL,
        {"available": "a"},
        "unavailable.* = 2",
    ),
    "bad availability": (lambda d: d.assign(a=2), SMALL, {"available": "a"}, "'a' must be 0/1"),
    "bad outcome": (lambda d: d.assign(choice=d["choice"] * 7), SMALL, {}, "holds 7.*counts"),
    "negative weight": (
        lambda d: d.assign(w=d["individual"] - 2),
        SMALL,
        {"weights": "w"},
        "negative.*'w'.* = 1",
    ),
    "varying weight": (lambda d: d, SMALL, {"freq_weights": "gc"}, "'gc' that varies within"),
    "no case id": (lambda d: put(d, 5, individual=None), SMALL, {}, "missing on 1 row .index 5"),
    "id with a space": (
        lambda d: put(d.astype({"individual": str}), 4, individual="2 "),
        SMALL,
        {},
        "differ only by case or spaces",
    ),
    "decimal comma": (
        as_text(lambda x: f"{x},5"),
        SMALL,
        {},
        "'gc' holds numbers as text, such as '70,5'",
    ),
    "thousands": (as_text(lambda x: f"{x * 100:,}"), SMALL, {}, "numbers as text"),
    "currency": (as_text(lambda x: f"${x}"), "choice ~ np.log(gc)", {}, "numbers as text"),
    "units": (as_text(lambda x: f"{x} min"), "choice ~ I(gc * 2)", {}, "numbers as text"),
    "many categories": (
        lambda d: d.assign(gc=pd.Categorical(d["gc"] + 0.5)),
        SMALL,
        {},
        r"write C\(gc\)",
    ),
    "a dot": (lambda d: put(d, 3, gc="."), SMALL, {}, r"numbers as text, such as '\.'"),
    "lookalike": (lambda d: put(d, 4, mode="Air "), SMALL, {}, "'air', 'Air '"),
    "lookalike level": (
        lambda d: d.assign(k=np.resize(["x", "y", "X"], 840)),
        "choice ~ k",
        {},
        "'x', 'X'",
    ),
    "log of zero": (
        lambda d: d,
        "choice ~ np.log(ttme)",
        {},
        r"infinite.*'np.log\(ttme\)' \(for 'car'\).*among",
    ),
    "log of a negative": (lambda d: d, "choice ~ np.log(gc - 31.5)", {}, "undefined"),
    "infinite": (lambda d: put(d, 3, gc=np.inf), SMALL, {}, "infinite.*'gc'.* = 1"),
    "cancels": (
        lambda d: d,
        "choice ~ gc + hinc",
        {},
        r"'hinc' is the same for every alternative.*\| hinc",
    ),
    "collinear": (
        lambda d: d,
        "choice ~ gc + ttme + invt + I(gc - 2 * invt)",
        {},
        r"'gc', 'invt', 'I\(gc - 2 \* invt\)' are collinear",
    ),
    "repeats the constants": (
        lambda d: d,
        "choice ~ gc + among('air')",
        {},
        "'Intercept:air', \"among.*repeats the constants",
    ),
    "split by every alternative": (
        lambda d: d,
        "choice ~ gc + hinc:among('air', 'car') + hinc:among('train', 'bus')",
        {},
        "collinear.*after the first bar",
    ),
    "a name with a dot": (
        lambda d: d.assign(**{"cost.air": d["gc"]}),
        "choice ~ np.log(cost.air)",
        {},
        r"Q\('cost.air'\)",
    ),
    "a slip in a list of ids": (
        lambda d: d,
        SMALL,
        {"case": ["group", "individal"]},
        "Did you mean 'individual'",
    ),
    "all zero": (lambda d: d, "choice ~ gc | 1 | ttme", {}, "'ttme:car' is 0 on every"),
    "complete separation": (
        lambda d: d.assign(s=d["choice"] + d["gc"] / 1000),
        SMALL + " + s",
        {},
        "separation.*'s'",
    ),
    "quasi-separation": (
        lambda d: d.assign(s=d["choice"] * (d.index < 40)),
        SMALL + " + s",
        {},
        "separation.*: 's' can",
    ),
    "joint separation": (
        lambda d: d.assign(s=d["gc"] + d["choice"] * (d.index < 40)),
        SMALL + " + s",
        {},
        "'gc', 's' can",
    ),
    "never chosen": (lambda d: nobody_takes(d, "bus"), SMALL, {}, "Nobody chose 'bus'"),
    "base never chosen": (lambda d: nobody_takes(d, "car"), SMALL, {}, "Nobody chose 'car'"),
    "unknown column": (lambda d: d, "choice ~ ttm", {}, "no column 'ttm'. Did you mean 'ttme'"),
    "unknown function": (lambda d: d, "choice ~ lg(gc)", {}, "calls 'lg'"),
    "name with a space": (lambda d: d, "choice ~ in vt", {}, r"Q\("),
    "unknown among": (lambda d: d, "choice ~ gc + hinc:among('ari')", {}, "Did you mean 'air'"),
    "four parts": (lambda d: d, "choice ~ gc | hinc | invt | invc", {}, "must read"),
    "unknown base": (lambda d: d, SMALL, {"base": "Car"}, "Did you mean 'car'"),
    "unknown option value": (lambda d: d, SMALL, {"missing": "dorp"}, "Did you mean 'drop'"),
    "wide data": (lambda d: d[d["choice"] == 1], SMALL, {}, "wide_to_long"),
    "no rows": (lambda d: d.head(0), SMALL, {}, "no rows"),
    "twin columns": (
        lambda d: pd.concat([d, d["gc"]], axis=1),
        SMALL,
        {},
        "several columns named 'gc'",
    ),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("fault", REFUSED)
def test_refused(travel, fault, model):
    change, formula, options, message = REFUSED[fault]
    model_type, own = MODELS[model]
    with pytest.raises(ValueError, match=message):
        model_type.from_formula(formula, change(travel), **{**TRAVEL, **own, **options}).fit()


@pytest.mark.parametrize(
    "model_type", [nl.NestedLogit, nl.SequentialNestedLogit, nl.CrossNestedLogit]
)
@pytest.mark.parametrize(
    ("nests", "message"),
    [
        ({"n": ["trian", "bus"]}, "Did you mean 'train'"),
        ({"n": ["bus", "bus"]}, "'bus' is repeated"),
        ({"n": ["bus", "car"], "m": []}, "'m' is empty"),
        ({"n": ["air", "train", "bus", "car"]}, "holds every alternative"),
        ({"n": ["air", ["bus", "car"]]}, "Name an inner nest"),
        ([["bus", "car"]], "must map"),
    ],
)
def test_bad_nests(travel, model_type, nests, message):
    with pytest.raises(ValueError, match=message):
        model_type.from_formula(SMALL, travel, nests=nests, **TRAVEL)


def nested(data, formula=FORMULA, nests=FLY_GROUND, **options):
    return nl.NestedLogit.from_formula(formula, data, nests=nests, **TRAVEL, **options)


def test_overlap_points_to_the_cross_nested_logit(travel):
    with pytest.raises(ValueError, match="CrossNestedLogit"):
        nested(travel, nests={"n": ["bus", "car"], "m": ["bus", "train"]})


@pytest.mark.parametrize("formula", ["choice ~ 1", "choice ~ 1 | I(hinc > 30)"])
@pytest.mark.parametrize("model_type", [nl.NestedLogit, nl.SequentialNestedLogit])
def test_a_lambda_that_is_not_identified(travel, formula, model_type):
    with pytest.raises(ValueError, match=r"(?s)identified.*lambda|lambda.*identified"):
        model_type.from_formula(formula, travel, nests=FLY_GROUND, **TRAVEL).fit()


def test_all_scales_free_is_not_identified(travel):
    with pytest.raises(ValueError, match="fit_constrained"):
        nested(
            travel,
            SMALL,
            {mode.upper(): [mode] for mode in travel["mode"].unique()},
            normalization="RU1",
        ).fit()


def warned(function, category, text):
    with pytest.warns(ModelWarning) as caught:
        results = function()
    own = [w for w in caught if issubclass(w.category, category) and text in str(w.message)]
    assert own, [str(w.message) for w in caught]
    assert own[0].filename == __file__
    assert text in " ".join(results.summary().as_text().split())
    return results


def test_functional_form_alone(travel):
    warned(
        lambda: nested(travel, "choice ~ 1 | hinc + psize").fit(),
        SpecificationWarning,
        "functional form alone",
    )


def test_an_attribute_in_the_case_specific_part(travel):
    warned(
        lambda: nl.MultinomialLogit.from_formula("choice ~ gc | invt", travel, **TRAVEL).fit(),
        SpecificationWarning,
        "varies within cases",
    )


@pytest.mark.parametrize("slip", ["air.", "<b>air</b>", "plane"])
def test_a_stray_label(travel, slip):
    data = put(travel, 4, mode=slip)
    warned(
        lambda: nl.MultinomialLogit.from_formula("choice ~ 0 + gc", data, **TRAVEL).fit(),
        ModelWarning,
        "cases 2, which lack 'air'",
    )


def test_an_unseen_alternative_is_in_no_nest(travel):
    results = quietly(nested(travel, "choice ~ 0 + gc + ttme").fit)
    with pytest.warns(SpecificationWarning, match="'tram' is taken to be in no nest"):
        results.predict(travel.replace("bus", "tram"))


def test_lambda_outside_its_range(travel):
    warned(
        lambda: nested(travel, nests=PRIVATE_PUBLIC).fit(),
        EstimationWarning,
        "lambda:private = 2.227 is outside (0, 1]",
    )


def test_lambda_above_its_parents():
    def make(frame):
        return nl.NestedLogit.from_formula(
            "choice ~ 0 + x", frame, nests={"big": ["a", {"small": ["b", "c"]}]}, **KEYS
        )

    frame = with_simulated(random_frame(0, 3000), make, [1, 0.3, 0.7])
    results = warned(lambda: make(frame).fit(), EstimationWarning, "above its parent's ('big'")
    assert list(results.nest_parameters()["consistent"]) == [True, False]


def test_an_estimate_on_a_bound(travel):
    model = nested(travel, nests=PRIVATE_PUBLIC)
    results = warned(
        lambda: model.fit(bounds={"lambda": (0, 1)}),
        EstimationWarning,
        "On a bound: 'lambda:private'",
    )
    fixed = model.fit_constrained("lambda:private = 1")
    assert results.converged
    assert np.isnan(results.bse["lambda:private"])
    assert np.isnan(results.t_test("lambda:private = 0.5").pvalue)
    assert results.llf == pytest.approx(fixed.llf)
    np.testing.assert_allclose(results.bse.dropna(), fixed.bse.drop("lambda:private"), rtol=1e-5)


def test_no_convergence(travel):
    results = warned(lambda: nested(travel).fit(maxiter=1), ConvergenceWarning, "reached maxiter")
    assert not results.converged
    assert not results.mle_retvals["converged"]
    assert not results.lr_test().valid


def test_a_lambda_that_collapses_is_not_converged():
    frame = random_frame(0, 300, "abc")
    pair = frame[frame["alt"] != "c"]
    inside = frame["case"].map(pair.groupby("case")["choice"].max()) == 1
    frame["choice"] = np.where(
        inside, frame.index.isin(pair.groupby("case")["x"].idxmax()), frame["choice"]
    )
    model = nl.NestedLogit.from_formula("choice ~ x", frame, nests={"n": ["a", "b"]}, **KEYS)
    assert not warned(lambda: model.fit(), ConvergenceWarning, "did not converge").converged


def test_several_local_maxima(travel):
    model = nl.NestedLogit.from_formula(
        "choice ~ 0 + gc + ttme",
        travel,
        nests={"n": ["air", "bus"]},
        normalization="RU1",
        **TRAVEL,
    )
    near_the_mnl = model.fit([0, 0, 1])
    for options in ({}, {"start_params": near_the_mnl.params, "n_starts": 20}):
        results = warned(
            lambda o=options: model.fit(**o), EstimationWarning, "several local maxima"
        )
        assert results.llf > near_the_mnl.llf + 20
    weighted = nl.NestedLogit.from_formula(
        "choice ~ 0 + gc + ttme",
        travel.assign(weight=10),
        nests={"n": ["air", "bus"]},
        normalization="RU1",
        weights="weight",
        **TRAVEL,
    )
    warned(weighted.fit, EstimationWarning, f"{10 * results.llf:.3f}, {10 * near_the_mnl.llf:.3f}")


def test_a_lambda_that_runs_off(travel):
    model = nested(travel, "choice ~ gc", {"n": ["air", "car"]})
    assert not warned(
        lambda: model.fit({"lambda:n": 1}), ConvergenceWarning, "no finite maximum"
    ).converged


def test_a_singular_information_matrix(travel):
    def utility(params, data):
        return (params["a"] + params["b"]) * data["gc"] + params["c"] * data["ttme"]

    model = nl.NonlinearLogit.from_formula(
        "choice", travel, utility=utility, start_params={"a": 0, "b": 0, "c": 0}, **TRAVEL
    )
    results = warned(lambda: model.fit(), ModelWarning, "errors of 'a', 'b' are NaN")
    assert not results.converged
    assert results.bse["c"] == pytest.approx(
        nl.MultinomialLogit.from_formula("choice ~ 0 + gc + ttme", travel, **TRAVEL)
        .fit()
        .bse["ttme"],
        rel=1e-4,
    )


@pytest.mark.parametrize("code", [999999, -999999])
@pytest.mark.parametrize("row", [7, 4100, 8399])
def test_a_code_for_missing_on_an_available_row(travel, code, row):
    data = pd.concat(
        [travel.assign(individual=travel["individual"] + 210 * i) for i in range(10)],
        ignore_index=True,
    )
    with pytest.warns(
        ModelWarning, match=rf"'gc' is {code} in the cases {row // 4 + 1}, .* at most 269"
    ):
        nl.MultinomialLogit.from_formula(SMALL, put(data, row, gc=code), **TRAVEL)


def test_terms_collinear_but_for_rounding(travel):
    travel["total"] = (travel["gc"] / 3 + travel["invt"] / 7).astype("float32")
    warned(
        lambda: nl.MultinomialLogit.from_formula(SMALL + " + total", travel, **TRAVEL).fit(),
        ModelWarning,
        "'gc', 'invt', 'total' are collinear to five digits",
    )


def test_a_bound_rescues_a_separated_term(travel):
    model = nl.MultinomialLogit.from_formula(
        SMALL + " + s", travel.assign(s=travel["choice"] * (travel.index < 40)), **TRAVEL
    )
    assert quietly(model.fit, bounds={"s": (None, 3)}).params["s"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maxitr": 5}, "Did you mean 'maxiter'"),
        ({"method": "bfsg"}, "Did you mean 'bfgs'"),
        ({"cov_type": "HC3"}, "Unknown cov_type"),
        ({"cov_type": "cluster"}, "go together"),
        ({"cov_kwds": {"groups": "group"}}, "go together"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "gc"}}, "'gc' varies within"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [1, 2]}}, "one value for each"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": np.zeros(840)}}, "at least two"),
        ({"bounds": {"lamda:ground": (0, 1)}}, "Did you mean 'lambda:ground'"),
        ({"bounds": {"gc": (1, 0)}}, "lower, upper"),
        ({"start_params": [0, 1]}, "has 11 parameters"),
        ({"start_params": {"lambda:ground": 0}}, "cannot be 0"),
        ({"n_starts": 0}, "whole number"),
        ({"threads": 0}, "whole number"),
    ],
)
def test_bad_fit_options(travel, options, message):
    with pytest.raises(ValueError, match=message):
        nested(travel).fit(**options)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [("gc = 0, gc = 1", "contradict"), ("cost = 0", "The parameters are")],
)
def test_bad_constraints(travel, constraints, message):
    with pytest.raises(ValueError, match=message):
        nested(travel).fit_constrained(constraints)


def test_errors_at_prediction(travel):
    travel["size"] = np.where(travel["psize"] > 1, "party", "single")
    results = nl.MultinomialLogit.from_formula("choice ~ gc + ttme | size", travel, **TRAVEL).fit()
    for data, message in [
        (travel.drop(columns="gc"), "no column 'gc'"),
        (travel.replace("party", "crowd"), "unseen level 'crowd'"),
        (travel.replace("bus", "tram"), "unseen alternative 'tram' needs its own coefficient"),
        (travel.astype({"gc": str}), "numbers as text"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.predict(data)
    with pytest.raises(ValueError, match="Unknown which"):
        results.predict(which="probs")
    generic = nl.MultinomialLogit.from_formula("choice ~ 0 + gc", travel, **TRAVEL).fit()
    np.testing.assert_allclose(generic.predict(travel.replace("bus", "tram")), generic.predict())


def test_labels_stay_text(travel):
    travel["mode"] = travel["mode"].replace({"air": "<b>", "train": "a_b", "bus": "50%"})
    results = nl.NestedLogit.from_formula(
        FORMULA, travel, nests={"R&D": ["a_b", "50%", "car"]}, **TRAVEL
    ).fit()
    for shown in (
        results.summary(),
        results.summary2(),
        results.elasticities("gc").summary(),
        results.scenario(remove="car").summary(),
        results.get_margeff().summary(),
    ):
        assert "<b>" not in shown.as_html()
        assert "&lt;b&gt;" in shown.as_html()
        for escaped in (r"a\_b", r"50\%", r"\textless{}b\textgreater{}"):
            assert escaped in shown.as_latex()
    assert "<b>" not in results.hausman_mcfadden("<b>")._repr_html_()


def test_limits_are_refused_with_the_size(travel):
    frame = random_frame(0, 6000, "ab")
    for build, message in [
        (
            lambda: nl.MultinomialLogit.from_formula("choice ~ x | C(case)", frame, **KEYS),
            "6,000 parameters",
        ),
        (
            lambda: nl.MultinomialLogit.from_formula(
                "choice ~ x", frame.assign(alt=range(12000)), **KEYS
            ),
            "12,000 parameters",
        ),
        (
            lambda: nl.MixedLogit.from_formula(
                SMALL, travel, random={"gc": "normal"}, draws=10**9, **TRAVEL
            ),
            "1,000,000,000 draws",
        ),
        (
            lambda: nl.MultinomialProbit.from_formula(SMALL, travel, draws=10**9, **TRAVEL),
            "1,000,000,000 draws",
        ),
        (
            lambda: nl.HeteroscedasticLogit.from_formula(SMALL, travel, laguerre=10**6, **TRAVEL),
            "1,000,000 Laguerre",
        ),
    ]:
        with pytest.raises(nl.exceptions.LimitError, match=message):
            build()


def test_labels_are_not_formulas_or_mathematics(travel):
    names = {"air": "**", "train": "-- x", "bus": "=SUM(A1)", "car": "$5-$10"}
    data = travel.assign(mode=travel["mode"].map(names))
    results = nl.NestedLogit.from_formula(
        SMALL, data, nests={"@n": ["-- x", "=SUM(A1)", "$5-$10"]}, case="individual", alt="mode"
    ).fit()
    for shown in (results.get_prediction(average=True).summary(), results.summary()):
        cells = [cell.strip() for row in csv.reader(io.StringIO(shown.as_csv())) for cell in row]
        assert not any(cell.startswith(("=", "@", "--")) for cell in cells)
        assert not any(line.startswith("*") for line in shown.as_latex().splitlines())
        assert "mathjax_ignore" in shown.as_html()
    assert f"{results.params['ttme']:.5f}" in cells  # a negative number stays a number
    assert "mathjax_ignore" in results.scenario().table._repr_html_()


def logit_says(data, formula=SMALL, **options):
    return notes_of(
        lambda: nl.MultinomialLogit.from_formula(formula, data, **TRAVEL, **options).fit()
    )


def test_the_real_cause_is_named(travel):
    units = pd.DataFrame(
        [["id", "", "0/1", "min", "$", "min", "$", "k$", "", ""]], columns=travel.columns
    )
    closed = (travel["choice"] == 0) & (travel.index % 8 == 3)
    no_wait = travel.assign(ttme=travel["ttme"].where(travel["mode"] != "car"))
    assert "'air.'" in logit_says(put(travel, 0, mode="air."), "choice ~ gc | hinc")
    assert "'gc' is 1e+16" in logit_says(put(travel, 3, gc=1e16))
    assert "skiprows=[1]" in logit_says(pd.concat([units, travel], ignore_index=True))
    assert "available='car_av'" in logit_says(travel.assign(car_av=~closed))
    assert "ttme:among('air', 'train', 'bus')" in logit_says(no_wait)
    assert not logit_says(no_wait, "choice ~ gc + ttme:among('air', 'train', 'bus')")
    assert not logit_says(travel.assign(available=1, av=travel["psize"] > 1))


@pytest.mark.parametrize("code", [99999, 100_000, 9999, -99, -999])
@pytest.mark.parametrize("term", ["gc", "I(gc / hinc)"])
def test_a_repeated_code_for_missing(travel, code, term):
    data = travel.assign(
        gc=travel["gc"].mask((travel["choice"] == 0) & (travel.index % 50 == 0), code)
    )
    assert f"'gc' is {code} in the cases" in logit_says(data, f"choice ~ ttme + {term}")


def test_separation_names_the_item_and_counts_cases():
    frame, rng = random_frame(0, 30, ["liver", "a", "b", "c"]), np.random.default_rng(0)
    frame["y"] = np.concatenate([[-1, *rng.permutation([1, 0, 0])] for _ in range(30)])
    with pytest.raises(ValueError, match=r"in 30 cases.*It is 'liver'"):
        nl.BestWorstLogit.from_formula("y ~ 1", frame, **KEYS).fit()
