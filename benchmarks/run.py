"""Times this package beside others, for docs/performance.md.

Each other package is installed into an environment of its own under .work/ on the first run.
"""

import argparse
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
from functools import cache
from pathlib import Path

import pandas as pd
import pyarrow
from pyarrow import csv
from timing import REPEAT_SECONDS

HERE = Path(__file__).resolve().parent
WORK = HERE / ".work"
PEERS = {
    "larch": "larch==6.0.46",
    "xlogit": "xlogit==0.2.7",
    "biogeme": "biogeme==3.3.5",
    "lcl": "lcl-choice==0.1.46",
    "pyblp": "pyblp==1.3.0",
    "linearmodels": "linearmodels==7.1 pyhdfe",
}

# Workload, model, and each peer with its setting.
RACES = [
    ("travel", "nested", ["larch unbounded", "biogeme unbounded"]),
    ("swissmetro", "nested", ["choicer", "larch bhhh", "biogeme"]),
    ("swissmetro", "cross-nested", ["biogeme"]),
    ("electricity", "mixed", ["xlogit opg"]),
    ("electricity", "3 classes", ["lcl"]),
    ("500-people", "mnl", ["statsmodels"]),
    ("200k-people", "mnl", ["statsmodels"]),
    ("100k", "mnl", ["choicer", "larch bhhh", "xlogit", "xlogit opg"]),
    ("100k", "nested", ["choicer", "larch bhhh", "biogeme"]),
    ("1m", "mnl", ["xlogit opg"]),
    ("1m", "nested", ["choicer"]),
]
# The best known log likelihood, where a package may stop short of it.
MAXIMA = {("electricity", "mixed"): -3878.86, ("electricity", "3 classes"): -4298.028}
GROWTH = [
    ("100k", "1m", "mnl", ""),
    ("100k", "1m", "nested", ""),
    ("100k", "1m", "nested", "robust"),
    ("100k-text", "1m-text", "nested", ""),
]
AFTER_THE_FIT = [
    *(
        (name, "nested", ["predict", "elasticities", "scenario", "margins"])
        for name in ("100k", "1m")
    ),
    ("200k-people", "mnl", ["margins"]),
    ("electricity", "mixed", ["elasticities", "scenario", "summary"]),
    ("2k-of-6", "probit", ["summary"]),
    ("zones", "nested", ["mean elasticities"]),
]
BY_SEGMENT = ["shares", "elasticities", "margins", "diversion", "scenario", "wtp", "surplus"]
PANELS = ["electricity", "train-lognormal", "train-money", "catsup"]
MARKET_RACES = {
    "fit": ["nlogit_sm", "linearmodels", "pyblp"],
    "markups": ["nlogit_sm", "pyblp"],
    "markups with errors": ["nlogit_sm"],
    "merger": ["nlogit_sm", "pyblp"],
    "merger with errors": ["nlogit_sm"],
}
SHAPES = ["100k", "sparse", "sparse-constants", "wide"]


def python_for(peer, given):
    if peer in ("nlogit_sm", "statsmodels"):
        return sys.executable
    python = WORK / peer / "bin" / "python"
    if not (WORK / peer / "installed").exists():
        # Biogeme and lcl-choice need Python 3.12.
        base = (
            given or shutil.which("python3.12")
            if peer in ("biogeme", "lcl") and sys.version_info < (3, 12)
            else sys.executable
        )
        subprocess.run([base or sys.executable, "-m", "venv", WORK / peer], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", *PEERS[peer].split(), "pandas", "pyarrow"],
            check=True,
        )
        (WORK / peer / "installed").touch()
    return python


@cache
def workload(name):
    path = WORK / f"{name}.parquet"
    if not path.exists():
        subprocess.run(
            [sys.executable, HERE / "workloads.py", name, WORK], check=True, capture_output=True
        )
    return path


@cache
def measure(contender, name, model, setting="", python=None):
    if contender == "choicer":
        return run_choicer(name, model)
    return run_script(contender, python, ["timing.py", contender], name, model, setting)


def run_choicer(name, model):
    """It runs where the Rscript on the path has the package."""
    try:
        subprocess.run(["Rscript", "-e", "library(choicer)"], check=True, capture_output=True)
        frame = pd.read_parquet(workload(name)).query("avail == 1").drop(columns="avail")
    except (OSError, subprocess.CalledProcessError):
        print(
            f"Skipped choicer on {name}: it needs R with that package, and the data.",
            file=sys.stderr,
        )
        return None
    nests = json.loads(workload(name).with_suffix(".json").read_text())["nests"]
    nest_of = {alt: i for i, nest in enumerate(nests, 1) for alt in nest}
    frame["nest"] = frame["alt"].map(nest_of).fillna(frame["alt"] + len(nests)).astype(int)
    csv.write_csv(pyarrow.Table.from_pandas(frame, preserve_index=False), WORK / "rows.csv")
    del frame
    command = ["Rscript", HERE / "fit_choicer.R", WORK / "rows.csv", model, str(REPEAT_SECONDS)]
    environment = {"OMP_NUM_THREADS": str(os.cpu_count()), **os.environ}
    printed = subprocess.check_output(command, env=environment, text=True)
    return json.loads(printed.splitlines()[-1])


def run_script(contender, python, script, name, model, setting):
    return run_command(contender, python, name, lambda: [*script, workload(name), model, setting])


def run_command(contender, python, name, arguments):
    """The figures, or None with the reason on standard error."""
    # Arrow's own allocator would keep a second copy of the frame resident.
    environment = {**os.environ, "ARROW_DEFAULT_MEMORY_POOL": "system"}
    try:
        script, *rest = arguments()
        command = [python_for(contender, python), HERE / script, *rest]
        run = subprocess.run(
            command, cwd=WORK, env=environment, capture_output=True, text=True, check=True
        )
    except subprocess.CalledProcessError as error:
        print(
            f"Skipped {contender} on {name}: {str(error.stderr or error)[-300:]}", file=sys.stderr
        )
        return None
    return json.loads(run.stdout.splitlines()[-1])


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def ratios_to(ours, found):
    return [
        "" if found is ours else f"{found[key] / ours[key]:.1f}" for key in ("seconds", "megabytes")
    ]


def races(names, python):
    heading(
        "workload",
        "model",
        "package",
        "seconds",
        "first fit",
        "peak MB",
        "log likelihood",
        "time ratio",
        "memory ratio",
    )
    for name, model, peers in (race for race in RACES if race[0] in names):
        ours = measure("nlogit_sm", name, model, "")
        for entry in ["nlogit_sm", *peers] if ours else []:
            contender, _, setting = entry.partition(" ")
            if (
                found := ours
                if entry == "nlogit_sm"
                else measure(
                    contender, name, model, setting, python if contender in PEERS else None
                )
            ):
                ratios = ratios_to(ours, found)
                figures = (
                    f"{found['seconds']:.3g}",
                    f"{found['first']:.3g}",
                    f"{found['megabytes']:.0f}",
                    f"{found['llf']:.3f}"
                    + (
                        f" ({found['llf'] - MAXIMA[name, model]:+.2f})"
                        if (name, model) in MAXIMA
                        else ""
                    ),
                )
                row(
                    name,
                    model,
                    f"{contender} {found['version']} {setting}".strip(),
                    *figures,
                    *ratios,
                )


@cache
def after_the_fit(name, model, analysis):
    return run_script("nlogit_sm", None, ["analyses.py"], name, model, analysis)


def analyses():
    heading(
        "workload", "model", "analysis", "seconds", "over the fit's", "peak memory over the fit's"
    )
    for name, model, wanted in AFTER_THE_FIT:
        for analysis in wanted:
            if found := after_the_fit(name, model, analysis):
                ratios = found["seconds"] / found["fit"], found["memory"]
                row(name, model, analysis, f"{found['seconds']:.3g}", *(f"{r:.2f}" for r in ratios))


def segments():
    heading("workload", *BY_SEGMENT)
    for name in ("2k-of-6", "100k"):
        times = (
            run_script("nlogit_sm", None, ["segments.py"], name, "nested", analysis)
            for analysis in BY_SEGMENT
        )
        row(name, *(f"{each['split'] / each['whole']:.2f}" if each else "" for each in times))


def panels():
    heading("workload", "seconds", "peak MB", "log likelihood", "time over Electricity's")
    easy = measure("nlogit_sm", PANELS[0], "mixed", "")
    for name in PANELS:
        if found := measure("nlogit_sm", name, "mixed", ""):
            figures = f"{found['seconds']:.3g}", f"{found['megabytes']:.0f}", f"{found['llf']:.2f}"
            row(name, *figures, f"{found['seconds'] / easy['seconds']:.1f}" if easy else "")
    growth([("2k-people", "20k-people", "mixed", "")])


def growth(pairs=GROWTH):
    heading("workloads", "model", "smaller", "larger", "time ratio", "memory ratio")
    for *names, model, setting in pairs:
        small, large = (measure("nlogit_sm", name, model, setting) for name in names)
        ratios = (f"{large[key] / small[key]:.1f}" for key in ("seconds", "megabytes"))
        sizes = (
            f"{found['seconds']:.3g} s, {found['megabytes']:.0f} MB" for found in (small, large)
        )
        row(", ".join(names), f"{model} {setting}".strip(), *sizes, *ratios)


def shapes():
    heading("workload", "rows", "seconds", "peak MB", "seconds per million rows")
    for name in SHAPES:
        found, rows = (
            measure("nlogit_sm", name, "nested", ""),
            json.loads(workload(name).with_suffix(".json").read_text())["rows"],
        )
        row(
            name,
            f"{rows:,}",
            f"{found['seconds']:.3g}",
            f"{found['megabytes']:.0f}",
            f"{found['seconds'] / rows * 1e6:.2f}",
        )


def costs():
    def nested(name):
        return measure("nlogit_sm", name, "nested", "")

    pairs = {
        "a million cases with text ids and shuffled rows": (
            nested("1m-text"),
            "sorted integers",
            nested("1m"),
        ),
        "999 constants": (nested("sparse-constants"), "none", nested("sparse")),
        "the first `predict` on a million cases": (
            after_the_fit("1m", "nested", "predict"),
            "100,000",
            after_the_fit("100k", "nested", "predict"),
        ),
        "all margins of 200,000 people, with errors": (
            after_the_fit("200k-people", "mnl", "margins"),
            "`MNLogit`'s fit alone",
            measure("statsmodels", "200k-people", "mnl", "", None),
        ),
    }
    heading("the time of", "over that of", "ratio")
    for task, (own, other, base) in pairs.items():
        row(task, other, f"{own['seconds'] / base['seconds']:.2f}")


@cache
def on_markets(package, task, n_markets=10_000, size=50):
    arguments = ["markets.py", package, task, str(n_markets), str(size)]
    return run_command(package, None, "markets", lambda: arguments)


def markets():
    heading("task", "package", "seconds", "peak MB", "figure", "time ratio", "memory ratio")
    for task, peers in MARKET_RACES.items():
        ours = on_markets("nlogit_sm", task.removesuffix(" with errors"))
        for package in peers:
            if found := on_markets(package, task):
                ratios = ratios_to(ours, found)
                figures = (
                    f"{found['seconds']:.3g}",
                    f"{found['megabytes']:.0f}",
                    f"{found['figure']:.7g}",
                )
                row(task, f"{package} {found['version']}", *figures, *ratios)
    heading(
        "task", "100,000 markets", "time ratio", "memory ratio", "100 markets of 5,000 products"
    )
    for task in ("fit", "markups with errors", "merger with errors"):
        small, large, wide = (
            on_markets("nlogit_sm", task, *shape) for shape in ((), (100_000,), (100, 5_000))
        )
        sizes = [
            f"{found['seconds']:.3g} s, {found['megabytes']:.0f} MB" for found in (large, wide)
        ]
        row(
            task,
            sizes[0],
            *(f"{large[key] / small[key]:.1f}" for key in ("seconds", "megabytes")),
            sizes[1],
        )


def import_seconds():
    code = (
        "import statsmodels.base.model, time; t = time.perf_counter(); import nlogit_sm; "
        "print(time.perf_counter() - t)"
    )
    return statistics.median(
        float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = list(dict.fromkeys(race[0] for race in RACES))
    parts = ["panels", "analyses", "segments", "growth", "shapes", "costs", "markets"]
    parser.add_argument("only", nargs="*", help=f"some of {[*names, *parts]}; by default all")
    parser.add_argument("--biogeme-python", help="a Python of 3.12 or later, if this one is older")
    options = parser.parse_args()
    wanted = options.only or [*names, *parts]
    if unknown := set(wanted) - {*names, *parts}:
        parser.error(f"unknown workloads {sorted(unknown)}")
    WORK.mkdir(exist_ok=True)
    subprocess.run(
        [sys.executable, "-m", "compileall", "-q", HERE.parent / "nlogit_sm"], check=True
    )
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}.")
    print(f"Importing nlogit_sm after statsmodels takes {import_seconds():.2f} s.")
    if set(wanted) & set(names):
        races(wanted, options.biogeme_python)
    for part in (panels, analyses, segments, growth, shapes, costs, markets):
        if part.__name__ in wanted:
            part()


if __name__ == "__main__":
    main()
