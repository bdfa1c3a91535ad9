"""statsmodels' own tools give the right number on our results, or are refused in words."""

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, PLAIN, logit_choices, quietly, random_frame
from scipy import sparse
from statsmodels.stats import sandwich_covariance
from statsmodels.tools.sm_exceptions import ValueWarning

import nlogit_sm as nl
from nlogit_sm.exceptions import SpecificationError

FRAME = random_frame(0, 200, "abcd").assign(times=lambda frame: frame["case"] % 3)
FRAME["choice"] = logit_choices(FRAME, FRAME["x"] - FRAME["z"])


def logit(frame=FRAME, **options):
    return nl.MultinomialLogit.from_formula(PLAIN, frame, **KEYS, **options)


def test_sandwiches_allow_for_frequencies():
    copies = FRAME.loc[FRAME.index.repeat(FRAME["times"])]
    copies = copies.assign(case=3 * copies["case"] + copies.groupby(level=0).cumcount())
    expected = logit(copies.reset_index()).fit(cov_type="HC0").cov_params()
    results = logit(freq_weights="times").fit()
    found = sandwich_covariance.cov_white_simple(results, use_correction=False)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_sandwiches_are_refused_where_they_would_be_wrong():
    nests = {"one": ["a", "b"], "two": ["c", "d"]}
    for results in (
        logit().fit_constrained("x = 1"),
        quietly(logit().fit, bounds={"x": (None, 0.5)}),
        quietly(nl.SequentialNestedLogit.from_formula(PLAIN, FRAME, nests=nests, **KEYS).fit),
    ):
        with pytest.raises(SpecificationError, match="Pass cov_type='HC0'"):
            sandwich_covariance.cov_white_simple(results)


def test_labelled_weights_are_read_by_name():
    results = logit().fit()
    (x, z), covariance = results.params, results.cov_params()
    weights = pd.Series({"z": 2.0, "x": 1.0})
    assert results.t_test(weights).effect.item() == pytest.approx(x + 2 * z)
    assert results.t_test(weights[["z"]].to_frame().T).effect.item() == pytest.approx(2 * z)
    variance = np.array([1, 2]) @ covariance.to_numpy() @ [1, 2]
    assert results.cov_params(weights).item() == pytest.approx(variance)
    reversed_order = covariance.iloc[::-1, ::-1]
    assert results.t_test("x", cov_p=reversed_order).sd.item() == pytest.approx(results.bse["x"])
    bounded = quietly(logit().fit, bounds=pd.DataFrame([[-9, 9], [0, 0.5]], ["z", "x"]))
    assert bounded.params["x"] == pytest.approx(0.5)
    with pytest.raises(SpecificationError, match="'y'"):
        results.t_test(pd.Series({"y": 1.0}))


def test_the_estimates_cannot_be_edited_in_silence():
    results = logit().fit()
    before = results.params.copy()
    results.params["x"] = 0.0
    with pytest.warns(ValueWarning, match="maxiter=0"):
        pd.testing.assert_series_equal(results.params, before)
    with pytest.raises(SpecificationError, match="maxiter=0"):
        results.params = 2 * before


def test_a_sparse_design():
    design = sparse.csr_matrix(FRAME[["x", "z"]].to_numpy())
    results = nl.MultinomialLogit(FRAME["choice"], design, case=FRAME["case"]).fit()
    np.testing.assert_allclose(results.params, logit().fit().params)


def test_groups_by_case_warn_where_their_order_is_in_doubt():
    expected = logit().fit(cov_type="cluster", cov_kwds={"groups": "person"}).cov_params()
    groups = FRAME.groupby("case")["person"].first()
    np.testing.assert_allclose(
        sandwich_covariance.cov_cluster(logit().fit(), groups), expected, 1e-5
    )
    with pytest.warns(ValueWarning, match="not the sorted order"):
        found = sandwich_covariance.cov_cluster(logit(FRAME[::-1]).fit(), groups[::-1])
    np.testing.assert_allclose(found, expected, 1e-5)
