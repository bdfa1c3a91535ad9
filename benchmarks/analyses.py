"""Times one analysis beside the fit that it follows, and prints a line of JSON.

python analyses.py WORKLOAD.parquet MODEL ANALYSIS
"""

import json
import statistics
import sys
import time
from pathlib import Path

import pandas as pd
import pyarrow
from fit_nlogit_sm import results_of
from timing import peak_megabytes

ANALYSES = {
    "predict": lambda results, frame, x: results.predict(frame),
    "elasticities": lambda results, frame, x: results.elasticities(x).bse,
    "mean elasticities": lambda results, frame, x: results.elasticities(x).mean,
    "scenario": lambda results, frame, x: results.scenario(scale={x: {1: 1.1}}),
    "margins": lambda results, frame, x: results.get_margeff().margeff_se,
    "summary": lambda results, frame, x: results.summary().as_text(),
}
REPEATS, REPEAT_SECONDS = 5, 12


def main(path, model, analysis):
    frame, spec = pd.read_parquet(path), json.loads(Path(path).with_suffix(".json").read_text())
    pyarrow.default_memory_pool().release_unused()
    fits, own, peaks = [], [], []
    # Results keep what they have worked out, so each repeat has a fit of its own.
    while len(fits) < REPEATS and sum(fits + own) < REPEAT_SECONDS:
        started = time.perf_counter()
        results = results_of(frame, spec, model)
        fits.append(time.perf_counter() - started)
        peaks.append(peak_megabytes())
        ANALYSES[analysis](results, frame, spec["variables"][0])
        own.append(time.perf_counter() - started - fits[-1])
        peaks.append(peak_megabytes())
        del results
    seconds = {"fit": statistics.median(fits), "seconds": statistics.median(own)}
    print(json.dumps({**seconds, "memory": peaks[1] / peaks[0]}))


if __name__ == "__main__":
    main(*sys.argv[1:])
