"""Who a figure is about, against a nested logit that is worked out by hand."""

import copy
import re

import numpy as np
import pytest
from helpers import KEYS, differences, logit_choices, notes_of, quietly, random_frame
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

import nlogit_sm as nl

LABELS = list("abcd")
FORMULA = "choice ~ 0 + x + I(x**2) + price + price:rich + w:among('a')"
DEARER = {"shift": {"price": {"b": 0.5}}}


def people(seed, n_cases):
    frame = random_frame(seed, n_cases, LABELS, absent=0.15)
    case = frame["case"]
    frame = frame.assign(
        rich=case % 2,
        region=np.array(["west", "east", "north"])[case % 3],
        times=1 + case % 4,
        weight=1 + case % 5 / 2,
        other=3 - case % 7 / 3,
    )
    utility = frame["x"] - frame["price"] * (1.5 - 0.5 * frame["rich"])
    return frame.assign(choice=logit_choices(frame, utility, seed))


SAMPLE, OTHERS = people(0, 500), people(1, 90).drop(columns="choice")


@pytest.fixture(scope="module")
def results():
    model = nl.NestedLogit.from_formula(
        FORMULA, SAMPLE, nests={"n": ["a", "b"]}, weights="weight", freq_weights="times", **KEYS
    )
    return quietly(model.fit)


class ByHand:
    """Some cases, as tables of cases by alternatives."""

    def __init__(self, frame, weights):
        wide = frame.pivot(index="case", columns="alt")
        self.values = {
            name: wide[name].reindex(columns=LABELS).to_numpy(float)
            for name in ("x", "price", "w", "rich")
        }
        self.offered = ~np.isnan(self.values["x"])
        self.weight = (frame["times"] * frame[weights]).groupby(frame["case"]).first().to_numpy()

    def moved(self, name, amount, alt=slice(None)):
        twin = copy.deepcopy(self)
        twin.values[name][:, alt] += amount
        return twin

    def at_means(self):
        twin = copy.deepcopy(self)
        weight = self.weight[:, None] * self.offered
        for name, table in self.values.items():
            mean = np.nansum(table * weight, axis=0) / weight.sum(axis=0)
            if name in ("w", "rich"):
                mean[:] = self.mean(np.nanmax(table, axis=1))
            twin.values[name] = mean[None]
        twin.offered, twin.weight = np.ones((1, 4), bool), np.ones(1)
        return twin

    def money(self, b):
        return -(b[2] + b[3] * np.nanmax(self.values["rich"], axis=1))

    def _branches(self, b):
        x, price, w = (self.values[name] for name in ("x", "price", "w"))
        utility = b[0] * x + b[1] * x**2 - self.money(b)[:, None] * price
        utility = np.where(self.offered, utility + b[4] * w * [1, 0, 0, 0], -1e4)
        inside = utility[:, :2] / b[5]
        nest = b[5] * special.logsumexp(inside, axis=1)
        return special.softmax(inside, axis=1), np.column_stack([nest, utility[:, 2:]])

    def prob(self, b):
        inside, top = self._branches(b)
        top = special.softmax(top, axis=1)
        return np.column_stack([inside * top[:, :1], top[:, 1:]])

    def logsum(self, b):
        return special.logsumexp(self._branches(b)[1], axis=1)

    def mean(self, by_case):
        return np.average(by_case, axis=0, weights=self.weight)

    def shares(self, b):
        return self.mean(self.prob(b))

    def slopes(self, b, name, alt=slice(None)):
        return (self.moved(name, 1e-4, alt).prob(b) - self.moved(name, -1e-4, alt).prob(b)) / 2e-4

    def over_pairs(self, by_mover):
        """The mean over the cases that offer both."""
        weight = self.offered.T[:, :, None] * self.offered * self.weight[:, None]
        return np.nansum(np.array(by_mover) * weight, axis=1) / weight.sum(axis=1)

    def elasticities(self, b):
        prob = np.where(self.offered, self.prob(b), np.nan)
        return [self.slopes(b, "x", j) * self.values["x"][:, [j]] / prob for j in range(4)]

    def effects_on_shares(self, b):
        return np.array([self.mean(self.slopes(b, "price", j)) for j in range(4)])

    def without(self, alt):
        twin = copy.deepcopy(self)
        twin.offered[:, alt] = False
        return twin


def diversion(changes):
    changes = np.array(changes)
    return (changes / -np.diag(changes)[:, None]) * (1 - np.eye(4))


def gain(cases, b):
    return (cases.moved("price", 0.5, 1).logsum(b) - cases.logsum(b)) / cases.money(b)


def value_of_w(cases, b):
    weight = cases.weight * cases.offered[:, 0]
    return [np.average(b[4] / cases.money(b), weights=weight)]


def pair(found, value, error):
    return getattr(found, value), getattr(found, error)


def ratios(r, *variable, **who):
    return [r.diversion_ratios(*variable, errors=errors, **who) for errors in (False, True)]


# Each figure with its errors, and the same by hand.
FIGURES = {
    "shares": (
        lambda r, **who: pair(r.get_prediction(average=True, **who), "predicted", "se"),
        ByHand.shares,
    ),
    "elasticities": (
        lambda r, **who: pair(r.elasticities("x", **who), "mean", "bse"),
        lambda cases, b: cases.over_pairs(cases.elasticities(b)),
    ),
    "margins": (
        lambda r, **who: pair(r.get_margeff(variables="price", **who), "margeff", "margeff_se"),
        lambda cases, b: cases.over_pairs([cases.slopes(b, "price", j) for j in range(4)]),
    ),
    "margins on shares": (
        lambda r, **who: pair(
            r.get_margeff(variables=["price", "w"], cases="all", **who), "margeff", "margeff_se"
        ),
        lambda cases, b: np.vstack([cases.effects_on_shares(b), cases.mean(cases.slopes(b, "w"))]),
    ),
    "diversion by price": (
        lambda r, **who: ratios(r, "price", **who),
        lambda cases, b: diversion(cases.effects_on_shares(b)),
    ),
    "diversion by removal": (
        ratios,
        lambda cases, b: diversion(
            [cases.without(j).shares(b) - cases.shares(b) for j in range(4)]
        ),
    ),
    "wtp": (
        lambda r, **who: pair(r.wtp("w", "price", **who), "estimate", "std_err"),
        value_of_w,
    ),
}
CHANGES = {
    "scenario": (
        lambda r, **who: pair(r.scenario(**DEARER, **who).table, "change", "change_se"),
        lambda cases, b: cases.moved("price", 0.5, 1).shares(b) - cases.shares(b),
    ),
    "surplus": (
        lambda r, **who: pair(
            r.consumer_surplus(cost="price", **DEARER, **who), "estimate", "std_err"
        ),
        lambda cases, b: [cases.mean(gain(cases, b)), cases.weight @ gain(cases, b)],
    ),
}


def assert_as_by_hand(results, found, by_hand, groups):
    def figure(b):
        return np.concatenate([np.ravel(by_hand(cases, b)) for cases in groups])

    slopes = differences(figure, results.params, 1e-4)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", slopes, results.cov_params(), slopes))
    np.testing.assert_allclose(np.ravel(found[0]), figure(results.params.values), 1e-6, 1e-8)
    np.testing.assert_allclose(np.ravel(found[1]), errors, 1e-4, 1e-7)


@pytest.mark.parametrize("name", [*FIGURES, *CHANGES])
def test_by_segment(results, name):
    analysis, by_hand = {**FIGURES, **CHANGES}[name]
    found = analysis(results, by=["region", "rich"])
    groups = SAMPLE.groupby(["region", "rich"])
    assert found[0].index.names[:2] == ["region", "rich"]
    assert list(dict.fromkeys(key[:2] for key in found[0].index)) == list(groups.groups)
    assert_as_by_hand(results, found, by_hand, [ByHand(frame, "weight") for _, frame in groups])


@pytest.mark.parametrize("name", [*FIGURES, *CHANGES])
def test_every_option_at_once_without_the_data(results, name):
    analysis, by_hand = {**FIGURES, **CHANGES}[name]
    light, is_shifted = copy.copy(results), name in FIGURES
    light.remove_data()
    who = {"population": OTHERS, "weights": "other", "by": "rich"}
    who["at"] = {"rich": [1, 0], "price": {"c": 2.5}}
    found = analysis(light, **who, **{"shift": {"x": {"n": 0.3}}} if is_shifted else {})
    changed = OTHERS.assign(
        price=OTHERS["price"].mask(OTHERS["alt"] == "c", 2.5),
        x=OTHERS["x"] + 0.3 * is_shifted * OTHERS["alt"].isin(["a", "b"]),
    )
    groups = [
        ByHand(frame.assign(rich=rich), "other")
        for rich in (1, 0)
        for _, frame in changed.groupby("rich")
    ]
    assert found[0].index.names[:2] == ["at rich", "rich"]
    assert_as_by_hand(results, found, by_hand, groups)


def test_each_segment_has_its_own_average_case(results):
    groups = [ByHand(frame, "weight").at_means() for _, frame in SAMPLE.groupby("rich")]
    found = pair(results.elasticities("x", "at_means", by="rich"), "mean", "bse")
    assert_as_by_hand(results, found, FIGURES["elasticities"][1], groups)
    for cases in groups:
        cases.values["w"][:] = 2.0
    found = results.get_margeff("mean", variables="price", atexog={"w": 2}, by="rich")
    assert_as_by_hand(results, pair(found, "margeff", "margeff_se"), FIGURES["margins"][1], groups)


def test_the_spread_and_the_cases_of_a_segments_elasticities(results):
    found = results.elasticities("x", by="rich")
    for rich, frame in SAMPLE.groupby("rich"):
        cases = ByHand(frame, "weight")
        each = np.array(cases.elasticities(results.params.values))
        spread = np.sqrt(cases.over_pairs(each**2) - cases.over_pairs(each) ** 2)
        np.testing.assert_allclose(found.std.loc[rich], spread, rtol=1e-6)
        by_case = each.transpose(1, 0, 2)[cases.offered]
        np.testing.assert_allclose(found.by_case.loc[rich], by_case, rtol=1e-5, atol=1e-9)
    parts = found.decomposition
    np.testing.assert_allclose(parts["choice"] + parts["branch"], found.mean.to_numpy().ravel())


def test_a_scenario_counts_each_segments_people(results):
    table = results.scenario(**DEARER, by="region").table
    for region, frame in SAMPLE.groupby("region"):
        cases = ByHand(frame, "weight")
        before, after = (
            cases.weight @ each.prob(results.params.values)
            for each in (cases, cases.moved("price", 0.5, 1))
        )
        found = table.loc[region, ["base_count", "scenario_count", "change_count"]]
        np.testing.assert_allclose(found.T, [before, after, after - before])


def test_the_distribution_of_a_value_in_each_segment(results):
    b = results.params.values
    table = results.wtp_distribution("w", "price", by="region", percentiles=[10, 90])["estimate"]
    for region, frame in SAMPLE.groupby("region"):
        cases = ByHand(frame, "weight")
        values, weight = b[4] / cases.money(b), cases.weight * cases.offered[:, 0]
        spread = np.sqrt(np.cov(values, aweights=weight, ddof=0))
        expected = [*value_of_w(cases, b), spread, values.min(), values.max()]
        np.testing.assert_allclose(table[region], expected, rtol=1e-6)


def test_several_values_stand_outside_their_segments(results):
    table = results.wtp(["w", "price:rich"], "price", by="region", at={"rich": [0, 1]})
    assert table.index.names == ["rich", "variable", "region"]
    b = results.params
    for rich in (0, 1):
        own = table.loc[rich].iloc[:3]["estimate"]
        np.testing.assert_allclose(own, -b.iloc[4] / (b["price"] + rich * b["price:rich"]))


def test_each_row_at_set_values(results):
    found = results.get_prediction(OTHERS, at={"w": [-1, 1]}, shift={"price": 0.2}).predicted
    for w in (-1, 1):
        cases = ByHand(OTHERS.assign(w=w), "other").moved("price", 0.2)
        np.testing.assert_allclose(found[w], cases.prob(results.params.values)[cases.offered])


def test_a_changed_frame_follows_the_base_in_any_order(results):
    dearer = OTHERS.assign(price=OTHERS["price"] + 0.5 * (OTHERS["alt"] == "b"))[::-1]
    dearer = dearer.drop(columns=["region", "times", "weight"])
    who = {"population": OTHERS, "by": "region", "at": {"w": 1}}
    groups = [ByHand(frame.assign(w=1), "weight") for _, frame in OTHERS.groupby("region")]
    found = pair(results.scenario(dearer, **who).table, "change", "change_se")
    assert_as_by_hand(results, found, CHANGES["scenario"][1], groups)
    found = pair(results.consumer_surplus(dearer, "price", **who), "estimate", "std_err")
    assert_as_by_hand(results, found, CHANGES["surplus"][1], groups)


def test_a_new_alternative_in_each_segment(results):
    found = results.scenario(add={"e": "d"}, by="rich", weights=1).table
    for rich, frame in SAMPLE.assign(one=1).groupby("rich"):
        cases = ByHand(frame, "one")
        prob = cases.prob(results.params.values)
        prob = np.column_stack([prob, prob[:, 3]]) / (1 + prob[:, [3]])
        np.testing.assert_allclose(found.loc[rich, "scenario"], cases.mean(prob))


def test_markets_count_by_their_sizes():
    frame = SAMPLE.assign(choice=SAMPLE["choice"] * (1 + SAMPLE["case"] % 6))
    model = nl.NestedLogit.from_formula(
        FORMULA, frame, nests={"n": ["a", "b"]}, outcome="counts", **KEYS
    )
    fit = quietly(model.fit)
    markets = OTHERS.assign(choice=OTHERS["case"] % 5 + 1)
    markets["times"] = markets.groupby("case")["choice"].transform("sum")
    found = FIGURES["shares"][0](fit, population=markets, weights="other")
    assert_as_by_hand(fit, found, ByHand.shares, [ByHand(markets, "other")])
    with pytest.warns(ValueWarning, match="each counts once"):
        found = FIGURES["shares"][0](fit, population=OTHERS)
    assert_as_by_hand(fit, found, ByHand.shares, [ByHand(OTHERS.assign(times=1), "times")])


def test_plotted_shares_by_segment(results):
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    nl.plots.shares(results, "w", values=[2, -1], ax=axes, population=OTHERS, by="rich")
    expected = [
        [ByHand(frame.assign(w=w), "weight").shares(results.params.values) for w in (-1, 2)]
        for _, frame in OTHERS.groupby("rich")
    ]
    heights = np.array([line.get_ydata() for line in axes.lines]).reshape(2, 4, 2)
    np.testing.assert_allclose(heights, np.transpose(expected, (0, 2, 1)))
    assert axes.get_legend().get_texts()[5].get_text() == "b, rich = 1"


def test_plotted_shares_over_a_category():
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    fit = nl.MultinomialLogit.from_formula("choice ~ x | region", SAMPLE, **KEYS).fit()
    nl.plots.shares(fit, "region", values=["west", "east"], ax=axes)
    expected = [
        fit.predict(SAMPLE.assign(region=region)).groupby(SAMPLE["alt"]).sum() / 500
        for region in ("west", "east")
    ]
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], np.transpose(expected))
    assert [label.get_text() for label in axes.get_xticklabels()] == ["west", "east"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.scenario(OTHERS), "other cases than its base.*population="),
        (lambda r: r.scenario(SAMPLE[SAMPLE["alt"] != "a"]), "other choice sets.*population="),
        (lambda r: r.scenario(SAMPLE.assign(case=SAMPLE["case"] + 1), by="rich"), "lacks 500"),
        (lambda r: r.scenario(SAMPLE.assign(w=0), at={"w": 1}), "undoes some of its changes"),
        (lambda r: r.consumer_surplus(OTHERS, "price"), "with itself.*population="),
        (lambda r: r.elasticities("x", population=OTHERS.drop(columns="weight")), "no weights"),
        (lambda r: r.elasticities("x", weights="times"), "counts twice"),
        (lambda r: r.elasticities("x", weights="price"), "the same down each case"),
        (lambda r: r.elasticities("x", weights=0), "Every case has the weight 0"),
        (lambda r: r.elasticities("x", by="price"), "price"),
        (lambda r: r.elasticities("x", at={"prize": 1}), "'price'"),
        (lambda r: r.elasticities("x", at={"w": []}), "no value for 'w'"),
        (lambda r: r.elasticities("x", shift={"w": [1, 2]}), "one number"),
        (lambda r: r.get_prediction(by="rich"), "average=True"),
        (lambda r: r.get_prediction(OTHERS, population=OTHERS), "Pass one"),
        (lambda r: r.get_margeff("mean", cases="all"), "Leave one of them out"),
        (lambda r: r.get_margeff(atexog={0: 1.0}), "its name and not a position"),
        (lambda r: r.get_margeff(atexog=np.ones((1, 5))), "its name and not a position"),
    ],
)
def test_what_is_not_clear_is_said(results, call, words):
    assert re.search(words, notes_of(lambda: call(results)))


def test_a_sampled_set_is_not_the_population():
    kept = (SAMPLE["choice"] == 1) | (np.random.default_rng(0).random(len(SAMPLE)) < 0.6)
    sampled = SAMPLE[kept].assign(correction=0.0)
    model = nl.MultinomialLogit.from_formula(
        "choice ~ x + price", sampled, sampling_correction="correction", **KEYS
    )
    fit = quietly(model.fit)
    with pytest.warns(ValueWarning, match="full choice sets as population="):
        fit.get_prediction(average=True)
    with pytest.warns(ValueWarning, match="other choice sets|estimation sample"):
        fit.consumer_surplus(SAMPLE, "price")
    with pytest.warns(ValueWarning, match="full choice sets, as data="):
        fit.recalibrate([0.25] * 4)
    assert (fit.consumer_surplus(SAMPLE, "price", population=SAMPLE)["estimate"] == 0).all()


@pytest.mark.parametrize("age", [20, 69])
def test_a_spline_has_a_slope_at_either_end(age):
    frame = SAMPLE.assign(age=20.0 + SAMPLE["case"] % 50)
    fit = nl.MultinomialLogit.from_formula("choice ~ x | bs(age, df=3)", frame, **KEYS).fit()
    step = 1e-4 if age == 20 else -1e-4
    ends = [fit.predict(frame.assign(age=age + each)) for each in (0, step)]
    expected = ((ends[1] - ends[0]) / step).groupby(frame["alt"]).mean()
    found = fit.get_margeff(at={"age": age}, variables="age").margeff
    np.testing.assert_allclose(found.iloc[0], expected, rtol=1e-3)


def test_a_value_that_a_setting_switches_off_is_0():
    fit = nl.MultinomialLogit.from_formula("choice ~ 0 + x:rich + price", SAMPLE, **KEYS).fit()
    found = fit.wtp("x", "price", at={"rich": [0, 1]})["estimate"]
    np.testing.assert_allclose(found, [0, -fit.params["x:rich"] / fit.params["price"]])


def test_other_forms_of_the_options(results):
    means = SAMPLE.groupby("alt")["price"].mean()
    found = results.get_prediction(average=True, at={"price": means}, by=["rich", SAMPLE["w"] > 0])
    frame = SAMPLE.assign(price=SAMPLE["alt"].map(means))
    groups = [ByHand(each, "weight") for _, each in frame.groupby(["rich", frame["w"] > 0])]
    assert_as_by_hand(results, pair(found, "predicted", "se"), ByHand.shares, groups)
    renumbered = SAMPLE.assign(case=SAMPLE["case"] + 1000)
    with pytest.warns(ValueWarning, match="other cases"):
        assert results.scenario(renumbered, weights=1).table["change"].abs().max() < 1e-12


def test_weights_are_lent_in_silence_only_to_the_same_people(results):
    with pytest.warns(ValueWarning, match="weighted as the estimation case of its id"):
        results.get_prediction(OTHERS.drop(columns="weight"), average=True)
    dearer = SAMPLE.assign(price=SAMPLE["price"] + 1)
    found = results.get_prediction(dearer.drop(columns="weight"), average=True)
    groups = [ByHand(dearer, "weight")]
    assert_as_by_hand(results, pair(found, "predicted", "se"), ByHand.shares, groups)


def test_a_value_for_each_alternative_in_each_segment():
    formula = "choice ~ 0 + price + price:rich | 0 | x"
    fit = nl.MultinomialLogit.from_formula(formula, SAMPLE, **KEYS).fit()
    money = -fit.params["price"] - np.array([0, 1]) * fit.params["price:rich"]
    expected = fit.params.filter(like="x:").to_numpy()[:, None] / money
    np.testing.assert_allclose(fit.wtp("x", "price", by="rich")["estimate"], expected.ravel())
    means = fit.wtp_distribution("x", "price", by="rich").xs("mean", level=-1)["estimate"]
    np.testing.assert_allclose(means, expected.T.ravel())


def test_a_segment_of_censored_sets_has_its_own_average_cases():
    within = {"one": ["a", "b"], "two": ["c", "d"]}
    model = nl.CensoredLogit.from_formula("choice ~ 0 + x + price", SAMPLE, within=within, **KEYS)
    fit = model.fit()
    found = fit.elasticities("price", "at_means", by="region").mean
    for region, frame in SAMPLE.groupby("region"):
        chosen = frame["case"].map(frame[frame["choice"] == 1].set_index("case")["alt"])
        own = frame[frame["alt"].isin(within["one"]) == chosen.isin(within["one"])]
        means = own.groupby("alt")[["x", "price"]].mean()
        prob = special.softmax((means @ fit.params).to_numpy().reshape(2, 2), axis=1).ravel()
        expected = fit.params["price"] * means["price"] * (1 - prob)
        np.testing.assert_allclose(np.diag(found.loc[region]), expected)


def test_an_alternative_without_a_cost_or_with_blanks():
    blank = SAMPLE["alt"] == "d"
    frame = SAMPLE.assign(price=SAMPLE["price"].mask(blank))
    frame["x"] = frame["x"].mask((frame["alt"] == "c") & (frame["rich"] == 0))
    formula = "choice ~ 0 + x:among('a', 'b') + price:among('a', 'b', 'c')"
    fit = nl.MultinomialLogit.from_formula(formula, frame, **KEYS).fit()
    x, price = fit.params
    utility = x * frame["x"].where(frame["alt"] < "c", 0) + price * frame["price"].fillna(0)
    before, after = (
        np.log(
            np.exp(utility + 0.5 * price * step * (frame["alt"] == "b"))
            .groupby(frame["case"])
            .sum()
        )
        for step in (0, 1)
    )
    found = fit.consumer_surplus(cost="price", **DEARER)["estimate"]["mean"]
    assert found == pytest.approx((after - before).mean() / -price)
    means = frame.groupby("alt")[["x", "price"]].mean().fillna(0)
    prob = special.softmax(x * means["x"] * [1, 1, 0, 0] + price * means["price"])
    effects = fit.get_margeff("mean", variables="x").margeff
    assert effects.iloc[0, 0] == pytest.approx(x * prob[0] * (1 - prob[0]))
