"""larch on its numba engine. The setting is an optimiser, or "unbounded" to let lambda pass 1."""

import larch


def fit(frame, spec, model, setting):
    data = larch.Dataset.construct.from_idca(frame.set_index(["case", "alt"]), crack=False)
    logit = larch.Model(data, compute_engine="numba")
    terms = [larch.P(f"b_{name}") * larch.X(name) for name in spec["variables"]]
    logit.utility_ca = sum(terms[1:], terms[0])
    logit.choice_ca_var, logit.availability_ca_var = "chosen", "avail"
    for alt in spec["constants"]:
        logit.utility_co[alt] = larch.P(f"constant{alt}")
    for i, members in enumerate(spec["nests"] if model == "nested" else []):
        logit.graph.new_node(parameter=f"lambda{i}", children=members, name=f"nest{i}")
    if setting == "unbounded":
        logit.pmaximum = {name: 10.0 for name in logit.pnames if name.startswith("lambda")}
    method = None if setting in ("", "unbounded") else setting
    return logit.maximize_loglike(method=method, stderr=True, quiet=True).loglike
