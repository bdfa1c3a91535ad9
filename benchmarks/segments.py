"""Times a figure and its errors for everyone and by 20 segments, and prints a line of JSON.

python segments.py WORKLOAD.parquet MODEL ANALYSIS
"""

import json
import statistics
import sys
import timeit
from pathlib import Path

import pandas as pd
from fit_nlogit_sm import results_of

ANALYSES = {
    "shares": lambda r, x, by: r.get_prediction(average=True, by=by).se,
    "elasticities": lambda r, x, by: r.elasticities(x[0], by=by).bse,
    "margins": lambda r, x, by: r.get_margeff(by=by).margeff_se,
    "diversion": lambda r, x, by: r.diversion_ratios(x[0], errors=True, by=by),
    "scenario": lambda r, x, by: r.scenario(scale={x[0]: {1: 1.1}}, by=by),
    "wtp": lambda r, x, by: r.wtp(x[1], x[0], by=by),
    "surplus": lambda r, x, by: r.consumer_surplus(cost=x[0], remove=1, by=by),
}
SEGMENTS, REPEATS = 20, 5


def main(path, model, analysis):
    frame, spec = pd.read_parquet(path), json.loads(Path(path).with_suffix(".json").read_text())
    results = results_of(frame.assign(segment=frame["case"] % SEGMENTS), spec, model)

    def seconds(by):
        return timeit.timeit(lambda: ANALYSES[analysis](results, spec["variables"], by), number=1)

    # In turn, so that a change in the machine's speed falls on both.
    pairs = [(seconds(None), seconds("segment")) for _ in range(REPEATS)]
    whole, split = map(statistics.median, zip(*pairs, strict=True))
    print(json.dumps({"whole": whole, "split": split}))


if __name__ == "__main__":
    main(*sys.argv[1:])
