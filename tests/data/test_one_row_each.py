"""Data with one row for each case. statsmodels and the same data in long form give the answers."""

import gc
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import KEYS, assert_derivatives_agree, assert_same_fit, notes_of, quietly

import nlogit_sm as nl
import nlogit_sm.formula.api as nlf
from nlogit_sm.exceptions import DataError, SpecificationError

MODES = ["bike", "bus", "car", "rail"]
VARYING = {"cost": "cost.{alt}", "time": "{alt}_time"}
AVAILABLE = {"car": "has_car"}
NESTS = {"public": ["bus", "rail"]}


def make_people(n=500, seed=0):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(
        {
            "age": rng.uniform(20, 60, n),
            "pay": rng.uniform(1, 3, n),
            "school": rng.choice(["low", "mid", "top"], n),
            "female": rng.integers(0, 2, n),
            "has_car": (rng.random(n) < 0.8).astype(int),
            "home": np.arange(n) // 4,
            "w": rng.integers(1, 4, n // 4).repeat(4),
        },
        index=rng.permutation(n) + 1000,
    )
    cost, time = rng.uniform(1, 4, (2, n, 4))
    people[[f"cost.{mode}" for mode in MODES]] = cost
    people[[f"{mode}_time" for mode in MODES]] = time
    utility = np.outer(people["age"] - 40, [0, 0.04, -0.05, 0.02]) - cost - 0.5 * time
    utility[:, [1, 3]] += rng.normal(size=(n, 1))
    utility[:, 2] -= 99 * (1 - people["has_car"])
    people["y"] = (utility + rng.gumbel(size=(n, 4))).argmax(axis=1)
    return people.assign(mode=np.array(MODES)[people["y"]])


PEOPLE = make_people()


def as_long(people):
    return nl.wide_to_long(
        people.rename_axis("id").reset_index(),
        choice="mode",
        alternatives=MODES,
        varying=VARYING,
        available=AVAILABLE,
        case="id",
    )


def both(model, right="cost + time | age + female", **options):
    wide = model.from_formula(
        f"mode ~ {right}", PEOPLE, varying=VARYING, available=AVAILABLE, **options
    )
    return wide, model.from_formula(
        f"choice ~ {right}", as_long(PEOPLE), available="available", **KEYS, **options
    )


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ age + C(school) * female",
        "y ~ 0 + school + age",
        "y ~ 0 + age",
        "y ~ 1",
        "y ~ bs(age, df=5) + standardize(pay, ddof=1)",
        "y ~ I(age + 20000) + I(pay - pay.median())",
    ],
)
def test_it_is_statsmodels_mnlogit(formula):
    theirs = smf.mnlogit(formula, PEOPLE).fit(disp=0, maxiter=100)
    ours = nlf.mnlogit(formula, PEOPLE).fit()
    names = [f"{term}:{j}" for term in theirs.params.index for j in (1, 2, 3)]
    assert ours.params.index.tolist() == names
    np.testing.assert_allclose(ours.params, np.ravel(theirs.params), rtol=1e-6)
    np.testing.assert_allclose(ours.bse, np.ravel(theirs.bse), rtol=1e-5)
    assert (ours.llf, ours.nobs) == pytest.approx((theirs.llf, theirs.nobs))
    new = PEOPLE.tail(40).drop(columns="y")
    pd.testing.assert_frame_equal(ours.predict(new), theirs.predict(new), check_column_type=False)


def test_arrays_as_in_statsmodels():
    exog = sm.add_constant(PEOPLE[["age", "pay"]])
    theirs = sm.MNLogit(PEOPLE["mode"], exog).fit(disp=0)
    ours = nl.MultinomialLogit(PEOPLE["mode"], exog).fit()
    np.testing.assert_allclose(ours.params, np.ravel(theirs.params), rtol=1e-6)
    assert ours.df_model == theirs.df_model
    np.testing.assert_allclose(ours.predict(exog.to_numpy()[:5]), theirs.predict(exog[:5]))


def test_the_alternatives_and_their_order():
    ordered = pd.Categorical(PEOPLE["mode"], ["rail", "boat", "car", "bus", "bike"])
    assert nlf.mnlogit("mode ~ age", PEOPLE).alternatives == MODES
    assert nlf.mnlogit("C(y) ~ age", PEOPLE).alternatives == [0, 1, 2, 3]
    assert nlf.mnlogit("mode ~ age", PEOPLE.assign(mode=ordered)).alternatives == MODES[::-1]
    named = nlf.mnlogit("y ~ age", PEOPLE, alternatives=dict(enumerate(MODES)), base="car")
    assert_same_fit(named.fit(), nlf.mnlogit("mode ~ 1 | age", PEOPLE, base="car").fit())
    assert set(named.simulate(named.fit().params, 0)) == {0, 1, 2, 3}
    binary = nlf.mnlogit("female ~ age", PEOPLE).fit()
    np.testing.assert_allclose(binary.params, smf.logit("female ~ age", PEOPLE).fit(disp=0).params)


MODELS = [
    (nl.MultinomialLogit, {"weights": "w", "offset": "time", "scale_formula": "pay"}),
    (nl.MultinomialLogit, {"freq_weights": "w", "wtp_space": "cost"}),
    (nl.CensoredLogit, {"within": {"own": ["bike", "car"], "public": ["bus", "rail"]}}),
    (nl.NestedLogit, {"nests": NESTS}),
    (nl.SequentialNestedLogit, {"nests": NESTS}),
    (nl.CrossNestedLogit, {"nests": {**NESTS, "road": ["bus", "car"]}, "shared_lambda": True}),
    (nl.HeteroscedasticLogit, {}),
    (nl.MultinomialProbit, {"covariance": "independent"}),
    (nl.MixedLogit, {"error_components": NESTS, "panel": "home", "draws": 32}),
    (nl.LatentClassLogit, {"panel": "home", "membership": "w", "common": ["Intercept", "age"]}),
]


@pytest.mark.parametrize(("model", "options"), MODELS, ids=lambda x: getattr(x, "__name__", ""))
def test_every_model_gives_what_it_gives_on_long_data(model, options):
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": "home"}}
    wide, long = (quietly(each.fit, **errors) for each in both(model, "cost | age", **options))
    assert_same_fit(wide, long, rtol=1e-5)
    np.testing.assert_allclose(np.ravel(wide.predict()), long.predict(), atol=1e-6)
    found = [quietly(each.get_margeff, variables=["cost", "age"]).margeff for each in (wide, long)]
    np.testing.assert_allclose(*found, atol=1e-6)
    again = pickle.loads(pickle.dumps(wide))
    assert_same_fit(quietly(again.model.fit, **errors), wide)
    again.remove_data()
    pd.testing.assert_frame_equal(again.predict(PEOPLE), wide.predict())


def test_a_utility_function_sees_long_rows():
    def utility(params, data):
        return params["b"] * data["cost"] / data["pay"] + params["a"] * (data["alt"] == "car")

    options = {"utility": utility, "start_params": {"a": 0, "b": 0}}
    fit = nlf.nonlinear_logit("mode", PEOPLE, varying=VARYING, available=AVAILABLE, **options).fit()
    plain = both(nl.MultinomialLogit, "0 + among('car') + I(cost / pay)")[1].fit()
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-5)
    np.testing.assert_allclose(fit.elasticities("pay").mean, plain.elasticities("pay").mean, 1e-4)


@pytest.mark.parametrize("nests", [NESTS, {"a": ["bus", "rail"], "b": ["bike", "car"]}])
def test_derivatives(nests):
    model = both(nl.NestedLogit, "cost | age + pay | time", nests=nests, weights="w")[0]
    point = np.random.default_rng(0).uniform(0.3, 0.6, model.nparams) / 10
    assert_derivatives_agree(model, np.append(point[: -len(nests)], [0.6, 0.8][: len(nests)]))


RIGHT = "cost + I(time / pay) + age:among('rail') | school + female + np.log(pay)"


@pytest.mark.parametrize(
    "figure",
    [
        lambda fit, _: fit.scenario(scale={"cost": {"bus": 2}, "pay": 1.1}, by="school").table,
        lambda fit, _: fit.scenario(scale={"pay": {"bus": 2}}, remove="car").table,
        lambda fit, _: fit.scenario(add={"tram": "rail"}, shift={"cost": {"tram": 1}}).table,
        lambda fit, form: fit.scenario(form(PEOPLE.assign(**{"cost.bus": 1.0}))).table,
        lambda fit, form: fit.consumer_surplus(
            cost="cost", remove="bus", population=form(PEOPLE.head(99)), weights="w"
        ),
        lambda fit, _: fit.get_margeff(at="mean").summary_frame(),
        lambda fit, _: fit.get_margeff(at={"school": "top"}, by="female").summary_frame(),
        lambda fit, _: fit.elasticities("pay").by_case,
        lambda fit, _: fit.wtp("time", cost="cost"),
        lambda fit, _: fit.get_prediction().summary_frame(),
        lambda fit, _: fit.hausman_mcfadden(method="robust")[["statistic", "df"]],
        lambda fit, _: fit.score_test(add="time | w").statistic,
        lambda fit, _: fit.lr_test().statistic,
        lambda fit, _: fit.bootstrap(3, seed=0).replicates,
        lambda fit, form: fit.recalibrate([0.25] * 4, form(PEOPLE.head(99))).params,
        lambda fit, _: [fit.llnull, fit.hit_rate, fit.df_model],
    ],
)
def test_analyses_take_the_same_rows(figure):
    wide, long = (model.fit() for model in both(nl.NestedLogit, RIGHT, nests=NESTS))
    found = quietly(figure, wide, lambda people: people), quietly(figure, long, as_long)
    np.testing.assert_allclose(*found, rtol=1e-5, atol=1e-8)


def test_a_new_alternative_has_its_own_columns_if_they_are_there():
    wide, long = (model.fit() for model in both(nl.MultinomialLogit))
    add = {"tram": {"like": "car"}}
    found = wide.scenario(PEOPLE.assign(**{"cost.tram": 0.5}), add=add).table
    np.testing.assert_allclose(found, long.scenario(add=add, replace={"cost": {"tram": 0.5}}).table)


def test_arrays_and_blanks_follow_the_rows():
    people = PEOPLE.assign(age=PEOPLE["age"].mask(PEOPLE["home"] == 3)).set_axis([7] * 500)
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": people["home"].to_numpy()}}
    with pytest.warns(Warning, match="Dropped 4 cases"):
        fit = nlf.mnlogit("mode ~ age", people, weights=people["w"].to_numpy()).fit(**errors)
    kept = nlf.mnlogit("mode ~ age", people.dropna(), weights="w")
    assert_same_fit(fit, kept.fit(cov_type="cluster", cov_kwds={"groups": "home"}))
    assert fit.predict().isna().all(axis=1).tolist() == (people["home"] == 3).tolist()
    assert fit.model.simulate(fit.params, 0).isna().sum() == 4
    assert fit.model.data.frame.index.equals(people.index)


def test_ids_may_be_a_column():
    people = PEOPLE.reset_index(drop=True).assign(id=PEOPLE.index - 1000)
    model = nlf.mnlogit("mode ~ cost", people, varying=VARYING, available=AVAILABLE, case="id")
    fits = (
        model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        for groups in ("home", people.set_index("id")["home"].sort_index())
    )
    assert_same_fit(*fits)
    with pytest.raises(DataError, match="'home' repeats"):
        nlf.mnlogit("mode ~ cost", people, varying=VARYING, case="home")


def test_an_added_trait_is_tested_as_a_trait():
    fit = nlf.mnlogit("mode ~ age", PEOPLE).fit()
    assert fit.score_test(add="pay").statistic == fit.score_test(add="1 | pay").statistic


def long_frames():
    travel = nl.datasets.travel_mode()
    chosen = travel["mode"].where(travel["choice"] == 1).groupby(travel["individual"])
    yield "choice", travel
    yield "choice", travel.head(12)
    yield "choice", travel.sample(frac=1, random_state=0).set_index(["individual", "mode"])
    yield "choice", travel[(travel["choice"] == 1) | (travel.index % 7 > 0)]
    yield "choice", travel[["choice", "gc"]]
    yield "choice", travel.assign(choice=travel["choice"].map({0: "no", 1: "yes"}))
    yield "choice", travel.assign(choice=travel["choice"].mask(travel.index < 12))
    yield "mode", travel
    yield "took", travel.assign(took=chosen.transform("first")).drop(columns="choice")
    yield "rank", travel.assign(rank=travel.groupby("individual")["invt"].rank("first"))
    pair = travel.assign(person=travel["individual"] // 7, task=travel["individual"] % 7)
    yield "choice", pair.drop(columns="individual").sample(frac=1, random_state=0)


@pytest.mark.parametrize(("outcome", "frame"), long_frames())
def test_long_data_is_never_fitted_as_people(outcome, frame):
    with pytest.raises(SpecificationError, match="looks like long data"):
        nlf.mnlogit(f"{outcome} ~ gc", frame)


def test_the_remedies_for_long_data():
    travel = nl.datasets.travel_mode()
    assert "Pass case= ('individual')" in notes_of(lambda: nlf.mnlogit("choice ~ gc", travel))
    assert nlf.mnlogit("choice ~ gc", travel, varying={}).nobs == 840


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("mode ~ cost", {}, "varying={'cost': 'cost.{alt}'}"),
        ("mode ~ time", {"varying": {"cost": "cost.{alt}"}}, "varying={'time': '{alt}_time'}"),
        ("mode ~ cost + age", {"varying": VARYING}, "after the first bar"),
        ("mode ~ cost", {"varying": {"cost": ["age"] * 4}}, "order of alternatives="),
        ("mode ~ cost", {"varying": ["cost"]}, "must map each long column"),
        ("mode ~ cost", {"varying": {"cost": "c{task}{alt}"}}, "wide_to_long first"),
        ("mode ~ age", {"alternatives": MODES[:3]}, "Unknown alternative 'rail'"),
        ("mode ~ age", {"alt": "school"}, "needs case= too"),
        ("mode ~ age", {"alt": "school", "case": "home", "varying": {}}, "one or the other"),
        ("mode ~ age", {"outcome": "counts"}, "needs case="),
        ("pay ~ age", {}, "must hold each row's chosen alternative"),
        ("I(0 * y) ~ age", {}, "has only 0"),
        ("~ age", {}, "list the alternatives"),
        ("mode ~ age", {"available": {"bus": "has_car"}}, "chosen alternative that is unavailable"),
        ("mode ~ np.log(female)", {}, "infinite or undefined"),
    ],
)
def test_refusals(formula, options, words):
    assert words in notes_of(lambda: nlf.mnlogit(formula, PEOPLE, **options))


def test_what_looks_forgotten_warns():
    people = PEOPLE.rename(columns={"has_car": "car_av"})
    assert "available={'car': 'car_av'}" in notes_of(lambda: nlf.mnlogit("mode ~ age", people))
    rest = PEOPLE[PEOPLE["mode"] != "bike"]
    said = notes_of(lambda: nlf.mnlogit("mode ~ 0 + cost", rest, varying=VARYING))
    assert "columns for 'bike', which nobody chose" in said
    coded = PEOPLE.assign(age=PEOPLE["age"].mask(PEOPLE["home"] == 0, 9999))
    assert "'age' is 9999" in notes_of(lambda: nlf.mnlogit("mode ~ age", coded))
    assert "needs case=" in notes_of(lambda: nlf.rank_ordered_logit("y ~ age", PEOPLE))


@pytest.mark.parametrize("offset", [0, 1e5])
def test_traits_take_no_more_memory_for_more_alternatives(offset):
    def held(n_traits, n_alternatives, n=12000):
        rng = np.random.default_rng(0)
        people = pd.DataFrame(rng.normal(offset, 1, (n, n_traits))).add_prefix("x")
        formula = "y ~ " + " + ".join(people)
        people["y"] = rng.integers(n_alternatives, size=n)
        tracemalloc.start()
        fit = nlf.mnlogit(formula, people).fit()
        gc.collect()
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert fit.converged
        return size / n / 8

    # In numbers for each person and added trait. Repeating them would take 12.
    assert (held(9, 12) - held(1, 12)) / 8 < 4


SURVEY = pd.DataFrame(
    {
        "id": [7, 9],
        "age": [30, 50],
        **{"pick1": [1, 2], "pick2": [2, 2], "pick10": [1, np.nan]},
        **{"p1_1": [1, 2], "p1_2": [3, 4], "p2_1": [5, 6], "p2_2": [7, 8]},
        **{"p10_1": [9, np.nan], "p10_2": [10, np.nan]},
        **{"trip1": ["a", "b"], "trip2": ["c", "d"], "trip10": ["e", None]},
    }
)
TASKS = {
    "choice": "pick{task}",
    "alternatives": {1: "A", 2: "B"},
    "varying": {"price": "p{task}_{alt}", "trip": "trip{task}"},
}


def test_several_tasks_in_one_row():
    long = nl.wide_to_long(SURVEY, case="id", **TASKS)
    assert long.to_dict("list") == {
        "case": [1, 1, 2, 2, 3, 3, 4, 4, 5, 5],
        "alt": ["A", "B"] * 5,
        "choice": [1, 0, 0, 1, 1, 0, 0, 1, 0, 1],
        "price": [1, 3, 5, 7, 9, 10, 2, 4, 6, 8],
        "trip": list("aacceebbdd"),
        "task": [1, 1, 2, 2, 10, 10, 1, 1, 2, 2],
        "id": [7] * 6 + [9] * 4,
        "age": [30] * 6 + [50] * 4,
    }
    some = nl.wide_to_long(SURVEY, tasks=[2], **TASKS)
    assert some[["respondent", "price"]].to_numpy().tolist() == [[1, 5], [1, 7], [2, 6], [2, 8]]


def test_slips_in_the_tasks():
    for frame, options, words in (
        (SURVEY.rename(columns={"p2_1": "p21"}), TASKS, "no column 'p2_1'"),
        (SURVEY, {**TASKS, "choice": "took{task}"}, "No column of the data matches"),
        (SURVEY, {**TASKS, "tasks": [1, 1]}, "each value of {task} once"),
        (SURVEY.assign(task=1), TASKS, "two columns named 'task'"),
        (SURVEY, {"alternatives": [1, 2], "tasks": [1]}, "needs {task}"),
    ):
        assert words in notes_of(lambda f=frame, o=options: nl.wide_to_long(f, **o))


def test_a_renumbered_frame_is_not_paired_with_other_people():
    people = make_people().reset_index(drop=True)
    fit = nlf.mnlogit("mode ~ age + pay", people).fit()
    ordered = people.sort_values("age").assign(pay=lambda frame: frame["pay"] + 1)
    expected = fit.scenario(shift={"pay": 1}, by=["school"]).table
    pd.testing.assert_frame_equal(fit.scenario(ordered, by=["school"]).table, expected)
    with pytest.raises(DataError, match="renumbered"):
        fit.scenario(ordered.reset_index(drop=True), by="school")


def test_lists_of_columns_and_one_person():
    people = make_people().assign(old=lambda frame: frame["age"] > 40)
    fit = nlf.mnlogit("mode ~ age", people).fit()
    counts = fit.shares(by=["school", "old"])["observed_count"]
    expected = people.groupby(["school", "old", "mode"]).size()
    np.testing.assert_array_equal(counts.loc[expected.index], expected)
    np.testing.assert_allclose(fit.predict({"age": people["age"].iloc[0]}), fit.predict().head(1))


def test_a_filtered_long_frame_is_still_long(travel):
    for rows in (travel[travel["mode"] != "air"], travel[travel["gc"] < 120], travel.head(8)):
        with pytest.raises(SpecificationError, match=r"looks like long data.*'individual'"):
            nlf.mnlogit("choice ~ gc", rows)


def test_a_few_people_are_not_taken_for_long_data():
    rng = np.random.default_rng(0)
    for size in rng.integers(12, 60, 100):
        people = pd.DataFrame(rng.integers(0, [2, 5, 8, 40], (size, 4)), columns=list("yabx"))
        assert "long data" not in notes_of(lambda rows=people: nlf.mnlogit("y ~ x", rows))


def test_a_number_of_tasks_is_not_one_task():
    wide = pd.DataFrame({"q1": ["a"], "q2": ["b"]})
    with pytest.raises(SpecificationError, match=r"range\(1, 3\)"):
        nl.wide_to_long(wide, choice="q{task}", alternatives=["a", "b"], tasks=2)


@pytest.mark.parametrize("blank", [np.nan, None, " "])
@pytest.mark.parametrize("options", [{}, {"varying": {}}, {"varying": {}, "alternatives": MODES}])
def test_an_outcome_that_is_blank_throughout(blank, options):
    with pytest.raises(DataError, match="'empty'"):
        nlf.mnlogit("empty ~ age", PEOPLE.assign(empty=blank), **options)
