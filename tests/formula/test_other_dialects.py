"""A formula or a file from R or Stata fits the model that was meant, or says what to type."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, PLAIN, assert_same_fit, logit_choices, notes_of, random_frame
from statsmodels.tools.sm_exceptions import ValueWarning

import nlogit_sm as nl

FRAME = random_frame(0, 300, "abc").assign(
    age=lambda frame: 20 + frame["case"] % 50,
    size=lambda frame: 1 + frame["case"] % 3,
    male=lambda frame: frame["case"] % 2,
    rich=lambda frame: frame["case"] // 2 % 2,
)
FRAME["choice"] = logit_choices(FRAME, FRAME["x"] - FRAME["price"])


def model(formula=PLAIN, frame=FRAME, **options):
    return nl.MultinomialLogit.from_formula(formula, frame, **{**KEYS, **options})


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("x | age + I(age^2)", "I(age**2)"),
        ("x | age + age^2", "I(age**2)"),
        ("x | age + age**2", "I(age**2)"),
        ("x | age*age", "I(age**2)"),
        ("x + price**3", "I(price**3)"),
        ("price/z", "I(price / z)"),
        ("x - z", "I(x - z)"),
        ("x | I(age > 30 & male)", "each comparison in brackets"),
        ("x | I((age > 30) + (size > 1))", "1 * before the first"),
        ("(x + z)/price", "/ price)"),
        ("x/(price)", "I(x / price)"),
        ("x*z*x", "I(x**2)"),
        ("I(-(age > 30) * x)", "Write -1 *"),
        ("x:I(~male)", "(x == 0)"),
        ("x | I(male & size)", "(a != 0) & (b != 0)"),
        ("x + (1 | person)", "MixedLogit"),
        ("log(price)", "np.log(x)"),
        ("x | factor(size)", "C(x)"),
        ("x | i.size", "C(size)"),
        ("x | ib2.size", "C(size, Treatment(2))"),
        ("x | c.age##c.age", "I(x**2)"),
        ("x + offset(z)", "offset='x'"),
    ],
)
def test_another_meaning_is_never_silent(terms, remedy):
    assert remedy in notes_of(lambda: model(f"choice ~ {terms}"))


@pytest.mark.parametrize(
    "terms",
    [
        "x | I(male ^ rich)",
        "x | I(size & 2) + I(~(age > 30)) + I(male | rich)",
        "I(-x) + I(-male * z)",
        "(x + z + price)**2",
        "x * z - x:z",
        "x | C(size) / age",
        "x | I((age > 30) & (size > 1))",
        "x | I((age < 30) + (age > 60))",
    ],
)
def test_what_is_meant_in_python_passes(terms):
    assert notes_of(lambda: model(f"choice ~ {terms}")) == ""


def test_a_zero_before_the_bar_has_a_remark():
    without, kept = (model(f"choice ~ {first} | age").fit() for first in "01")
    assert without.params.index.tolist() == ["age:b", "age:c"]
    assert "R's mlogit keeps them" in " ".join(without.summary().as_text().split())
    assert "mlogit" not in kept.summary().as_text()


@pytest.mark.parametrize("codes", [[997, 998, 999], [-7, -8, -9], [-1, -2], [888, 999], [-9, 999]])
def test_several_codes_for_missing(codes):
    coded = np.resize(codes, 300)[FRAME["case"]]
    frame = FRAME.assign(age=FRAME["age"].mask(FRAME["case"] < 12, coded))
    said = notes_of(lambda: model("choice ~ x | age", frame))
    assert all(str(code) in said for code in codes)


def test_statas_missing_values_are_missing():
    frame = FRAME.assign(x=FRAME["x"].mask(FRAME["case"] < 5))
    file = io.BytesIO()
    frame[["x"]].to_stata(file, write_index=False)
    read = frame.assign(x=pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)["x"])
    assert read["x"].dtype == object
    with pytest.warns(ValueWarning, match="Dropped 5 cases"):
        results = model(PLAIN, read).fit()
    assert_same_fit(results, model(PLAIN, FRAME[FRAME["case"] >= 5]).fit())
    assert read["x"].dtype == object


def test_long_ids_stay_apart():
    frame = FRAME.assign(shop=10**18 + FRAME["size"], case=10**18 + FRAME["case"])
    long, short = model("choice ~ x | C(shop)", frame).fit(), model("choice ~ x | C(size)").fit()
    np.testing.assert_allclose(long.params, short.params)
    np.testing.assert_allclose(long.get_margeff().margeff, short.get_margeff().margeff)
    np.testing.assert_allclose(long.predict(frame[::-1])[::-1], short.predict())
    floats = FRAME.assign(shop=1e18 + 1e6 * FRAME["size"])
    assert "may have merged" in notes_of(lambda: model("choice ~ x | C(shop)", floats))


def test_lists_of_columns_in_wide_data():
    wide = FRAME.pivot(index=["person", "case"], columns="alt", values=["x", "z", "choice"])
    wide = wide.set_axis([f"{name}{'abc'.index(alt) + 1}" for name, alt in wide.columns], axis=1)
    long = nl.wide_to_long(
        wide.reset_index().rename(columns={"case": "task"}),
        choice=["choice1", "choice2", "choice3"],
        alternatives=[*"abc"],
        varying={"x": ["x1", "x2", "x3"], "z": pd.Series({"c": "z3", "a": "z1", "b": "z2"})},
        case=["person", "task"],
    )
    assert_same_fit(model(PLAIN, long).fit(), model().fit())


def test_a_labelled_choice_may_hold_names():
    wide = pd.DataFrame({"mode": pd.Categorical(["bus", "car", "bus"])})
    long = nl.wide_to_long(wide, choice="mode", alternatives={1: "car", 2: "bus"})
    assert long["choice"].tolist() == [0, 1, 1, 0, 0, 1]


def test_one_row_for_each_person_needs_no_case():
    people = FRAME[FRAME["choice"] == 1].rename(columns={"alt": "job"})
    said = notes_of(lambda: nl.MultinomialLogit.from_formula("job ~ age", people, case="case"))
    assert "leave case= and alt= out" in said


def test_the_remedy_for_a_trait_written_once_can_be_typed():
    data = FRAME.assign(age=FRAME["age"].where(FRAME["alt"] == "a"))
    said = notes_of(lambda: model("choice ~ x | age", data, missing="raise"))
    exec(re.search(r"data\[.*?transform\('first'\)", said)[0], {"data": data})
    assert_same_fit(model("choice ~ x | age", data).fit(), model("choice ~ x | age").fit())


@pytest.mark.parametrize("term", ["C(size)", "Q('net age')", "np.log(age)"])
def test_the_remedy_for_a_trait_before_the_bar_can_be_typed(term):
    frame = FRAME.assign(**{"net age": FRAME["age"]})
    said = notes_of(lambda: model(f"choice ~ x + {term}", frame).fit())
    assert re.search(r"\.\.\. \| (.*?)\) or limit", said)[1] == term
