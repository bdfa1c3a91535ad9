import functools
import io
import pickle
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from helpers import FLY_GROUND, ROOT, SMALL, TRAVEL, assert_printed, assert_same_fit, quietly
from statsmodels.iolib.smpickle import load_pickle
from statsmodels.tools.sm_exceptions import ValueWarning

import nlogit_sm as nl

SAVE = """
import sys, numpy, patsy, nlogit_sm as nl
UNIT = 60
def hours(minutes):
    return numpy.sqrt(minutes / UNIT)
travel = nl.datasets.travel_mode()
travel["size"] = numpy.where(travel["psize"] > 1, "party", "single")
formula = "choice ~ center(gc) + bs(ttme, df=3) + hours(invt)"
formula += "+ cr(invc, df=2, constraints='center') | standardize(hinc) + C(size, Sum)"
options = {"nests": {"g": ["train", "bus"]}, "case": "individual", "alt": "mode"}
results = nl.NestedLogit.from_formula(formula, travel, **options).fit()
results.save(sys.argv[1], remove_data=True)
travel.assign(expected=results.predict()).to_csv(sys.argv[2])
"""


def test_a_new_process_predicts_with_the_fitted_transforms(tmp_path):
    saved, table = tmp_path / "results.pickle", tmp_path / "travel.csv"
    subprocess.run([sys.executable, "-W", "ignore", "-c", SAVE, saved, table], check=True)
    few = pd.read_csv(table).head(8).drop(columns="choice")
    for load in (nl.load, nl.ChoiceResults.load, load_pickle):
        np.testing.assert_allclose(load(str(saved)).predict(few), few["expected"], rtol=1e-10)


def test_a_saved_file_names_only_the_entry_point(mnl):
    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.append(f"{module}.{name}")
            return super().find_class(module, name)

    found = []
    Recorder(io.BytesIO(pickle.dumps(mnl))).load()
    assert found == ["nlogit_sm._restore.restore"]


def test_a_loaded_result_is_whole(travel, tmp_path):
    data = (
        travel.convert_dtypes()
        .assign(mode=travel["mode"].astype("category"), tags=[[1]] * 840)
        .set_index(["individual", "group"])
    )
    results = nl.NestedLogit.from_formula(
        SMALL, data, nests=FLY_GROUND, weights="psize", **TRAVEL
    ).fit_constrained("invt = -0.01")
    results.bootstrap(3, seed=0)
    results.save(tmp_path / "results")
    loaded = nl.load(tmp_path / "results")
    pd.testing.assert_series_equal(loaded.predict(), results.predict())
    for analysis in (
        lambda r: r.elasticities("gc").bse,
        lambda r: r.scenario(scale={"gc": 2}).table,
        lambda r: r.bootstrap_results,
        lambda r: r.model.fit(cov_type="cluster", cov_kwds={"groups": "group"}).cov_params(),
    ):
        pd.testing.assert_frame_equal(analysis(loaded), analysis(results))


def test_saving_without_data_leaves_the_results_and_the_model_theirs(mnl):
    small, full = io.BytesIO(), io.BytesIO()
    mnl.save(small, remove_data=True)
    mnl.save(full)
    assert len(small.getvalue()) < len(full.getvalue()) / 10
    mnl.model.fit().remove_data()
    assert len(mnl.predict()) == 840


def test_what_a_release_pickled_by_its_private_module_still_opens(travel):
    """Never write fixtures/by_module.pickle again."""
    saved = pickle.loads((ROOT / "tests" / "fixtures" / "by_module.pickle").read_bytes())
    for name, found in saved["public"].items():
        assert found is getattr(nl, name)
    assert saved["results types"] == [
        each._results_type for each in (nl.LatentClassLogit, nl.SequentialNestedLogit)
    ]
    for text, shown in saved["shown"].items():
        assert str(shown).split() == text.split()
    assert saved["clustered"].pvalue == pytest.approx(saved["pvalue"])
    assert saved["parameter"] == nl.Parameter("rho", start=0.9, null=1)
    assert saved["methods"] == [
        nl.ChoiceModel.predict,
        nl.ChoiceResults.wtp,
        nl.ChoiceResults.scenario,
    ]
    assert saved["params"].rho == 0.5
    assert saved["errors"].parameters("ab") == []


def test_an_analysis_can_be_sent_to_another_process(mnl):
    for analysis, errors in (
        (mnl.elasticities("gc"), "bse"),
        (mnl.get_margeff(), "margeff_se"),
        (mnl.get_prediction(), "se"),
    ):
        twin = pickle.loads(pickle.dumps(analysis))
        np.testing.assert_array_equal(getattr(twin, errors), getattr(analysis, errors))


def test_a_later_format_is_refused(mnl):
    restore, (_, *rest) = mnl.__reduce__()
    with pytest.raises(ValueError, match="format 99"):
        restore(99, *rest)


def test_format_1_still_opens(travel):
    """fixtures/format1.pickle was written by the first release. Never write it again."""
    saved = pickle.loads((ROOT / "tests" / "fixtures" / "format1.pickle").read_bytes())
    nested = saved["nested"]
    assert_printed(nested.llf, "-166.64835")
    assert_printed(nested.bse["lambda:private"], ".47193")
    assert_printed(nested.lr_test().statistic, "12.5906")
    whole = saved.pop("with data")  # simulated
    assert_same_fit(whole.model.fit(), whole)
    assert (whole.elasticities("price").bse > 0).all().all()
    assert saved["sequential"].lower.llf + saved["sequential"].upper.llf == pytest.approx(
        saved["sequential"].llf
    )
    for name, results in saved.items():
        assert f"{results.llf:.5f}" in results.summary().as_text()
        if name not in ("ranked", "best-worst"):
            chosen = results.predict(travel)[travel["choice"] == 1]
            assert np.log(chosen).sum() == pytest.approx(results.llf, abs=1e-4)


def test_format_2_still_opens(travel):
    """Never write fixtures/format2.pickle again."""
    saved = pickle.loads((ROOT / "tests" / "fixtures" / "format2.pickle").read_bytes())
    assert_printed(saved["nested"].llf, "-166.64835")
    whole = saved.pop("with data")  # simulated
    assert whole.model.loglike(whole.params) == pytest.approx(whole.llf, abs=1e-6)
    assert len(whole.conditional_means()) == 15
    assert saved["money"].use_t
    assert saved["classes"].class_shares()["estimate"].sum() == pytest.approx(1)
    for name, results in saved.items():
        assert f"{results.llf:.5f}" in results.summary().as_text()
        chosen = results.predict(travel)[travel["choice"] == 1]
        # A mixed logit predicts on other draws than those of its fit.
        slack = 0.2 if name == "mixed" else 1e-4
        assert np.log(chosen).sum() == pytest.approx(results.llf, abs=slack)


def test_a_file_without_its_data_still_knows_its_sample(travel):
    """Never write fixtures/format2_weighted.pickle again."""
    small = nl.load(ROOT / "tests" / "fixtures" / "format2_weighted.pickle")
    travel["rate"] = travel["mode"].map({"air": 0.5, "train": 0.25, "bus": 0.0, "car": -1.0})
    options = {"freq_weights": "psize", "sampling_correction": "rate", **TRAVEL, "base": "air"}
    large = nl.MultinomialLogit.from_formula("choice ~ gc + ttme", travel, **options).fit()
    assert large.lr_test(small).valid
    assert large.lr_test(small).statistic == pytest.approx(2 * (large.llf - small.llf))

    nested = pickle.loads((ROOT / "tests" / "fixtures" / "format3.pickle").read_bytes())["nested"]
    for unit, is_the_same in ((1, True), (2, False)):
        frame = travel.assign(gc=travel["gc"] ** unit)
        logit = nl.MultinomialLogit.from_formula("choice ~ gc", frame, **TRAVEL).fit()
        assert nested.lr_test(logit).valid == is_the_same


def test_format_3_still_opens(travel):
    """Never write fixtures/format3.pickle again."""
    saved = pickle.loads((ROOT / "tests" / "fixtures" / "format3.pickle").read_bytes())
    assert_printed(saved["nested"].llf, "-166.64835")
    assert saved["nested"].label == "Greene"
    whole, counts = saved["with data"], saved["counts"]  # simulated
    frame = whole.model.data.frame
    assert counts.bic == pytest.approx(3 * np.log(frame["choice"].sum()) - 2 * counts.llf)
    again = quietly(whole.model.fit, whole.bootstrap(2, seed=0).replicates.iloc[0], maxiter=0)
    shares = again.get_prediction(frame[frame["case"] < 10], average=True).predicted
    np.testing.assert_allclose(shares, [0.2, 0.3, 0.5])
    results, people = saved["dummies"], travel.assign(pair=0, party=1)
    ends = [results.predict(people.assign(pair=value, party=0)) for value in (1, 0)]
    np.testing.assert_allclose(
        results.get_margeff(variables="pair", population=people).margeff.iloc[0],
        (ends[0] - ends[1]).to_numpy().reshape(-1, 4).mean(axis=0),
    )


def test_format_4_still_opens():
    """Never write fixtures/format4.pickle again."""
    saved = pickle.loads((ROOT / "tests" / "fixtures" / "format4.pickle").read_bytes())
    wide, given = saved["wide"], saved["given"]  # simulated
    frame = wide.model.data.frame
    prob = wide.predict(frame.drop(columns="took")).to_numpy()
    assert np.log(prob[np.arange(60), frame["took"] - 1]).sum() == pytest.approx(wide.llf)
    assert_same_fit(wide.model.fit(), wide)
    assert wide.local_maxima["starts"].tolist() == [2]
    odds = np.exp([0, -0.5 * 2])
    trip = pd.DataFrame({"case": 1, "alt": ["a", "b"], "cost": [0, 2]})
    np.testing.assert_allclose(given.predict(trip), odds / odds.sum())
    assert given.bse["cost"] == pytest.approx(0.1)


def test_the_users_attributes_are_saved_unless_they_cannot_be(travel):
    results = nl.MultinomialLogit.from_formula(SMALL, travel, **TRAVEL).fit()
    results.label, results.lock, results.source = "first", threading.Lock(), travel
    file = io.BytesIO()
    with pytest.warns(ValueWarning, match="'lock'.*'source'"):
        results.save(file, remove_data=True)
    loaded = pickle.loads(file.getvalue())
    assert (loaded.label, hasattr(loaded, "source")) == ("first", False)


POWER = 0.5


def from_the_module(x):
    return x**POWER


@functools.cache
def cached_root(value):
    return value**0.5


def test_the_users_functions_work_in_another_process(travel, tmp_path):
    roots = [
        np.vectorize(lambda v: v**0.5),
        functools.partial(lambda x, p: x**p, p=0.5),
        from_the_module,
        lambda x: x.map(cached_root),
    ]
    fits = [
        nl.MultinomialLogit.from_formula(
            "choice ~ root(gc)", travel, eval_env={"root": root}, **TRAVEL
        ).fit()
        for root in roots
    ]
    (tmp_path / "fits").write_bytes(pickle.dumps((fits, travel, fits[0].predict())))
    code = (
        "import pickle; fits, data, expected = pickle.load(open('fits', 'rb'));"
        "assert all((fit.predict(data) - expected).abs().max() < 1e-9 for fit in fits)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_what_cannot_be_saved_is_named(travel):
    lock = threading.Lock()

    def guarded(x):
        with lock:
            return x / 10

    results = nl.MultinomialLogit.from_formula("choice ~ guarded(gc)", travel, **TRAVEL).fit()
    with pytest.raises(ValueError, match=r"'guarded', which cannot be saved.*lock"):
        results.save(io.BytesIO())


def test_remove_data_leaves_no_respondent(travel):
    df = travel.assign(individual="secret " + travel["individual"].astype(str))
    df.loc[0, "ttme"] = np.nan

    def relative(x):
        return x / df["hinc"].mean()

    def saved(term):
        names, file = {"df": df, "relative": relative}, io.BytesIO()
        model = quietly(
            nl.MultinomialLogit.from_formula,
            f"choice ~ ttme + {term}",
            df,
            eval_env=names,
            **TRAVEL,
        )
        model.fit().save(file, remove_data=True)
        return file.getvalue()

    assert b"secret" not in saved("I(gc / df.hinc.mean())")
    with pytest.raises(ValueError, match=r"'relative\(gc\)' uses an object"):
        saved("relative(gc)")


def test_a_simulated_model_keeps_its_points(travel, monkeypatch):
    results = quietly(
        nl.MixedLogit.from_formula(
            SMALL, travel, random={"ttme": "normal"}, draws=16, sequence="halton", **TRAVEL
        ).fit
    )
    content = pickle.dumps(results)
    monkeypatch.setattr("scipy.stats.qmc.Halton", None)
    pd.testing.assert_series_equal(pickle.loads(content).predict(), results.predict())
