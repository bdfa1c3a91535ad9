"""The simulations behind the size, power and coverage figures of docs/reliability.md.

python studies.py [PART ...] [--scale 2]
"""

import argparse
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import nlogit_sm as nl

KEYS = {"case": "case", "alt": "alt"}
FORMULA = "choice ~ 0 + x + price"
NEST = {"nests": {"n": ["a", "b", "c"]}}
PANEL = {"panel": "person"}


def curved(params, data):
    return params["x"] * data["x"] + params["price"] * data["price"] ** params["power"]


# Runs, class, options, and the true parameters that are not x = 1 and price = -1. The last of
# those is the one whose interval is reported.
MODELS = {
    "multinomial": (400, nl.MultinomialLogit, {}, {}),
    "censored": (400, nl.CensoredLogit, {"within": {"p": ["a", "b"], "q": ["c", "d"]}}, {}),
    "nested": (400, nl.NestedLogit, NEST, {"lambda:n": 0.5}),
    "two-step": (400, nl.SequentialNestedLogit, NEST, {"x": 2, "price": -2, "lambda:n": 0.5}),
    "cross-nested": (
        200,
        nl.CrossNestedLogit,
        {
            "nests": {"p": ["a", "b"], "q": ["b", "c"]},
            "allocation": {"b": {"p": 0.5}},
            "shared_lambda": True,
        },
        {"lambda": 0.5},
    ),
    "paired": (100, nl.PairedCombinatorialLogit, {"shared_lambda": True}, {"lambda": 0.5}),
    "rank-ordered": (400, nl.RankOrderedLogit, {}, {}),
    "best-worst": (400, nl.BestWorstLogit, {}, {"scale:worst": 0.7}),
    "money-metric": (200, nl.MultinomialLogit, {"wtp_space": "price"}, {"price": 1}),
    "scale": (200, nl.MultinomialLogit, {"scale_formula": "source"}, {"scale:source": 0.5}),
    "nonlinear": (
        100,
        nl.NonlinearLogit,
        {"utility": curved, "start_params": {"x": 1, "price": -1, "power": 1}},
        {"power": 1.3},
    ),
    "heteroscedastic": (
        100,
        nl.HeteroscedasticLogit,
        {},
        {"scale:b": 1, "scale:c": 1, "scale:d": 1.4},
    ),
    "probit": (100, nl.MultinomialProbit, {"covariance": "independent", "draws": 32}, {}),
    "mixed": (100, nl.MixedLogit, {"random": {"x": "normal"}, "draws": 32, **PANEL}, {"sd:x": 1}),
    "latent class": (
        100,
        nl.LatentClassLogit,
        {"common": ["price"], **PANEL},
        {"x:class2": -1, "membership:Intercept:class2": -1},
    ),
}
# Cases, and the number of clusters that hold three copies of each.
SETTINGS = {"small": (250, 0), "large": (1000, 0), "clusters": (300, 60)}


def design(n_cases, rng):
    """Four alternatives, and five cases to a person."""
    case = np.repeat(np.arange(n_cases), 4)
    frame = pd.DataFrame({"case": case, "alt": list("abcd") * n_cases, "person": case // 5})
    x, z = rng.normal(size=(2, len(case)))
    return frame.assign(x=x, z=z, price=rng.uniform(0.5, 3.5, len(case)), source=case % 2)


def simulated(name, n_cases, rng, **changes):
    """The frame, and a function that makes the model on it, and the truth."""
    _, model_type, options, own = MODELS[name]
    marks = {"rank-ordered": [1, 2, 3, 4], "best-worst": [1, -1, 0, 0]}.get(name, [1, 0, 0, 0])
    frame = design(n_cases, rng).assign(choice=marks * n_cases)
    formula = "choice" if name == "nonlinear" else FORMULA
    make = partial(model_type.from_formula, formula, **KEYS, **options)
    model = make(frame)
    values = {"x": 1, "x:class1": 1, "price": -1, **own, **changes}
    truth = pd.Series({name: values[name] for name in model.exog_names}, dtype=float)
    return frame.assign(choice=model.simulate(truth, seed=rng)), make, truth


def with_copies(frame, n_clusters):
    """Each person answers three times alike, so the model holds but cases are not independent."""
    if not n_clusters:
        return frame, {}
    frame = frame.assign(town=frame["person"] % n_clusters)
    copies = [
        frame.assign(case=frame["case"] * 3 + i, person=frame["person"] * 3 + i) for i in range(3)
    ]
    return pd.concat(copies, ignore_index=True), {
        "cov_type": "cluster",
        "cov_kwds": {"groups": "town"},
    }


def covers(ends, value):
    return float(ends.iloc[0] <= value <= ends.iloc[1]) if ends.notna().all() else np.nan


def rejects(test):
    return float(test.pvalue <= 0.05) if test.valid else np.nan


def one_model(name, setting, rng):
    n_cases, n_clusters = SETTINGS[setting]
    frame, make, truth = simulated(name, n_cases, rng)
    frame, options = with_copies(frame, n_clusters)
    model = make(frame)
    results, at_truth = model.fit(**options), model.fit(truth, maxiter=0)
    if not results.converged:
        return {}
    ends, first, last = results.conf_int(), truth.index[0], [*MODELS[name][3], "price"][-2:][0]
    found, margin = (
        results.elasticities("price"),
        (ends.iloc[0, 1] - results.params.iloc[0]) / results.bse.iloc[0],
    )
    gap = found.mean.iloc[0, 0] - at_truth.elasticities("price").mean.iloc[0, 0]
    wtp = results.wtp("x", "price").iloc[0]
    return {
        "coefficient": covers(ends.loc[first], truth[first]),
        "other parameter": covers(ends.loc[last], truth[last]),
        "elasticity": float(abs(gap) <= margin * found.bse.iloc[0, 0]),
        "willingness to pay": covers(
            wtp[["lower", "upper"]], at_truth.wtp("x", "price").iloc[0, 0]
        ),
    }


def one_round_of_tests(n_cases, n_clusters, lam, weighted, rng):
    frame, make, _ = simulated("nested", n_cases, rng, **{"lambda:n": lam})
    frame, options = with_copies(
        frame.assign(weight=rng.lognormal(0, 0.7, n_cases).repeat(4)), n_clusters
    )
    own = {"weights": "weight"} if weighted else {}
    logit = nl.MultinomialLogit.from_formula(FORMULA, frame, **KEYS, **own).fit(**options)
    tests = {
        "`lr_test`": make(frame, **own).fit(**options).lr_test(),
        "`score_test(nests)`": logit.score_test(**NEST),
        "`score_test(add=)`": logit.score_test(add="z + x:source"),
        "`hausman_mcfadden`, classic": logit.hausman_mcfadden("d"),
        "`hausman_mcfadden`, robust": logit.hausman_mcfadden("d", "robust"),
        "`small_hsiao`": logit.small_hsiao("d", rng),
    }
    if n_cases < 500 and not (n_clusters or weighted):
        tests["`hausman_mcfadden`, bootstrap"] = logit.hausman_mcfadden("d", bootstrap=19, seed=rng)
    if lam == 1:
        # Each model sees one of two terms that matter alike, so neither is the better.
        frame, *_ = simulated("multinomial", n_cases, rng)
        frame = frame.assign(
            price=-rng.normal(size=len(frame)), weight=rng.lognormal(0, 0.7, n_cases).repeat(4)
        )
        frame["choice"] = nl.MultinomialLogit.from_formula(FORMULA, frame, **KEYS).simulate(
            [1, 1], rng
        )
        frame, options = with_copies(frame, n_clusters)
        rivals = (
            nl.MultinomialLogit.from_formula(f"choice ~ 0 + {x}", frame, **KEYS, **own)
            for x in ("x", "price")
        )
        tests["`vuong_test`"] = nl.vuong_test(*(model.fit(**options) for model in rivals))
    return {name: rejects(test) for name, test in tests.items()}


def weak_cost(rng):
    frame, make, _ = simulated("multinomial", 250, rng, price=-0.17)
    results, true = make(frame).fit(), 1 / 0.17
    delta, fieller = (results.wtp("x", "price", method=m).iloc[0] for m in ("delta", "fieller"))
    is_excluded = fieller.get("excluded_from", np.nan) < true < fieller.get("excluded_to", np.nan)
    return {
        "simple": covers(delta[["lower", "upper"]], true),
        "recommended": covers(fieller[["lower", "upper"]], true) * (not is_excluded),
    }


def small_lambda(rng):
    frame, make, _ = simulated("nested", 150, rng)
    results = make(frame).fit()
    ends = (results.conf_int(cols="lambda:n", method=m).iloc[0] for m in ("wald", "profile"))
    return dict(zip(("simple", "recommended"), (covers(e, 0.5) for e in ends), strict=True))


def small_iia(rng):
    """With constants and a trait, the test has many more coefficients to compare."""
    frame = simulated("multinomial", 250, rng)[0].assign(age=rng.normal(size=250).repeat(4))
    logit = nl.MultinomialLogit.from_formula("choice ~ x + price | age", frame, **KEYS).fit()
    tests = logit.hausman_mcfadden("d"), logit.hausman_mcfadden("d", bootstrap=19, seed=rng)
    return {"simple": 1 - rejects(tests[0]), "recommended": 1 - rejects(tests[1])}


def eight_clusters(rng):
    frame, make, _ = simulated("multinomial", 200, rng)
    frame, options = with_copies(frame, 8)
    ends = (make(frame).fit(use_t=use_t, **options).conf_int().loc["x"] for use_t in (False, None))
    return dict(zip(("simple", "recommended"), (covers(e, 1) for e in ends), strict=True))


def two_steps(rng):
    """With little variation within nests and much between them, the lower step's error matters."""
    frame = design(500, rng).assign(choice=[1, 0, 0, 0] * 500)
    frame["x"] = 0.5 * frame["x"] + 2 * rng.normal(size=500).repeat(4) * frame["alt"].isin(
        ["a", "b"]
    )
    options = {"nests": {"one": ["a", "b"], "two": ["c", "d"]}, "shared_lambda": True, **KEYS}
    source = nl.NestedLogit.from_formula("choice ~ 0 + x", frame, **options)
    frame["choice"] = source.simulate([0.8, 0.5], seed=rng)
    fit = nl.SequentialNestedLogit.from_formula("choice ~ 0 + x", frame, **options).fit()
    errors = {"simple": fit.bse_uncorrected["lambda"], "recommended": fit.bse["lambda"]}
    return {name: float(abs(fit.params["lambda"] - 0.5) < 1.96 * e) for name, e in errors.items()}


def money_panel(n_people, rng):
    """Twelve choices of two, which pin down the values of those who mind the price most."""
    frame = design(12 * n_people, rng).query("alt < 'c'")
    frame = frame.assign(person=frame["case"] // 12, choice=1 * (frame["alt"] == "a"))
    options = {"random": {"x": "normal", "price": "lognormal"}, "wtp_space": "price", **PANEL}
    make = partial(nl.MixedLogit.from_formula, FORMULA, **KEYS, **options)
    truth = pd.Series({"x": 1, "price": 1, "sd:x": 1, "sd:price": 1.5})
    results = make(frame.assign(choice=make(frame).simulate(truth, seed=rng))).fit()
    labels = "mean value", "mean log scale", "sd of the value", "sd of the log scale"
    ends = results.conf_int() * (1 if results.converged else np.nan)
    pairs = zip(labels, truth.items(), strict=True)
    return {label: covers(ends.loc[name], value) for label, (name, value) in pairs}


def pricing_figures(results, **options):
    """An estimate and its error, for one product or for five markets."""
    own = results.elasticities("price", **options)
    first = own.mean.index.drop("none", errors="ignore")[0]
    markup, merger = (
        results.markups(market="market", case=1).iloc[0],
        results.merger({"A": "B"}, market="market", case=range(1, 6)).overall,
    )
    return {
        "elasticity": (own.mean.loc[first, first], own.bse.loc[first, first]),
        "markup": markup[["markup", "std_err"]].tolist(),
        "price rise": merger.loc["price_rise"].iloc[:2].tolist(),
        "surplus": merger.loc["surplus_change"].iloc[:2].tolist(),
    }


def coverage(results, truth, at_truth, **options):
    ends = results.conf_int()
    reach = (ends.loc["price", 1] - results.params["price"]) / results.bse["price"]
    found = {"price": covers(ends.loc["price"], -1)}
    if "lambda:segment" in truth:
        found["lambda"] = covers(ends.loc["lambda:segment"], truth["lambda:segment"])
    true = pricing_figures(at_truth, **options)
    for name, (value, error) in pricing_figures(results, **options).items():
        found[name] = float(abs(value - true[name][0]) <= reach * error)
    return found


def market_shares(n_markets, options, how, rng):
    model = nl.MarketLogit.from_formula(
        "share ~ price + x",
        nl.datasets.simulated_markets(n_markets, rng.integers(2**31)),
        case="market",
        alt="product",
        nests="segment",
        endogenous="price",
        instruments="w + others(1, segment) + others(x, segment) + others(w, segment)",
        **options,
    )
    values = {"Intercept": 1, "price": -1, "x": 1, "lambda:segment": 0.6}
    results, truth = model.fit(**how), {name: values[name] for name in model.exog_names}
    found = coverage(results, truth, model.with_params(truth), case=1)
    return {**found, "J keeps": 1 - rejects(results.overid_test())}


def control_function(n_markets, is_naive, rng):
    """Forty people in each market choose one of three products, or none."""
    market, product = np.divmod(np.arange(4 * n_markets), 4)
    x, w, v = rng.normal(size=(3, len(market))) * (product > 0)
    offers = pd.DataFrame({"market": market, "alt": np.array(["none", *"ABC"])[product], "v": v})
    offers = offers.assign(x=x, w=w, price=3 * (product > 0) + 0.5 * (w + v), firm=offers["alt"])
    frame = offers.merge(pd.DataFrame({"n": range(40)}), how="cross").eval("case = 40 * market + n")
    truth = {**{f"Intercept:{j}": 2.5 for j in "ABC"}, "price": -1, "x": 0.5, "v": 0.5}
    keys = {**KEYS, "base": "none"}
    known = nl.MultinomialLogit.from_formula("~ price + x + v", frame, **keys)
    frame["choice"] = known.simulate(truth, rng)
    control = {"endogenous": "price", "instruments": "w", "market": "market"}
    model = nl.MultinomialLogit.from_formula("choice ~ price + x", frame, **keys, **control)
    if is_naive:
        frame = model.data.frame.rename(columns={"control:price": "residual"})
        model = nl.MultinomialLogit.from_formula("choice ~ price + x + residual", frame, **keys)
    return coverage(model.fit(), truth, known.with_params(truth))


def one_run(work, seed):
    warnings.simplefilter("ignore")  # under the null, half of the lambdas exceed 1
    try:
        return work(np.random.default_rng(seed))
    except nl.exceptions.IdentificationError:
        return {}


def study(pool, label, work, runs):
    """Per cent of the runs that gave an answer, with the Monte Carlo error."""
    rows = []
    for row in pool.map(partial(one_run, work), range(runs), chunksize=5):
        rows.append(row)
        if sys.stderr.isatty() or len(rows) == runs:
            print(
                f"\r{label}: {len(rows)} of {runs}", end="\n" * (len(rows) == runs), file=sys.stderr
            )
    cells = {}
    for name, found in pd.DataFrame(rows).items():
        share, n = found.mean(), found.count()
        silent = f" [{100 - 100 * n / runs:.0f}]" * bool(n < 0.99 * runs)
        error = 100 * np.sqrt(
            0.05 * 0.95 / max(n, 1) if share in (0, 1) else share * (1 - share) / max(n, 1)
        )
        cells[name] = f"{100 * share:.1f} ({error:.1f}){silent}" if n else "not valid"
    return cells


def show(table):
    lines = [["", *table.columns], ["---"] * (table.shape[1] + 1), *table.fillna("").itertuples()]
    print("\n".join("| " + " | ".join(line) + " |" for line in lines), end="\n\n", flush=True)


def hard_cases():
    return {
        "willingness to pay, weak cost: delta, Fieller": (weak_cost, 1000),
        "lambda, 150 cases: Wald, profile": (small_lambda, 1000),
        "IIA kept, 250 cases, 8 coefficients: chi-squared, bootstrap": (small_iia, 600),
        "8 clusters: normal, t": (eight_clusters, 1000),
        "two-step lambda: naive, corrected": (two_steps, 1000),
    }


def tests():
    columns = {
        "250 cases": (250, 0, 1, False),
        "1,000 cases": (1000, 0, 1, False),
        "60 clusters": (300, 60, 1, False),
        "8 clusters": (320, 8, 1, False),
        "weights": (1000, 0, 1, True),
        "power": (1000, 0, 0.7, False),
    }
    return {name: (partial(one_round_of_tests, *own), 600) for name, own in columns.items()}


def models():
    return {
        f"{name}, {setting}": (partial(one_model, name, setting), MODELS[name][0])
        for name in MODELS
        for setting in SETTINGS
    }


def money():
    return {"100 people": (partial(money_panel, 100), 300)}


def markets():
    effects = {"absorb": ["product", "market"]}
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "market"}}
    shares = {
        "2SLS, 20 markets": (20, {}, {}),
        "2SLS, 200 markets": (200, {}, {}),
        "GMM, 200 markets": (200, {}, {"method": "gmm"}),
        "two effects, HC0": (60, effects, {}),
        "two effects, HC1": (60, effects, {"cov_type": "HC1"}),
        "two effects, clusters": (60, effects, clusters),
    }
    return {
        **{name: (partial(market_shares, *own), 600) for name, own in shares.items()},
        "control function, 60 markets": (partial(control_function, 60, False), 400),
        "the same by hand, Hessian errors": (partial(control_function, 60, True), 400),
    }


def main():
    parts = {part.__name__: part for part in (hard_cases, tests, models, money, markets)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=f"some of {list(parts)}; by default all")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the numbers of runs")
    options = parser.parse_args()
    os.environ.update(NLOGIT_SM_THREADS="1", NLOGIT_SM_PROGRESS="0")
    with ProcessPoolExecutor() as pool:
        for name in options.only or parts:
            table = pd.DataFrame(
                {
                    label: study(pool, label, work, round(options.scale * runs))
                    for label, (work, runs) in parts[name]().items()
                }
            )
            show(table if name == "tests" else table.T)


if __name__ == "__main__":
    main()
