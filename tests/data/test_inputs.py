"""Data as people keep it gives the clean frame's fit."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import FLY_GROUND, FORMULA, TRAVEL, assert_same_fit, shared_data

import nlogit_sm as nl


def fit(data, formula=FORMULA, **options):
    return nl.NestedLogit.from_formula(
        formula, data, **{"nests": FLY_GROUND, **TRAVEL, **options}
    ).fit()


@pytest.fixture(scope="module")
def clean():
    return fit(nl.datasets.travel_mode())


def with_empty_rows(data):
    return data.reindex([-1, *data.index[:100], -2, *data.index[100:], -3])


def through_stata(data):
    file = io.BytesIO()
    labelled = data.assign(
        mode=data["mode"].astype("category"),
        choice=pd.Categorical.from_codes(data["choice"], ["No", "Yes"]),
    )
    labelled.astype({"hinc": "int8", "gc": "float32"}).to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def as_arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


def as_polars(data):
    return pytest.importorskip("polars").DataFrame(data.to_dict("list"))


FORMS = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "repeated index": lambda d: d.set_axis([0] * len(d)),
    "ids in the index": lambda d: d.set_index(["individual", "mode"]),
    "ids in both": lambda d: d.set_index("individual", drop=False),
    "text ids": lambda d: d.assign(individual="p" + d["individual"].astype(str)),
    "float ids": lambda d: d.assign(individual=d["individual"] / 7),
    "huge ids with gaps": lambda d: d.assign(individual=2**60 - 3 * d["individual"]),
    "date ids": lambda d: d.assign(individual=pd.to_datetime(d["individual"], unit="D")),
    "unused levels": lambda d: d.assign(
        mode=pd.Categorical(d["mode"], ["ship", "car", "bus", "train", "air"])
    ),
    "nullable": lambda d: d.convert_dtypes(),
    "objects": lambda d: d.astype(object),
    "arrow": as_arrow,
    "polars": as_polars,
    "stata": through_stata,
    "boolean": lambda d: d.assign(choice=d["choice"] == 1),
    "yes and no": lambda d: d.assign(
        choice=np.where(d["choice"], "YES", np.where(d.index % 2, "no", "No "))
    ),
    "chosen label": lambda d: d.assign(
        choice=d["mode"].where(d["choice"] == 1).groupby(d["individual"]).transform("first")
    ),
    "empty rows": with_empty_rows,
    "empty rows, nullable": lambda d: with_empty_rows(
        d.assign(choice=d["choice"] == 1)
    ).convert_dtypes(),
    "unused missing column": lambda d: d.assign(other=np.nan),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_fit(travel, clean, form):
    data = FORMS[form](travel)
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    results = fit(data)
    assert_same_fit(results, clean)
    assert results.nobs == 210
    np.testing.assert_allclose(results.predict(data), results.predict())
    np.testing.assert_allclose(
        results.scenario(scale={"gc": {"bus": 1.1}}).table.loc["air"],
        clean.scenario(scale={"gc": {"bus": 1.1}}).table.loc["air"],
        rtol=1e-5,
    )
    if before is not None:
        pd.testing.assert_frame_equal(data, before)
        assert results.predict().index.equals(data.index)


def test_later_edits_do_not_reach_the_model(travel, clean):
    results = fit(travel)
    travel.loc[:, "gc"] = 0
    pd.testing.assert_frame_equal(results.elasticities("gc").mean, clean.elasticities("gc").mean)


@pytest.mark.parametrize("label_outcome", [False, True])
def test_alternatives_labelled_zero_and_minus_one(travel, clean, label_outcome):
    travel["mode"] = travel["mode"].map({"air": -1, "train": 1, "bus": 2, "car": 0})
    if label_outcome:
        travel = FORMS["chosen label"](travel)
    results = fit(with_empty_rows(travel), nests={"ground": [1, 2, 0]}, base=0)
    np.testing.assert_allclose(results.params, clean.params)
    assert list(results.params.index[:3]) == ["Intercept:-1", "Intercept:1", "Intercept:2"]


def test_names_with_spaces_and_accents(travel, clean):
    renamed = travel.rename(
        columns={
            "gc": "coût | total",
            "ttme": "dure\u0301e",
            "choice": "my choice",
            "mode": "travel mode",
        }
    )
    results = fit(
        renamed,
        "Q('my choice') ~ Q('coût | total') + dure\u0301e + invt + invc | hinc",
        alt="travel mode",
    )
    np.testing.assert_allclose(results.params, clean.params)
    np.testing.assert_allclose(
        results.elasticities("coût | total").mean, clean.elasticities("gc").mean
    )


@pytest.mark.parametrize("filler", [np.nan, 1e6, np.inf, 0])
def test_unavailable_rows_are_absent_rows(travel, filler):
    formula = "choice ~ center(gc) + np.log(invt) + ttme | hinc"
    closed = (travel["choice"] == 0) & (travel.index % 7 == 6)
    ship = travel[travel["mode"] == "air"].assign(mode="ship", choice=0, open="no")
    filled = travel.assign(
        open=np.where(closed, "no", "yes"),
        **{c: travel[c].astype(float).mask(closed, filler) for c in ("gc", "invt", "hinc")},
    )
    results = fit(
        pd.concat([filled, ship]), formula, available="open", nests={**FLY_GROUND, "sea": ["ship"]}
    )
    assert_same_fit(results, fit(travel[~closed], formula))
    assert results.model.alternatives == ["air", "train", "bus", "car"]


@pytest.mark.parametrize("factor", [1e7, 1e-7])
@pytest.mark.parametrize("column", ["gc", "hinc"])
def test_units(travel, clean, column, factor):
    results = fit(travel.assign(**{column: travel[column] * factor}))
    np.testing.assert_allclose(results.tvalues, clean.tvalues, rtol=1e-6)
    hypothesis = "gc = 0, hinc:air = 0, lambda:ground = 1"
    assert results.wald_test(hypothesis).statistic == pytest.approx(
        clean.wald_test(hypothesis).statistic
    )
    assert results.hausman_mcfadden("air").statistic == pytest.approx(
        clean.hausman_mcfadden("air").statistic
    )
    np.testing.assert_allclose(
        results.elasticities(column).bse, clean.elasticities(column).bse, rtol=1e-5
    )


@pytest.mark.parametrize("offset", [1e4, 1e9])
@pytest.mark.parametrize("column", ["gc", "hinc"])
def test_offsets(travel, clean, column, offset):
    results = fit(travel.assign(**{column: travel[column] + offset}))
    assert results.llf == pytest.approx(clean.llf, abs=1e-5)
    np.testing.assert_allclose(results.tvalues[3:], clean.tvalues[3:], rtol=1e-5)
    np.testing.assert_allclose(results.predict(), clean.predict(), atol=1e-6)
    assert results.lr_test().statistic == pytest.approx(clean.lr_test().statistic, abs=1e-4)


def test_offsets_in_two_steps_and_under_ru1(travel):
    def steps(data):
        return nl.SequentialNestedLogit.from_formula(
            FORMULA, data, nests=FLY_GROUND, **TRAVEL
        ).fit()

    moved, plain = (
        steps(travel.assign(gc=travel["gc"] + 1e8, hinc=travel["hinc"] + 1e8)),
        steps(travel),
    )
    slopes = ~plain.params.index.str.startswith("Intercept")
    np.testing.assert_allclose(moved.tvalues[slopes], plain.tvalues[slopes], rtol=1e-5)
    assert fit(travel.assign(gc=travel["gc"] + 3000), normalization="RU1").llf == pytest.approx(
        -148.63860, abs=1e-5
    )
    with pytest.raises(ValueError, match=r"center\(gc\)"):
        fit(travel.assign(gc=travel["gc"] + 1e7), normalization="RU1")


def test_small_integers_do_not_overflow(travel):
    formula = "choice ~ gc + ttme + invt + invc | I(hinc ** 2)"
    assert_same_fit(fit(travel.astype({"hinc": "int8"}), formula), fit(travel, formula))


class TestMissing:
    @pytest.mark.parametrize("column", ["gc", "hinc", "choice", "mode", "weight", "open"])
    def test_the_whole_case_is_dropped(self, travel, column):
        travel = travel.assign(weight=1, open=1)
        holed = travel.assign(**{column: travel[column].mask(travel.index.isin([1, 9]))})
        formula, options = (
            "choice ~ center(gc) + ttme + invt + invc | hinc",
            {"freq_weights": "weight", "available": "open"},
        )
        with pytest.warns(
            UserWarning, match=f"Dropped 2 cases with missing values in '{column}'.* 1, 3"
        ):
            results = fit(holed, formula, **options)
        assert_same_fit(results, fit(travel[~travel["individual"].isin([1, 3])], formula))
        assert "Dropped 2 cases" in results.summary().as_text()
        assert results.predict().isna().sum() == 8
        with pytest.raises(ValueError, match=f"missing values in '{column}'"):
            fit(holed, missing="raise", **options)

    def test_dropping_only_the_alternative(self, travel):
        holed = travel.assign(gc=travel["gc"].mask(travel.index.isin([5, 11])))  # row 11 was chosen
        with pytest.warns(UserWarning) as caught:
            results = fit(holed, missing="drop_alternative")
        assert [str(w.message)[:14] for w in caught] == ["Dropped 1 case", "Treated 1 row "]
        assert_same_fit(results, fit(travel.drop(index=[5, 8, 9, 10, 11])))

    def test_a_comparison_does_not_hide_a_gap(self, travel):
        with pytest.warns(UserWarning, match="Dropped 1 case"):
            fit(
                travel.assign(psize=travel["psize"].mask(travel.index == 0)),
                FORMULA + " + I(psize > 1)",
            )

    def test_rows_outside_among_may_hold_anything(self, travel):
        formula = "choice ~ gc + invt + invc + np.log(ttme):among('air', 'train', 'bus')"
        expected = fit(
            travel.assign(wait=np.log(travel["ttme"].clip(1))), "choice ~ gc + invt + invc + wait"
        )
        for data in (travel, travel.assign(ttme=travel["ttme"].replace(0, np.nan))):
            results = fit(data, formula)
            assert results.llf == pytest.approx(expected.llf)
            assert np.isfinite(results.elasticities("ttme").mean).all().all()

    def test_at_prediction(self, travel, clean):
        with pytest.warns(UserWarning, match="Dropped 1 case"):
            predicted = clean.predict(travel.assign(gc=travel["gc"].mask(travel.index == 0)))
        assert predicted[:4].isna().all()
        np.testing.assert_allclose(predicted[4:], clean.predict()[4:])


SAVED_AS = {
    "byte-order mark": (lambda text: text.encode("utf-8-sig"), None),
    "windows lines": (lambda text: text.replace("\n", "\r\n").encode(), None),
    "empty rows": (lambda text: (text + ",,,,,,,,,\n" * 3).encode(), None),
    "trailing commas": (lambda text: text.replace("\n", ",\n").encode(), None),
    "quoted": (
        lambda text: ('"' + text.strip().replace(",", '","').replace("\n", '"\n"') + '"').encode(),
        None,
    ),
    "semicolons": (lambda text: text.replace(",", ";").encode(), "sep="),
    "tabs": (lambda text: text.replace(",", "\t").encode(), "sep="),
    "title row": (lambda text: ("Survey,,,,,,,,,\n" + text).encode(), "skiprows="),
    "spaces after commas": (lambda text: text.replace(",", ", ").encode(), "Did you mean ' mode'"),
    "repeated header": (lambda text: (text + text.partition("\n")[0]).encode(), "holds 'choice'"),
    "a total row": (
        lambda text: (text + ",,210,1,1,1,1,1,1,1\n").encode(),
        "case id 'individual' is missing",
    ),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_resaved_csv_gives_the_same_fit_or_the_cause(travel, clean, way):
    save, message = SAVED_AS[way]
    data = pd.read_csv(io.BytesIO(save(travel.to_csv(index=False, lineterminator="\n"))))
    if message is None:
        assert_same_fit(fit(data), clean)
    else:
        with pytest.raises(ValueError, match=message):
            fit(data)


class TestWideToLong:
    def test_round_trip(self, travel, clean):
        names = ["gc", "ttme", "invt", "invc"]
        wide = travel.pivot(index="individual", columns="mode", values=names)
        wide.columns = [f"{name}.{mode}" for name, mode in wide.columns]
        wide = wide.join(travel[travel["choice"] == 1].set_index("individual")[["mode", "hinc"]])
        long = nl.wide_to_long(
            wide,
            choice="mode",
            alternatives=["air", "train", "bus", "car"],
            varying={n: n + ".{alt}" for n in names},
        )
        assert list(long.columns) == ["case", "alt", "choice", *names, "hinc", "individual"]
        assert_same_fit(fit(long, case="case", alt="alt"), clean)

    def test_maps_and_availability(self):
        wide = shared_data("wide/swissmetro")
        wide = wide[wide["PURPOSE"].isin([1, 3]) & (wide["CHOICE"] != 0)]
        long = nl.wide_to_long(
            wide,
            choice="CHOICE",
            alternatives={1: "train", 2: "sm", 3: "car"},
            varying={"time": {"train": "TRAIN_TT", "sm": "SM_TT", "car": "CAR_TT"}},
            available={"train": "TRAIN_AV", "car": "CAR_AV"},
        )
        columns = ["case", "alt", "choice", "available", "time"]
        pd.testing.assert_frame_equal(
            long.assign(time=long["time"] / 100)[columns],
            shared_data("swissmetro")[columns],
            check_dtype=False,
        )

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"alternatives": ["a", "c"]}, "Unknown alternative 'b'"),
            ({"varying": {"p": "q.{alt}"}}, "no column 'q.a'"),
            ({"varying": {"p": "p.a"}}, "pattern"),
            ({"varying": {"id": "p.{alt}"}}, "two columns named 'id'"),
            ({"case": "id"}, "repeats"),
        ],
    )
    def test_errors(self, change, message):
        wide = pd.DataFrame({"pick": ["a", "b"], "p.a": [1, 2], "p.b": [3, 4], "id": [1, 1]})
        with pytest.raises(ValueError, match=message):
            nl.wide_to_long(
                wide,
                **{
                    "choice": "pick",
                    "alternatives": ["a", "b"],
                    "varying": {"p": "p.{alt}"},
                    **change,
                },
            )
