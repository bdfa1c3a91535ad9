"""The test of segments, against separate fits and against one model with every interaction."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, assert_same_fit, logit_choices, notes_of, quietly, random_frame

import nlogit_sm as nl
import nlogit_sm.formula.api as nlf

FRAME = random_frame(7, 600, "abc", absent=0.2).sample(frac=1, random_state=0)
FRAME["old"] = FRAME["person"] % 2
FRAME["choice"] = logit_choices(FRAME, FRAME["x"] * (1 + 0.3 * FRAME["old"]) - FRAME["price"])
FRAME["weight"], FRAME["town"] = 1 + FRAME["person"] % 3, FRAME["case"] % 23
OPTIONS = {"base": "a", **KEYS}
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}


@pytest.mark.parametrize(
    ("own", "errors"),
    [
        ({}, {}),
        ({}, CLUSTERS),
        ({"weights": "weight"}, {}),
        ({"freq_weights": "weight"}, CLUSTERS),
        ({"weights": "weight", "offset": "z"}, {"cov_type": "HC1"}),
    ],
)
@pytest.mark.parametrize("traits", ["1", "old"])
def test_it_is_the_lr_test_of_every_interaction(own, errors, traits):
    pooled, wide = (
        nlf.mnlogit(formula, FRAME, **OPTIONS, **own).fit(**errors)
        for formula in (
            f"choice ~ x + price | {traits}",
            "choice ~ x + price + x:old + price:old | old",
        )
    )
    found, expected = pooled.segment_test("old"), wide.lr_test(pooled)
    assert found.df == expected.df == (4 if traits == "1" else 2)
    assert (found.statistic, found.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


def test_each_segment_has_whole_results_of_its_own():
    frame = FRAME.assign(open=(FRAME["choice"] == 1) | (FRAME["z"] < 1))

    def fit(rows):
        model = nlf.nlogit(
            "choice ~ x + price + z", rows, nests={"n": ["b", "c"]}, available="open", **OPTIONS
        )
        return model.fit_constrained("z = 0, lambda:n = 0.8", **CLUSTERS)

    test = fit(frame).segment_test(["old", frame["w"] > 0])
    assert list(test.fits) == [(0, False), (0, True), (1, False), (1, True)] and test.df == 12
    found = pickle.loads(pickle.dumps(test.fits[1, False]))
    expected = fit(frame[(frame["old"] == 1) & (frame["w"] <= 0)])
    assert_same_fit(found, expected)
    pd.testing.assert_series_equal(found.predict(), expected.predict(), rtol=1e-5)
    assert found.nobs == expected.nobs and f"{expected.llf:.3f}" in str(test)
    assert "(1, False)" in str(quietly(nl.compare, test.fits))


def test_a_transform_keeps_the_whole_samples_centre_and_a_constraint_its_hold():
    pooled = nlf.mnlogit("choice ~ x + price | center(w) + old", FRAME, **OPTIONS)
    test = pooled.fit_constrained("x = -price").segment_test("old")
    rows = FRAME.assign(w=FRAME["w"] - FRAME["w"].mean()).query("old == 1")
    expected = nlf.mnlogit("choice ~ x + price | w", rows, **OPTIONS).fit_constrained("x = -price")
    found = test.fits[1].params.rename(lambda name: name.replace("center(w)", "w"))
    np.testing.assert_allclose(found[expected.params.index], expected.params, rtol=1e-6)
    np.testing.assert_allclose(
        test.fits[1].predict(FRAME.query("old == 1")), expected.predict(), 1e-6
    )
    assert test.df == 3 and "cannot identify 'old:" in " ".join(test.fits[1].notes)
    held = pooled.fit_constrained("old:b = 0")
    assert "In the segment 0: 'old:" in notes_of(lambda: held.segment_test("old"))


def test_rows_of_people():
    people = FRAME[FRAME["choice"] == 1]
    test = nlf.mnlogit("alt ~ w", people).fit().segment_test("old")
    expected = nlf.mnlogit("alt ~ w", people[people["old"] == 1]).fit()
    assert_same_fit(test.fits[1], expected)
    pd.testing.assert_frame_equal(test.fits[1].predict(), expected.predict(), rtol=1e-6)


def test_a_panel_keeps_its_people_whole():
    slope = np.random.default_rng(0).normal(1, 1.5, 150)[FRAME["person"]]
    frame = FRAME.assign(choice=logit_choices(FRAME, slope * FRAME["x"]))

    def fit(rows):
        options = {"random": {"x": "normal"}, "panel": "person", **OPTIONS}
        return nl.MixedLogit.from_formula("choice ~ 0 + x", rows, **options).fit()

    pooled = fit(frame)
    parts = sum(fit(rows).llf for _, rows in frame.groupby("old"))
    assert pooled.segment_test("old").statistic == pytest.approx(2 * (parts - pooled.llf), abs=0.1)
    assert "split a panel member" in notes_of(lambda: pooled.segment_test(frame["w"] > 0))


def test_what_cannot_be_tested():
    fit = nlf.mnlogit("choice ~ x", FRAME, **OPTIONS).fit()
    assert "no other" in notes_of(lambda: fit.segment_test(FRAME["old"] > 5))
    took_a = FRAME["case"].isin(FRAME.query("choice == 1 and alt == 'a'")["case"])
    assert "In the segment False: Nobody chose 'a'" in notes_of(lambda: fit.segment_test(took_a))
    steps = nl.SequentialNestedLogit.from_formula(
        "choice ~ x", FRAME, nests={"n": ["b", "c"]}, **OPTIONS
    )
    assert "to_fiml" in notes_of(lambda: quietly(steps.fit).segment_test("old"))
    shares = nlf.mnlogit("I(choice / 2 + 0.1) ~ x", FRAME, outcome="counts", **OPTIONS).fit()
    assert not shares.segment_test("old").valid


def test_the_table_of_small_hsiao_has_each_test_on_one_split():
    fit = nlf.mnlogit("choice ~ x + price", FRAME, **OPTIONS).fit()
    table = fit.small_hsiao(seed=np.random.default_rng(4))
    assert table.columns.equals(fit.hausman_mcfadden().columns)
    for label, row in table.iterrows():
        test = fit.small_hsiao(label, seed=4)
        assert row[["statistic", "df", "pvalue"]].tolist() == [test.statistic, test.df, test.pvalue]


def test_a_constraint_between_terms_of_other_sizes_is_their_sum():
    frame = FRAME.assign(cents=100 * FRAME["price"])
    tied = nlf.mnlogit("choice ~ x + cents", frame, **OPTIONS).fit_constrained(
        "x = -100 * cents", **CLUSTERS
    )
    summed = nlf.mnlogit("choice ~ I(x - price)", frame, **OPTIONS).fit(**CLUSTERS)
    assert tied.segment_test("old").pvalue == pytest.approx(summed.segment_test("old").pvalue, 1e-5)
