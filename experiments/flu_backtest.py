"""Backtest the shipped flu model on the 2023-24 season, in the US states, DC and Puerto Rico.

Cut-offs are the Saturdays of October to April, and forecasts of weekly admissions reach one to
four weeks past them. The model was chosen on the data up to August 2023. The data are as finally
revised, which makes the task easier than it was at the time.
"""

import sys

import pandas as pd

import nlpepi
from experiments import datasets
from experiments.common import Run, main

FIRST, LAST = "2023-10-07", "2024-04-27"


def study(run: Run) -> None:
    places = pd.read_csv(datasets.path("flusight_locations.csv"), index_col="location_name")
    # The nation is the sum of the others, and would outweigh them all.
    populations = places["population"].drop("US")[: 2 if run.quick else None]
    data = nlpepi.read_regions(
        datasets.path("flusight_admissions.csv"), by="location_name", series={"admissions": "value"}
    )
    result = nlpepi.backtest(
        "flu",
        data,
        regions={name: {"N": size} for name, size in populations.items()},
        first=FIRST,
        last=LAST,
        every=105 if run.quick else 7,
        workers=run.workers,
    )
    result.save(run.out, report=not run.quick)
    print(result.summary())


if __name__ == "__main__":
    sys.exit(main(study))
