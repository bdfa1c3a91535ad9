"""The published tables. Each function yields figures, and a line of text for any remark."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from .. import MultinomialLogit, datasets
from .._analysis.hypotheses.chi_squared import ChiSquaredTest
from .figures import Figure, estimates, fitted, make_model, quiet_fit

Rows = Iterator[Figure | str]

_GREENE = "Greene, Microeconometric Modeling, topic 4.1, slide"

_MODES = ("air", "train", "bus", "car")


def _mnl() -> Rows:
    results = fitted("travel-mnl")
    yield from estimates("travel-mnl")
    yield Figure("constants only", "-283.7588", results.llnull)
    yield Figure("equal shares", "-291.1218", results.llzero)
    yield Figure("chi2(7)", "221.63022", results.llr)
    yield Figure("pseudo R2", ".3905", results.prsquared)


def _nested() -> Rows:
    yield from estimates("travel-nested-ru1")
    yield Figure(
        "LR against the MNL", "12.51862", fitted("travel-nested-ru1").lr_test().statistic, "12.5906"
    )
    yield "Slide 14 swaps two digits of a log likelihood in its LR statistic."


def hausman_mcfadden() -> ChiSquaredTest:
    formula = "choice ~ gc + ttme + hinc:among('air')"
    model = MultinomialLogit.from_formula(
        formula, datasets.travel_mode(), case="individual", alt="mode", base="car"
    )
    return model.fit().hausman_mcfadden(drop=["air"])


def _iia() -> Rows:
    yield Figure("Hausman-McFadden, without air", "33.3367", hausman_mcfadden().statistic)


def _elasticities() -> Rows:
    found = fitted("travel-nested-ru1").elasticities("invc")
    for moves, responds, *printed in (
        ("air", "air", "-2.456", "-3.091", "-5.547", "3.525"),
        ("air", "car", "-2.456", "2.916", ".460", "3.178"),
        ("air", "train", "3.846", ".000", "3.846", "4.865"),
        ("air", "bus", "3.846", ".000", "3.846", "4.865"),
        ("car", "air", "-.757", ".650", "-.107", ".589"),
        ("car", "car", "-.757", "-.830", "-1.587", "1.292"),
        ("car", "train", ".647", ".000", ".647", ".605"),
        ("car", "bus", ".647", ".000", ".647", ".605"),
        ("train", "air", "1.340", ".000", "1.340", "1.475"),
        ("train", "car", "1.340", ".000", "1.340", "1.475"),
        ("train", "train", "-1.986", "-1.490", "-3.475", "2.539"),
        ("train", "bus", "-1.986", "2.128", ".142", "1.321"),
    ):
        row = {**found.decomposition.loc[moves, responds], "std": found.std.loc[moves, responds]}
        for column, figure in zip(("branch", "choice", "total", "std"), printed, strict=True):
            yield Figure(f"{moves} on {responds}, {column}", figure, row[column])


def _scenario() -> Rows:
    results = fitted("travel-nested-ru1")
    bus, car = (100 * results.scenario(scale={"gc": {mode: 1.5}}).table for mode in ("bus", "car"))
    printed = zip(
        ("26.515", "29.782", "14.504", "29.200"),
        ("8.854", "12.487", "71.824", "6.836"),
        ("7.824", "6.354", "1.916", "83.906"),
        strict=True,
    )
    for mode, (base, slide, by_car) in zip(_MODES, printed, strict=True):
        yield Figure(f"{mode}, base", base, bus.loc[mode, "base"])
        yield Figure(f"{mode}, scaling bus", slide, bus.loc[mode, "scenario"])
        yield Figure(f"{mode}, scaling car", slide, car.loc[mode, "scenario"], by_car)
    yield (
        "The slide says that it scales the gc of car by 1.5, but its shares come from scaling bus."
    )


def _error_components() -> Rows:
    yield from estimates(
        "travel-error-components", {"log likelihood": "-182.27368", "sd:public": "1.21988"}
    )
    yield (
        "The slide uses 25 draws, and two components of which only the root sum of squares is "
        "identified."
    )


def _probit() -> Rows:
    printed = {
        "gc": ".10823", "ttme": "-.08973", "invc": "-.13788", "invt": "-.02114",
        "Intercept:air": "3.24245", "Intercept:train": "4.55064", "Intercept:bus": "4.02415",
        "sd:air": "3.60696", "sd:train": "1.59319",
        "corr:air:train": ".30492", "corr:air:bus": ".40383", "corr:train:bus": ".36973",
    }  # fmt: skip
    yield from estimates("travel-probit", {"log likelihood": "-184.7619", **printed})
    there = quiet_fit(
        make_model("travel-probit"),
        start_params={k: float(v) for k, v in printed.items()},
        maxiter=0,
    )
    yield Figure("at the printed values", "-184.7619", there.llf, "-185.0051")
    own = there.elasticities("invc").mean
    for mode, exact in zip(_MODES, ("-4.255", "-6.333", "-7.395", "-2.653"), strict=True):
        yield Figure(f"  own invc elasticity, {mode}", "", own.loc[mode, mode], exact)
    yield "The slide's figures carry simulation noise. The corrected ones use an accurate integral."


def _small_mnl() -> Rows:
    yield from estimates("travel-mnl-small")
    mean = fitted("travel-mnl-small").elasticities("invc").mean
    printed = (
        ("-5.0216", "2.2191"),
        ("-3.3536", "1.0066"),
        ("-2.4359", ".4057"),
        ("-1.3888", ".3944"),
    )
    for i, (own, cross) in enumerate(printed):
        yield Figure(f"own invc elasticity, {_MODES[i]}", own, mean.iloc[i, i])
        yield Figure("  cross", cross, mean.iloc[i, i - 1])


def _hev() -> Rows:
    rough = fitted("travel-hev-laguerre")
    yield from estimates("travel-hev-laguerre")
    air = rough.elasticities("invc").mean.loc["air"]
    for mode, printed in zip(_MODES, ("-4.2604", "1.5828", "3.2158"), strict=False):
        yield Figure(f"invc of air on {mode}", printed, air[mode])
    exact = fitted("travel-hev")
    yield Figure(
        "accurate integral there", "-182.4440", exact.model.loglike(rough.params), "-179.9387"
    )
    yield Figure("its maximum", "-182.4440", exact.llf, "-173.003")
    yield "The slide rests on a 40-point Laguerre rule, whose probabilities do not sum to 1."


def _two_steps() -> Rows:
    results = quiet_fit(make_model("heating-nested", "SequentialNestedLogit"))
    yield from estimates("heating-censored")
    yield Figure("lower step, at the start", "-337.08", results.lower.llzero)
    yield Figure("lower step, hit rate", ".776", results.lower.hit_rate)
    yield Figure("upper step, log likelihood", "-42.653", results.upper.llf)
    yield Figure("upper step, at the start", "-173.29", results.upper.llzero)
    yield Figure("upper step, hit rate", ".936", results.upper.hit_rate)
    for name, printed, corrected in (
        ("icca:among('cooling')", "-.00224509", "-.00225213"),
        ("occa:among('cooling')", "-.0106135", "-.0106621"),
        ("among('cooling')", "-5.83337", "-5.83143"),
        ("income:among('cooling')", ".24431", ".244705"),
        ("lambda", ".57041", ".571816"),
    ):
        yield Figure(name, printed, results.params[name], corrected)
    yield "SST stopped the upper step just short of its maximum."


def _fishing_mnl() -> Rows:
    yield from estimates("fishing-mnl")
    effects = fitted("fishing-mnl").get_margeff(at="mean")
    for row, responds, value, error in (
        (("price", "beach"), "beach", "-.001249", ".000121"),
        (("price", "beach"), "charter", ".000609", ".000061"),
        (("income", "all"), "private", ".031761", ".006554"),
    ):
        yield Figure(
            f"effect of {row[0]} ({row[1]}) on {responds}",
            value,
            effects.margeff.loc[row, responds],
        )
        yield Figure("  std err", error, effects.margeff_se.loc[row, responds])


def _fishing_nested() -> Rows:
    results = fitted("fishing-nested")
    yield from estimates("fishing-nested", {"log likelihood": "-1192.4236"})
    yield Figure("LR against the MNL", "45.43", results.lr_test().statistic, "45.452")
    yield Figure("lambda:shore", "83", results.params["lambda:shore"], "56")
    yield Figure("lambda:boat", "53", results.params["lambda:boat"], "33")
    yield "Stata stops early on a nearly flat ridge. Neither set of lambdas is credible."


class Published(NamedTuple):
    title: str
    source: str
    rows: Callable[[], Rows]


_STATA = "Stata, on Cameron and Trivedi's data"

TABLES = {
    "travel-mnl": Published("Multinomial logit", f"{_GREENE} 10", _mnl),
    "travel-nested": Published("Nested logit, RU1", f"{_GREENE}s 11 and 14", _nested),
    "travel-iia": Published("Hausman-McFadden test", "Greene, on the travel mode data", _iia),
    "travel-elasticities": Published("Elasticities by level", f"{_GREENE} 13", _elasticities),
    "travel-degenerate": Published(
        "A degenerate branch", f"{_GREENE} 16", lambda: estimates("travel-degenerate-ru1")
    ),
    "travel-scenario": Published("Scenario, in per cent", f"{_GREENE} 17", _scenario),
    "travel-error-components": Published("Error components", f"{_GREENE} 22", _error_components),
    "travel-probit": Published("Multinomial probit", f"{_GREENE} 26", _probit),
    "travel-mnl-small": Published("MNL without income", f"{_GREENE}s 27 and 31", _small_mnl),
    "travel-hev": Published("Heteroscedastic logit", f"{_GREENE}s 32 and 33", _hev),
    "travel-scaling": Published(
        "A scale for each mode", f"{_GREENE} 43", lambda: estimates("travel-scaling-ru1")
    ),
    "heating-two-step": Published(
        "Nested logit in two steps", "SST output (1995), heating and cooling lecture", _two_steps
    ),
    "heating-fiml": Published(
        "Nested logit by FIML",
        "R mlogit, nested logit exercise",
        lambda: estimates("heating-nested"),
    ),
    "fishing-case-only": Published("mlogit", _STATA, lambda: estimates("fishing-case-only")),
    "fishing-mnl": Published("asclogit and its marginal effects", _STATA, _fishing_mnl),
    "fishing-nested": Published("nlogit", _STATA, _fishing_nested),
}
