"""Whole processes: start-up, a default fit, ten times the days, three years, age groups, states.

Each is run afresh, and measured by its CPU time and its peak memory (on Linux and macOS).
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import nlpepi
from experiments.common import Run, main
from experiments.datasets import path, state_populations
from experiments.delta_wave import FIRST, LAST

IMPORTS = "import pyomo.environ, cyipopt, pandas, matplotlib.pyplot"
# Once nlpepi has loaded what it needs, and before it has done anything.
OWN_IMPORTS = "import nlpepi.studies.fitting, nlpepi.estimators.likelihood, nlpepi.results.folder"
WAVES = "0.24 + 0.05 * cos(t / 25) + 0.02 * sin(t / 9)"
MEGABYTE = 1e6 if sys.platform == "darwin" else 1e3


def measure(*arguments: object) -> tuple[float, float]:
    """CPU seconds and peak megabytes of Python with these arguments."""
    command = [sys.executable, *map(str, arguments)]
    quiet = subprocess.DEVNULL
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, stdout=quiet, stderr=quiet, env=environment) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise nlpepi.SolveError(f"This failed: {' '.join(command)}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / MEGABYTE


def simulated(folder: Path, model: str, days: int, series: str, **truth: object) -> Path:
    table = nlpepi.simulate(nlpepi.load_model(model).set(N=1e7, **truth), days, seed=1)
    file = folder / f"{model}_{days}.csv"
    table.filter(regex=f"^(time|{series})$").to_csv(file, index=False)
    return file


def raw_states(folder: Path) -> list[object]:
    """The arguments that fit each state's raw cases and deaths."""
    regions = folder / "populations.csv"
    populations = state_populations()[["state", "population"]]
    populations.to_csv(regions, index=False, header=["state", "N"])
    series = ["--series", "cases=new_case", "--series", "deaths=new_death"]
    window = ["--from", FIRST.date(), "--to", LAST.date()]
    return [path("cdc_states.csv"), *series, *window, "--by", "state", "--regions", regions]


def study(run: Run) -> None:
    fit = ["-m", "nlpepi", "fit", "--out", run.out / "fit"]
    short, long = (
        simulated(run.out, "svird", days, "cases|deaths", I0=2e4, beta=WAVES)
        for days in (140, 280 if run.quick else 1400)
    )
    cases: dict[str, list[object]] = {
        "imports": ["-c", IMPORTS],
        "help": ["-m", "nlpepi", "--help"],
        "fit with report": [*fit, "svird", short, "--set", "N=1e7"],
        "own imports": ["-c", OWN_IMPORTS],
        "short": [*fit, "svird", short, "--set", "N=1e7", "--no-report"],
        "long": [*fit, "svird", long, "--set", "N=1e7", "--no-report"],
    }
    rounds = [
        {name: measure(*c) for name, c in cases.items()} for _ in range(1 if run.quick else 3)
    ]
    found = {name: np.median([each[name] for each in rounds], axis=0) for name in cases}
    if not run.quick:
        usa = [path("nyt_states.csv"), "--sum", "--cumulative", "cases,deaths"]
        found["USA 2020-23"] = measure(*fit, "svird", *usa, "--set", "N=331893745")
        groups = simulated(run.out, "age", 365, "cases_.*", I0=2000, beta=f"{WAVES} + 0.03")
        found["five age groups"] = measure(*fit, "age", groups, "--set", "N=1e7")
        found["50 states"] = measure(*fit, "svird", *raw_states(run.out), "--no-report")
    # A child's peak is never below its parent's size, which is more than the help needs.
    found["help"][1] = np.nan
    rows = [(name, *figures) for name, figures in found.items()]
    run.table("processes", pd.DataFrame(rows, columns=["process", "seconds", "megabytes"]))

    growth = (found["long"] - found["own imports"]) / (found["short"] - found["own imports"])
    ratios = {
        "help / imports": found["help"][0] / found["imports"][0],
        "fit with report / imports": found["fit with report"][0] / found["imports"][0],
        "long / short, time above the imports": growth[0],
        "long / short, memory above the imports": growth[1],
    }
    run.table("ratios", pd.DataFrame(ratios.items(), columns=["ratio", "value"]))


if __name__ == "__main__":
    sys.exit(main(study))
