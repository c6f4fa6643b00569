"""Backtest the shipped flu model on weekly admissions in the US states, DC and Puerto Rico.

Cut-offs are the Saturdays of October to April, and forecasts reach one to four weeks past them.
The model was chosen on the data up to spring 2023, so 2023-24 is the test. The data are as finally
revised, which makes the task easier than it was at the time.
"""

import sys

import pandas as pd

import nlpepi
from experiments import datasets
from experiments.common import Run, main

SEASONS = {"2023-24": ("2023-10-07", "2024-04-27"), "2022-23": ("2022-10-01", "2023-04-29")}


def score_season(run: Run, season: str) -> pd.DataFrame:
    places = pd.read_csv(datasets.path("flusight_locations.csv"), index_col="location_name")
    # The nation is the sum of the others, and would outweigh them all.
    populations = places["population"].drop("US")[: 2 if run.quick else None]
    data = nlpepi.read_regions(
        datasets.path("flusight_admissions.csv"), by="location_name", series={"admissions": "value"}
    )
    first, last = SEASONS[season]
    result = nlpepi.backtest(
        "flu",
        data,
        regions={name: {"N": size} for name, size in populations.items()},
        first=first,
        last=last,
        every=105 if run.quick else 7,
        workers=run.workers,
    )
    result.save(run.out / season, report=not run.quick)
    print(result.summary(), end="\n\n")
    return result.table.assign(season=season)


def study(run: Run) -> None:
    seasons = ["2022-23"] if run.quick else SEASONS
    run.table("scores", pd.concat([score_season(run, season) for season in seasons]), show=False)


if __name__ == "__main__":
    sys.exit(main(study))
