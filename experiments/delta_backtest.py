"""Backtest the shipped svird model on weekly deaths of the Delta wave, in the 20 largest states.

CDC's daily cases and deaths from 4 July 2021 are added up by weeks that end on Saturday, as the
COVID-19 Forecast Hub did. The cut-offs are every second Saturday from 28 August to 6 November, and
the last week forecast ends on 4 December, before Omicron. Deaths are reported at once, as in the
shipped model, and then with a mean delay of 10 days. The data are as revised up to May 2022.
"""

import sys

import pandas as pd

import nlpepi
from experiments import datasets
from experiments.common import Run, main

START, END = "2021-07-04", "2021-12-04"
FIRST, LAST = "2021-08-28", "2021-11-06"
DEATH_DELAYS = (0, 10)


def weekly_counts() -> pd.DataFrame:
    days = pd.read_csv(datasets.path("cdc_states.csv"), parse_dates=["submission_date"])
    days = days[days["submission_date"].between(START, END)].replace({"state": {"NYC": "NY"}})
    weeks = days.groupby(["state", pd.Grouper(key="submission_date", freq="W-SAT")])
    return weeks.agg(cases=("new_case", "sum"), deaths=("new_death", "sum")).reset_index()


def study(run: Run) -> None:
    states = datasets.state_populations().nlargest(2 if run.quick else 20, "population")
    data = nlpepi.read_regions(weekly_counts(), by="state", only=states["state"])
    tables = []
    for delay in DEATH_DELAYS:
        result = nlpepi.backtest(
            nlpepi.load_model("svird").set(death_delay=delay),
            data,
            regions={row.state: {"N": row.population} for row in states.itertuples()},
            first=LAST if run.quick else FIRST,
            last=LAST,
            every=14,
            workers=run.workers,
        )
        result.save(run.out / f"delay_{delay}", report=not run.quick)
        print(f"death_delay = {delay}\n{result.summary()}\n")
        tables.append(result.table.assign(death_delay=delay))
    run.table("scores", pd.concat(tables), show=False)


if __name__ == "__main__":
    sys.exit(main(study))
