"""statsmodels' MNLogit, on one row for each person."""

import statsmodels.formula.api as smf


def fit(frame, spec, model, setting):
    results = smf.mnlogit(spec["formula"], frame).fit(disp=0)
    assert (results.bse > 0).all(axis=None)
    return results.llf
