import io

import numpy as np
import pytest
from helpers import SMALL, TRAVEL, quietly
from scipy import stats

import nlogit_sm as nl

Figure = pytest.importorskip("matplotlib.figure").Figure


def drawn(plot, *args, **options):
    ax = Figure().subplots()
    assert plot(*args, ax=ax, **options) is ax.figure
    ax.figure.savefig(io.BytesIO())
    return ax


def test_tree(travel):
    travel["mode"] = travel["mode"].replace("bus", "$x^$")
    results = quietly(
        nl.NestedLogit.from_formula(
            SMALL, travel, nests={"ground": ["car", {"public": ["train", "$x^$"]}]}, **TRAVEL
        ).fit
    )
    texts = [text.get_text() for text in drawn(nl.plots.tree, results).texts]
    assert len(texts) == 7
    assert any(
        text.startswith("public") and f"{results.params['lambda:public']:.3f}" in text
        for text in texts
    )


def test_heatmaps(ru1):
    for table, values in (
        (ru1.elasticities("invc"), ru1.elasticities("invc").mean),
        (ru1.diversion_ratios(),) * 2,
    ):
        np.testing.assert_allclose(drawn(nl.plots.heatmap, table).images[0].get_array(), values)


def test_shares(ru1):
    ax = drawn(nl.plots.shares, ru1, "invc", "air", values=[50, 100])
    expected = ru1.scenario(replace={"invc": {"air": 100}}).table["scenario"]
    np.testing.assert_allclose([line.get_ydata()[1] for line in ax.lines], expected)
    assert len(ax.collections) == 4


def test_scenario(ru1):
    outcome = ru1.scenario(remove="bus")
    widths = [bar.get_width() for bar in drawn(nl.plots.scenario, outcome).patches]
    np.testing.assert_allclose(widths, [*outcome.table["base"], *outcome.table["scenario"]])


def test_profile(ru1):
    heights = drawn(nl.plots.profile, ru1, "lambda:public", [1, 2]).lines[0].get_ydata()
    assert heights[0] == pytest.approx(quietly(ru1.model.fit_constrained, "lambda:public = 1").llf)
    assert np.nanmax(
        drawn(nl.plots.profile, ru1, "lambda:public").lines[0].get_ydata()
    ) == pytest.approx(ru1.llf)


def test_the_profile_meets_its_line_at_the_ends_of_a_clustered_interval(travel):
    model = nl.MultinomialLogit.from_formula(SMALL, travel, **TRAVEL)
    results = model.fit(cov_type="cluster", cov_kwds={"groups": travel["individual"] // 20})
    ends = results.conf_int(method="profile", cols="ttme").iloc[0]
    curve, _, line = drawn(nl.plots.profile, results, "ttme", ends).lines
    np.testing.assert_allclose(curve.get_ydata(), line.get_ydata(), atol=1e-4)
    assert results.llf - line.get_ydata()[0] > 3  # the plain drop is 1.92


def test_the_distribution_of_willingness_to_pay(travel):
    formula = "choice ~ gc + ttme"
    logit = nl.MultinomialLogit.from_formula(formula, travel, **TRAVEL).fit()
    mixed = nl.MixedLogit.from_formula(formula, travel, random={"ttme": "normal"}, **TRAVEL).fit()
    ax = drawn(nl.plots.wtp_distribution, {"_one": logit, "mixed": mixed}, "ttme", "gc")
    np.testing.assert_allclose(ax.lines[0].get_xdata(), -logit.params["ttme"] / logit.params["gc"])
    mean, sd = mixed.params[["ttme", "sd:ttme"]] / -mixed.params["gc"]
    amounts, shares = ax.lines[1].get_data()
    np.testing.assert_allclose(stats.norm.cdf(amounts, mean, sd), shares, atol=2e-4)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_one", "mixed"]
    by_mode = nl.MultinomialLogit.from_formula("choice ~ gc | 1 | invt", travel, **TRAVEL).fit()
    with pytest.warns(UserWarning, match="method='krinsky-robb'"):
        drawn(nl.plots.wtp_distribution, by_mode, "invt", "gc")
    ax = drawn(nl.plots.wtp_distribution, by_mode, "invt", "gc", method="krinsky-robb")
    assert len(ax.lines) == 4
    with pytest.raises(nl.exceptions.SpecificationError, match="draws a fit"):
        nl.plots.wtp_distribution(mixed.wtp_distribution("ttme", "gc"), "ttme", "gc")


def test_a_plot_makes_its_own_figure(ru1):
    import matplotlib

    matplotlib.use("agg")
    assert isinstance(nl.plots.tree(ru1), Figure)


def ends(collection):
    return [segment[:, 0] for segment in collection.get_segments()]


def row_labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_coefficients_of_several_fits_share_their_rows(mnl, ru1):
    names, labels = ["lambda:public", "gc", "hinc"], {"hinc": "Income"}
    ax = drawn(nl.plots.coefficients, {"MNL": mnl, "RU1": ru1}, names, labels=labels, alpha=0.1)
    rows = row_labels(ax)
    assert rows == ["gc", "Income:air", "Income:train", "Income:bus", "lambda:public"]
    for fit, line, bars in zip((mnl, ru1), ax.lines[1:3], ax.collections, strict=True):
        own = [rows[round(y)].replace("Income", "hinc") for y in line.get_ydata()]
        np.testing.assert_allclose(line.get_xdata(), fit.params[own])
        np.testing.assert_allclose(ends(bars), fit.conf_int(0.1).loc[own])
    assert len(row_labels(drawn(nl.plots.coefficients, mnl))) == len(mnl.params)


def test_margins_show_own_effects_and_every_effect_of_a_trait(mnl):
    effects = mnl.get_margeff()
    ax = drawn(nl.plots.margins, effects, ["gc", "hinc"])
    expected = np.append(np.diag(effects.margeff.loc["gc"]), effects.margeff.loc["hinc"])
    np.testing.assert_allclose(ax.lines[1].get_xdata(), expected)
    assert row_labels(ax)[3:5] == ["gc of car → car", "hinc → air"]
    every = drawn(nl.plots.margins, mnl, "gc", cross=True, alpha=0.1)
    np.testing.assert_allclose(ends(every.collections[0]), effects.conf_int(0.1).loc["gc"])
    with pytest.raises(ValueError, match="Use one method"):
        nl.plots.margins([effects, mnl.get_margeff(method="eyex")])


@pytest.mark.parametrize(("variable", "levels"), [("party", ["many", "one"]), ("rich", [0, 1])])
def test_shares_over_a_category(travel, variable, levels):
    travel["party"] = np.where(travel["psize"] > 1, "many", "one")
    travel["rich"] = 1 * (travel["hinc"] > 30)
    fit = nl.MultinomialLogit.from_formula("choice ~ gc | party + rich", travel, **TRAVEL).fit()
    ax = drawn(nl.plots.shares, fit, variable)
    assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, levels))
    expected = [
        fit.predict(travel.assign(**{variable: level})).to_numpy().reshape(-1, 4).mean(axis=0)
        for level in levels
    ]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], np.transpose(expected))
