"""Times one contender on one workload, in a process of its own, and prints a line of JSON.

    python timing.py CONTENDER WORKLOAD.parquet MODEL [SETTING]

The clock runs from a long DataFrame in memory to estimates with standard errors.
"""

import contextlib
import importlib
import json
import resource
import statistics
import sys
import time
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pyarrow

REPEATS, REPEAT_SECONDS = 25, 10
LONGEST_REPEATED = 30


def peak_megabytes():
    # On Linux, getrusage would start from the peak of the process that launched this one.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def numbered(frame, spec):
    """The sorted rows and integer labels that the other packages need."""
    if "label" not in spec:
        return frame
    codes, labels = pd.factorize(frame["alt"])
    numbers = pd.Index([int(label.split()[-1]) for label in labels])
    frame = frame.assign(case=pd.factorize(frame["case"])[0] + 1, alt=numbers[codes])
    return frame.sort_values(["case", "alt"], ignore_index=True)


def main(contender, path, model, setting=""):
    fit = importlib.import_module(f"fit_{contender}").fit
    frame, spec = pd.read_parquet(path), json.loads(Path(path).with_suffix(".json").read_text())
    # The reader's freed buffers would otherwise count in every contender's peak.
    pyarrow.default_memory_pool().release_unused()

    def timed():
        started = time.perf_counter()
        with contextlib.redirect_stdout(sys.stderr):
            llf = fit(
                frame if contender == "nlogit_sm" else numbered(frame, spec), spec, model, setting
            )
        return time.perf_counter() - started, float(llf)

    first, llf = timed()
    megabytes, repeats = peak_megabytes(), []
    while first < LONGEST_REPEATED and len(repeats) < REPEATS and sum(repeats) < REPEAT_SECONDS:
        repeats.append(timed()[0])
    seconds = statistics.median(repeats or [first])
    print(
        json.dumps(
            {
                "first": first,
                "seconds": seconds,
                "megabytes": megabytes,
                "llf": llf,
                "version": version({"lcl": "lcl-choice"}.get(contender, contender)),
            }
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
