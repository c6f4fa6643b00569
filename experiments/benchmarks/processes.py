"""Whole processes: start-up, a default fit, ten times the days, three years, age groups, states.

Each is run afresh, and measured by its CPU time and its peak memory (on Linux and macOS).
"""

import compileall
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

import nlpepi
from experiments.common import Run, main
from experiments.datasets import path, state_populations
from experiments.delta_wave import FIRST, LAST

IMPORTS = "import pyomo.environ, cyipopt, pandas, matplotlib.pyplot"
# Once the command has loaded what it needs, and before it has done anything.
OWN_IMPORTS = (
    "from nlpepi.cli import entry, start_up; entry.prepare_process(); start_up.unwatch_imports(); "
    "import nlpepi.studies.fitting, nlpepi.api, scipy.integrate"
)
WAVES = "0.24 + 0.05 * cos(t / 25) + 0.02 * sin(t / 9)"
ROOT = Path(__file__).parents[2]
MEGABYTE = 1e6 if sys.platform == "darwin" else 1e3


def measure(*arguments: object) -> tuple[float, float]:
    """CPU seconds and peak megabytes of Python with these arguments."""
    command = [sys.executable, *map(str, arguments)]
    quiet = subprocess.DEVNULL
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
    with subprocess.Popen(
        command, stdout=quiet, stderr=quiet, env=environment, cwd=ROOT
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise nlpepi.SolveError(f"This failed: {' '.join(command)}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / MEGABYTE


def medians(cases: dict[str, Callable[[], tuple[float, float]]], rounds: int) -> dict[str, Any]:
    """They are run in rotation, since a machine's speed drifts."""
    found = [{name: case() for name, case in cases.items()} for _ in range(rounds)]
    return {name: np.median([each[name] for each in found], axis=0) for name in cases}


def simulated(folder: Path, model: str, days: int, series: str, **truth: object) -> Path:
    table = nlpepi.simulate(nlpepi.load_model(model).set(N=1e7, **truth), days, seed=1)
    file = folder / f"{Path(model).stem}_{days}.csv"
    table.filter(regex=f"^(time|{series})$").to_csv(file, index=False)
    return file


def age_groups(folder: Path, count: int) -> Path:
    """The model `age` with this many groups, each of which has 40 % of its contacts within it."""
    content = nlpepi.load_model("age").to_dict()
    content["strata"]["age"] = [f"g{k}" for k in range(count)]
    content["matrices"]["mixing"] = (0.4 * np.eye(count) + 0.6 / count).tolist()
    content["parameters"]["share"]["value"] = [1 / count] * count
    content["parameters"]["activity"]["value"] = np.linspace(1.3, 0.6, count).tolist()
    (file := folder / f"age{count}.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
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
    run = replace(run, out=run.out.resolve())
    fit = ["-m", "nlpepi", "fit", "--out", run.out / "fit"]
    short, long = (
        simulated(run.out, "svird", days, "cases|deaths", I0=2e4, beta=WAVES)
        for days in (140, 280 if run.quick else 1400)
    )
    bare = ["--set", "N=1e7", "--option", "intervals=laplace", "--no-report"]
    cases: dict[str, list[object]] = {
        "imports": ["-c", IMPORTS],
        "help": ["-m", "nlpepi", "--help"],
        "fit with report": [*fit, "svird", short, "--set", "N=1e7"],
        "own imports": ["-c", OWN_IMPORTS],
        "short": [*fit, "svird", short, *bare],
        "long": [*fit, "svird", long, *bare],
    }
    compileall.compile_dir(ROOT / "nlpepi", quiet=1)  # As in an installed package.
    found = medians({n: partial(measure, *c) for n, c in cases.items()}, 1 if run.quick else 5)
    if not run.quick:
        usa = [path("nyt_states.csv"), "--sum", "--cumulative", "cases,deaths"]
        found["USA 2020-23"] = measure(*fit, "svird", *usa, "--set", "N=331893745")
        found["50 states"] = measure(*fit, "svird", *raw_states(run.out), "--no-report")
        for count in (5, 16):
            model = str(age_groups(run.out, count))
            groups = simulated(run.out, model, 365, "cases_.*", I0=2000, beta=f"{WAVES} + 0.03")
            found[f"{count} age groups"] = measure(*fit, model, groups, "--set", "N=1e7")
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
