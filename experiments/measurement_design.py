"""Which measurements are enough, and whether `design` and `profile` can be believed.

Screens the experiments of Armstrong, Runge and Gerardin (2020), compares the screening with the
errors of refits, and counts how often profile intervals hold the truth.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import pandas as pd

import nlpepi
from experiments.armstrong_setup import DAYS, EXPERIMENTS, TRUTH
from experiments.common import Run, main

TOLERANCE = 0.05
POSITIVE = [0, float("inf")]
SHARE = {"guess": 0.3, "bounds": [0, 1]}
CONSTANT_BETA = {"guess": 0.3, "bounds": POSITIVE}


def study(run: Run) -> None:
    run.table("armstrong", pd.DataFrame(armstrong(run.quick)))
    days, noise = ([60], [0]) if run.quick else ([112, DAYS], [0, 0.01, 0.1])
    every_set = nlpepi.design("hospital", TRUTH, days=days, noise=noise)
    run.table("sufficient", every_set.table)
    run.figure("by_set", every_set.plot("by_set"))
    run.table("refits", pd.concat(refits(run)))
    run.table("coverage", pd.DataFrame(coverage(2 if run.quick else 120)))


def armstrong(quick: bool) -> Iterator[dict[str, Any]]:
    """Experiments i to iii on exact data, under each assumption that could sway the answer."""
    known = nlpepi.load_model("hospital")
    free = known.to_dict() | {"initial": "free"}
    open_ = {key: value for key, value in free.items() if key != "population"}
    first_case = {**TRUTH, "As(0)": 1}
    variants: dict[str, tuple[Any, dict[str, Any], dict[str, Any]]] = {
        "known start": (known, TRUTH, {}),
        "free start": (free, first_case, {}),
        "free start and total": (open_, {**first_case, "S(0)": "N - 1"}, {}),
        "daily values": (known, TRUTH, {"average": 1}),
        "daily values, wander 0.02": (known, TRUTH, {"average": 1, "wander": 0.02}),
    }
    for variant, (model, true, options) in list(variants.items())[: 1 if quick else None]:
        for name in ("i", "ii", "iii"):
            asked = {"sets": [EXPERIMENTS[name].measured], "days": EXPERIMENTS[name].days}
            found = nlpepi.design(model, true, noise=0, tolerance=TOLERANCE, **asked, **options)
            table = found.tables["recovery"].set_index("name")
            yield {
                "variant": variant,
                "experiment": name,
                **table.loc[["f_sympt", "f_severe", "K", "d_sym", "d_sys", "S"], "error"],
                "K recovered on days": table.loc["K", "days_recovered"],
                "recovered": (table["verdict"] == "recovered").sum(),
                "of": len(table),
                **found.tables["rank"].loc[0, ["rank", "unknowns"]],
            }


def refits(run: Run) -> Iterator[pd.DataFrame]:
    """The screened error beside that of refits, with 10 % noise."""
    load = nlpepi.load_model
    wave = {"beta": "0.2 + 0.3 / (1 + exp((t - 40) / 6))", "I0": 100}
    cases = {
        "sir": (load("sir").set(N=1e5, beta=CONSTANT_BETA, rho=SHARE), {}, "cases", 200),
        "seir": (load("seir").set(N=1e6), wave, "cases", 40),
        "svird": (load("svird").set(N=6e6), {"beta": "0.45 - t / 400"}, "cases+deaths", 40),
    }
    for name, (model, true, measured, count) in cases.items():
        found = nlpepi.design(
            model, true, sets=[measured], days=100, noise=0.1,
            confirm=2 if run.quick else count, workers=run.workers,
        )  # fmt: skip
        table = found.tables["confirmation"]
        errors = table.pivot_table("error", ["name", "refits"], "source", sort=False)
        errors.columns = [f"error by {source}" for source in errors.columns]
        yield errors.reset_index().assign(model=name)


def coverage(count: int) -> Iterator[dict[str, Any]]:
    """An SIR outbreak of 60 days with negative-binomial noise, simulated again and again."""
    truth = {"beta": 0.3, "I0": 20}
    model = nlpepi.load_model("sir").set(N=1e5, beta=CONSTANT_BETA)
    tables = [
        nlpepi.simulate(model.set(truth), 60, seed=seed)[["time", "cases"]] for seed in range(count)
    ]
    methods = {
        "likelihood": nlpepi.Likelihood(),
        "least-squares": nlpepi.LeastSquares(),
        "least-squares, cumulative": nlpepi.LeastSquares(target="cumulative"),
    }
    for label, method in methods.items():
        found = pd.concat(
            nlpepi.profile(model, table, method, parameters="beta").table for table in tables
        )
        held = (found["lower"] <= truth["beta"]) & (truth["beta"] <= found["upper"])
        yield {"method": label, "outbreaks": count, "intervals that hold beta": held.sum()}


if __name__ == "__main__":
    sys.exit(main(study))
