"""Tests and intervals under clusters, weights and weak data, and comparing models."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import KEYS, logit_choices, maker, notes_of, quietly, random_frame, with_simulated
from scipy import special, stats

import nlogit_sm as nl
from nlogit_sm._fit.estimator import Estimator

NESTS = {"one": ["a", "b"], "two": ["c", "d"]}
nested = maker(nl.NestedLogit, nests=NESTS)


@pytest.fixture(scope="module")
def frame():
    return with_simulated(random_frame(1, 400, "abcd"), nested, [1, -0.7, 0.6, 0.8])


def clustered(model, groups="person", **options):
    return quietly(model.fit, cov_type="cluster", cov_kwds={"groups": groups}, **options)


def logit(formula, frame, **options):
    return nl.MultinomialLogit.from_formula(formula, frame, **KEYS, **options)


def test_copies_of_a_case_add_no_evidence(frame):
    copies = pd.concat(
        frame.assign(case=frame["case"] + 1000 * i, of=frame["case"]) for i in range(4)
    )
    once, often = clustered(nested(frame), "case"), clustered(nested(copies), "of")
    shared = maker(nl.NestedLogit, nests=NESTS, shared_lambda=True)
    for test in (
        lambda r, d: r.lr_test(),
        lambda r, d: r.lr_test(shared(d).fit()),
        lambda r, d: r.lr_test(r.model.fit_constrained("x = 0.9")),
    ):
        first, second = test(once, frame), test(often, copies)
        assert second.statistic == pytest.approx(4 * first.statistic)
        assert second.pvalue == pytest.approx(first.pvalue, rel=0.05)
        assert "Rao and Scott" in str(second)
    ends = [r.conf_int(method="profile") for r in (once, often)]
    np.testing.assert_allclose(*ends, rtol=0.003)
    assert often.score_test(add="price").pvalue == pytest.approx(
        once.score_test(add="price").pvalue
    )


def test_one_restriction_is_divided_by_its_design_effect(frame):
    frame = frame.assign(weight=np.exp(frame["w"]))
    model = logit("choice ~ x + z + price", frame, weights="weight")
    results, small = model.fit(), logit("choice ~ x + z", frame, weights="weight").fit()
    effect = results.bse["price"] ** 2 / -np.linalg.inv(model.hessian(results.params))[-1, -1]
    expected = stats.chi2.sf(2 * (results.llf - small.llf) / effect, 1)
    assert results.lr_test(small).pvalue == pytest.approx(expected)
    results.remove_data()
    assert pickle.loads(pickle.dumps(results)).lr_test(small).pvalue == pytest.approx(expected)


def test_few_clusters_use_students_t(frame):
    model = logit("choice ~ 0 + x + z", frame.assign(town=frame["case"] % 8))
    results, t = clustered(model, "town"), stats.t(7)
    np.testing.assert_allclose(results.conf_int()[1], results.params + t.ppf(0.975) * results.bse)
    np.testing.assert_allclose(results.pvalues, 2 * t.sf(abs(results.tvalues)))
    assert results.t_test("x = 0").pvalue == pytest.approx(results.pvalues["x"])
    assert results.wald_test("x = 0").pvalue == pytest.approx(results.pvalues["x"])
    np.testing.assert_allclose(results.wald_test_terms().table["pvalue"], results.pvalues)
    row = results.wtp("x", "z").iloc[0]
    assert row["upper"] == pytest.approx(row["estimate"] + t.ppf(0.975) * row["std_err"])
    assert "t with 7 degrees" in results.summary().as_text()
    assert "few clusters" in str(results.score_test(NESTS))
    results.use_t = False
    pd.testing.assert_frame_equal(
        results.conf_int(), clustered(model, "town", use_t=False).conf_int()
    )
    assert not pickle.loads(pickle.dumps(results)).use_t


def test_iia_tests_that_assume_independence_say_so(frame):
    results = clustered(logit("choice ~ x + z", frame))
    for test in (results.hausman_mcfadden("a"), results.small_hsiao("a")):
        assert not test.valid
        assert "robust" in test.reason
    assert results.hausman_mcfadden("a", "robust").valid
    assert "does not apply" in notes_of(lambda: results.hausman_mcfadden("a", bootstrap=9))


def test_the_bootstrap_p_value_is_a_rank(frame):
    strong = with_simulated(frame, nested, [1, -0.7, 0.1, 0.1])
    results = logit("choice ~ 0 + x + z", strong).fit()
    test = results.hausman_mcfadden(["a", "b"], "robust", bootstrap=19)
    assert test.pvalue == 1 / 20
    assert test.statistic == results.hausman_mcfadden(["a", "b"], "robust").statistic
    assert "bootstrap=499" in str(results.hausman_mcfadden("a"))


def test_a_profile_stays_within_bounds_and_reports_failure(frame, monkeypatch):
    results = nested(frame).fit(bounds={"lambda": (0, 0.95)})
    ends = results.conf_int(method="profile", cols=["lambda:two"]).iloc[0]
    assert ends[1] == pytest.approx(0.95)
    held = results.model.fit_constrained({"lambda:two": ends[0]}, bounds={"lambda": (0, 0.95)})
    assert 2 * (results.llf - held.llf) == pytest.approx(3.8415, abs=1e-3)
    estimate = Estimator.estimate
    monkeypatch.setattr(Estimator, "estimate", lambda *a: replace(estimate(*a), status="stalled"))
    with pytest.warns(Warning, match="is NaN: the refit"):
        assert results.conf_int(method="profile", cols="x").isna().all().all()


def test_fiellers_ends_are_where_the_linear_test_rejects(frame):
    def z(results, value):
        return abs(results.t_test([1, value]).tvalue.item())

    strong, weak = (logit(f"choice ~ 0 + x + {c}", frame).fit() for c in ("z", "price"))
    for end in strong.wtp("x", "z", method="fieller").iloc[0][["lower", "upper"]]:
        assert z(strong, end) == pytest.approx(1.959964)
    row = quietly(weak.wtp, "x", "price", method="fieller").iloc[0]
    assert (row["lower"], row["upper"]) == (-np.inf, np.inf)
    for end in row[["excluded_from", "excluded_to"]]:
        assert z(weak, end) == pytest.approx(1.959964)
    assert "method='fieller'" in notes_of(lambda: weak.wtp("x", "price"))


def test_surplus_with_a_weak_cost(frame):
    """One more unit of x on every alternative is worth the willingness to pay for x."""
    weak = logit("choice ~ 0 + x + price", frame).fit()
    better = frame.assign(x=frame["x"] + 1)
    row = quietly(weak.consumer_surplus, better, "price", method="fieller").loc["mean"]
    assert (row["lower"], row["upper"]) == (-np.inf, np.inf)
    for end in row[["excluded_from", "excluded_to"]]:
        assert abs(weak.t_test([1, end]).tvalue.item()) == pytest.approx(1.959964)
    assert "method='fieller'" in notes_of(lambda: weak.consumer_surplus(better, "price"))
    assert "method='krinsky-robb'" in notes_of(lambda: weak.wtp_distribution("x", "price"))


def test_the_score_test_for_terms_is_the_textbook_one(frame):
    small, large = logit("choice ~ x + z", frame).fit(), logit("choice ~ x + z + price | w", frame)
    point = small.params.reindex(large.exog_names, fill_value=0)
    score = large.score(point)
    test = small.score_test(add="price | w")
    assert (test.df, test.statistic) == (
        4,
        pytest.approx(score @ np.linalg.solve(-large.hessian(point), score)),
    )
    gappy = logit("choice ~ x", frame.assign(z=frame["z"].mask(frame["case"] == 3))).fit()
    assert "missing values" in notes_of(lambda: gappy.score_test(add="z"))


def test_leaving_one_cluster_out(frame):
    frame = frame.assign(town=frame["case"] % 3)
    table = clustered(logit("choice ~ x", frame), "town").cross_validate(3)
    expected = [
        logit("choice ~ x", part).loglike(logit("choice ~ x", frame.drop(part.index)).fit().params)
        for _, part in frame.groupby("town")
    ]
    np.testing.assert_allclose(sorted(table["llf"]), sorted(expected))
    lone = logit("choice ~ x + I(z * (town == 0))", frame).fit()
    with pytest.warns(Warning, match="had no maximum"):
        assert lone.cross_validate(3, groups="town")["llf"].isna().sum() == 1


def test_vuong(frame):
    first = logit("choice ~ x", frame).fit()
    second = logit("choice ~ z", frame.sample(frac=1, random_state=0)).fit()
    gap = np.log(first.predict(frame) / second.predict(frame))[frame["choice"] == 1]
    test = nl.vuong_test(first, second)
    assert test.statistic == pytest.approx(stats.ttest_1samp(gap, 0).statistic)
    assert test.pvalue == pytest.approx(2 * special.ndtr(-abs(test.statistic)))
    assert "lr_test" in nl.vuong_test(first, logit("choice ~ x + z", frame).fit()).reason
    with pytest.raises(ValueError, match="different samples"):
        nl.vuong_test(first, logit("choice ~ z", frame[4:]).fit())


def test_the_table_for_a_paper():
    frame = random_frame(2, 3000, "abcd").assign(choice=lambda d: logit_choices(d, d["x"]))
    fits = {"MNL & co": logit("choice ~ x", frame).fit(), "nested": quietly(nested(frame).fit)}
    found, lam = nl.compare(fits), fits["nested"].params["lambda:one"]
    assert found.table.loc["lambda:one"].tolist() == ["", f"{lam:.4f}"]  # not far from 1
    assert found.table.loc["x", "nested"].endswith("***")
    assert found.table.loc["Cases"].tolist() == ["3,000"] * 2
    assert r"MNL \& co" in found.as_latex()
    assert "MNL &amp; co" in found.as_html()
    with pytest.warns(Warning, match="differs from that of"):
        nl.compare([*fits.values(), logit("choice ~ x", frame[4:]).fit()])
