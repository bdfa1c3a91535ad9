"""Biogeme, whose nest parameter mu is 1 / lambda. The setting "unbounded" lets lambda pass 1."""

from biogeme import models, nests
from biogeme.biogeme import BIOGEME
from biogeme.database import Database
from biogeme.expressions import Beta, Variable
from biogeme.parameters import Parameters
from biogeme.results_processing import EstimateVarianceCovariance


def fit(frame, spec, model, setting):
    limited = not frame["avail"].all()
    wide = frame.pivot(index="case", columns="alt", values=spec["variables"] + ["avail"] * limited)
    alts = wide.columns.unique("alt").tolist()
    wide.columns = [f"{name}_{alt}" for name, alt in wide.columns]
    wide["choice"] = frame["alt"][frame["chosen"] == 1].to_numpy()
    slopes = {name: Beta(f"b_{name}", 0, None, None, 0) for name in spec["variables"]}
    utility = {}
    for alt in alts:
        terms = [slope * Variable(f"{name}_{alt}") for name, slope in slopes.items()]
        terms += [Beta(f"constant{alt}", 0, None, None, 0)] * (alt in spec["constants"])
        utility[alt] = sum(terms[1:], terms[0])
    offered = {alt: Variable(f"avail_{alt}") for alt in alts} if limited else None

    def mu(i):
        return Beta(f"mu{i}", 1, 0.1 if setting == "unbounded" else 1, 10, 0)

    if model == "mnl":
        log_prob = models.loglogit(utility, offered, Variable("choice"))
    elif model == "nested":
        tree = [
            nests.OneNestForNestedLogit(mu(i), members, f"nest{i}")
            for i, members in enumerate(spec["nests"])
        ]
        log_prob = models.lognested(
            utility, offered, nests.NestsForNestedLogit(alts, tuple(tree)), Variable("choice")
        )
    else:
        (shared,) = set.intersection(*map(set, spec["overlapping"]))
        alpha = Beta("alpha", 0.5, 0, 1, 0)
        tree = [
            nests.OneNestForCrossNestedLogit(
                mu(i),
                {alt: share if alt == shared else int(alt in members) for alt in alts},
                f"nest{i}",
            )
            for i, (members, share) in enumerate(
                zip(spec["overlapping"], (alpha, 1 - alpha), strict=True)
            )
        ]
        log_prob = models.logcnl(
            utility, offered, nests.NestsForCrossNestedLogit(alts, tuple(tree)), Variable("choice")
        )
    # Saved iterations would let a repeat start from the last fit's answer.
    quiet = {"generate_html": False, "generate_yaml": False, "save_iterations": False}
    estimator = BIOGEME(
        Database("data", wide.reset_index(drop=True)), log_prob, parameters=Parameters(), **quiet
    )
    estimator.model_name = "benchmark"
    results = estimator.estimate()
    for name in results.beta_names:
        results.get_parameter_std_err(name, EstimateVarianceCovariance.RAO_CRAMER)
    return results.final_log_likelihood
