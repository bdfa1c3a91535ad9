"""Names as they are typed, what a summary shows, and calls that nearly were right."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import TRAVEL, assert_same_fit, notes_of, quietly

import nlogit_sm as nl
import nlogit_sm.formula.api as nlf

TRIPS = nl.datasets.travel_mode()
FORMULA = """choice ~ I(gc/100) + ttme + hinc:among("air","bus")"""
MODEL = nlf.mnlogit(FORMULA, TRIPS, **TRAVEL)


def test_a_name_may_be_typed_with_any_spaces_and_quotes():
    fit, name = MODEL.fit(), "I(gc / 100)"
    expected = MODEL.fit_constrained({name: -1, MODEL.exog_names[-1]: 0})
    for typed in (
        "I(gc/100)=-1, hinc:among('air','bus') = 0",
        ["2*I( gc /100 ) = -2", 'hinc : among("air", "bus")'],
        ("I(gc/100) = -1", "hinc:among('air','bus') = 0"),
        {"I(gc/100)": -1, "hinc:among('air','bus')": 0},
    ):
        assert_same_fit(MODEL.fit_constrained(typed), expected)
    assert fit.t_test("I(gc/100)").pvalue == pytest.approx(fit.pvalues[name])
    assert fit.conf_int(cols="I(gc/100)").index.tolist() == [name]
    assert quietly(MODEL.fit, {"I(gc/100)": -3}, maxiter=0).params[name] == pytest.approx(-3)
    assert quietly(MODEL.fit, bounds={"I(gc/100)": (-0.5, 0)}).params[name] == pytest.approx(-0.5)
    assert fit.wtp("hinc:among('air','bus')", "gc", method="fieller").shape == (1, 4)
    options = {"random": {"I(gc/100)": "lognormal"}, "wtp_space": "I(gc/100)", **TRAVEL}
    assert f"sd:{name}" in nl.MixedLogit.from_formula(FORMULA, TRIPS, **options).exog_names
    assert "given twice" in notes_of(lambda: MODEL.fit({"I(gc/100)": 1, name: 2}))


def test_a_space_within_a_label_still_tells_two_apart():
    trips = TRIPS.replace({"mode": {"air": "red bus", "train": "redbus"}})
    fit = nlf.mnlogit("choice ~ gc", trips, **TRAVEL).fit_constrained("Intercept:red  bus = 1")
    assert fit.bse[fit.bse == 0].index.tolist() == ["Intercept:red bus"]


def test_the_summary_states_the_constraints_so_that_they_can_be_typed_again():
    typed = "Intercept:air - 2 * Intercept:bus = -1, -ttme = 0.1, Intercept:train = Intercept:bus"
    fit = MODEL.fit_constrained(typed)
    line = re.search("Constraints: (.*)", fit.summary().extra_txt)[1]
    assert line == (
        "Intercept:air = 2 * Intercept:bus - 1; ttme = -0.1; Intercept:train = Intercept:bus"
    )
    assert_same_fit(MODEL.fit_constrained(line.split(";")), fit)
    assert "Constraints" not in str(MODEL.fit().summary())


@pytest.mark.parametrize(
    ("unit", "form"), [(1, r"\d\.\d{5}"), (100, r"\d\.\d{7}"), (1e8, r"\d\.\d{4}e.\d\d")]
)
def test_a_column_has_one_number_format_that_keeps_three_digits(unit, form):
    fit = nlf.mnlogit("choice ~ gc + ttme", TRIPS.assign(gc=TRIPS["gc"] * unit), **TRAVEL).fit()
    rows = [line.split(",") for line in fit.summary().tables[1].as_csv().splitlines()[1:]]
    cells = np.array(rows)[:, [1, 2, 5, 6]]
    assert all(re.fullmatch(f"-?{form}", cell) for cell in cells.ravel())
    np.testing.assert_allclose(cells[:, 1].astype(float), fit.bse, rtol=5e-3)


def test_html_needs_no_style_sheet():
    html = MODEL.fit().summary().as_html()
    assert html.count("padding") == len(re.findall("<t[dh] ", html)) > 0


def test_labels_rename_whole_names_and_their_parts():
    fits = [nlf.mnlogit("choice ~ I(gc/100) | hinc", TRIPS, **TRAVEL).fit()]
    labels = {"I(gc/100)": "Cost", "hinc": "Income", "air": "Air", "hinc:bus": "B", "Cases": "N"}
    table = nl.compare(fits, labels=labels).table
    assert table.index[:15:2].tolist() == [
        *("Intercept:Air", "Intercept:train", "Intercept:bus", "Cost"),
        *("Income:Air", "Income:train", "B", "N"),
    ]
    np.testing.assert_array_equal(table, nl.compare(fits).table)
    assert "Did you mean 'hinc'" in notes_of(lambda: nl.compare(fits, labels={"hink": "Income"}))


def test_a_near_miss_names_the_call(mnl):
    wide = pd.DataFrame({"y": list("abba" * 5), "p.a": np.arange(20) % 3, "p.b": 1})
    rows = nlf.mnlogit("y ~ p", wide, varying={"p": "p.{alt}"}).fit()
    for action, advice in {
        lambda: mnl.scenario(add={"gc": 20}): "shift={'gc': 20}",
        lambda: mnl.consumer_surplus(cost="gc", add={"gc": {"bus": 2}}): "shift={'gc': {'bus': 2}}",
        lambda: mnl.scenario({"gc": {"bus": 1.2}}): "scale= multiplies",
        lambda: mnl.scenario({"gc": 1.2}): "scale= multiplies",
        lambda: mnl.scenario(scale={"bus": {"gc": 1.2}}): "scale={'gc': {'bus': 1.2}}",
        lambda: mnl.elasticities("log(gc)"): "Name 'gc' itself",
        lambda: mnl.get_margeff(variables="hinc:air"): "Name 'hinc' itself",
        lambda: rows.scenario(scale={"p.a": 2}): "{'p': {'a': ...}}",
        lambda: mnl.t_test("gc / ttme = 1"): "nlcom",
        lambda: nlf.mnlogit("choice ~ log(gc)", TRIPS, **TRAVEL): "np.log(x)",
    }.items():
        assert advice in notes_of(action)
