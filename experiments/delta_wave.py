"""The Delta wave of 2021 in the US states, set up as in Smirnova and Baroonian's two papers.

    nlpepi.fit(model(), data(["TX", "MD"]), "irpgn", regions=settings(["TX", "MD"]))
    model, data = problem("TX")

Counts are the CDC's, populations the Census Bureau's, and vaccinations Our World in Data's.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import pandas as pd

import nlpepi
from experiments.datasets import STATES, path, state_populations

FIRST, LAST = pd.Timestamp("2021-07-09"), pd.Timestamp("2021-11-25")
DAYS = (LAST - FIRST).days + 1
PLACES = (*STATES, "US")

# Table 6 of the theory paper: the series that its authors replaced by a 7-day average.
_BOTH_SMOOTHED = (
    "AK CA CT HI IL IN IA KS LA ME MA MI MN MS MO MT NE NH NM ND OK OR RI SC SD TN UT VT VA WV "
    "WI WY"
)
SMOOTHED = {
    **dict.fromkeys(_BOTH_SMOOTHED.split(), ("cases", "deaths")),
    **dict.fromkeys(("ID", "NV", "OH"), ("deaths",)),
}


def model(*, rates: bool = True) -> nlpepi.Model:
    """The shipped SVIRD model with ten Legendre terms for β, from the constant 0.5.

    With ``rates`` each day's report is the flow at that instant, as in the papers. Otherwise it is
    the day's total. ``settings`` has the values that differ between places.
    """
    content = nlpepi.load_model("svird").to_dict()
    content["parameters"]["beta"] |= {"guess": 0.5, "varies": "legendre(10)"}
    for observable in content["observe"].values() if rates else ():
        observable["level"] = observable.pop("count")
    return nlpepi.load_model(content)


def settings(places: Sequence[str] = PLACES) -> dict[str, dict[str, float]]:
    """Each place's population, vaccinations and initial infections, as a regions table.

    The papers print initial infections for two states only. These are the cases reported in the
    week before the start, as in Luo et al.
    """
    census = state_populations(also=["US"]).set_index("state")
    table = {}
    for place in places:
        start, end = _vaccinated()[census.at[place, "name"]].loc[[FIRST, LAST]]
        week_before = _counts(place).loc[FIRST - pd.Timedelta(days=7) :, "cases"].iloc[:7]
        table[place] = {
            "N": float(census.at[place, "population"]),
            "vaccinated": start,
            "p": (end - start) / DAYS,
            "I0": float(week_before.sum()),
        }
    return table


def data(places: Sequence[str] = PLACES, *, smooth: bool = True) -> dict[str, nlpepi.Data]:
    """Daily ``cases`` and ``deaths``. ``smooth`` averages those that the papers averaged."""
    return {
        place: nlpepi.read_data(
            _counts(place).reset_index(),
            start=FIRST,
            end=LAST,
            smooth=dict.fromkeys(SMOOTHED.get(place, ()) if smooth else (), 7),
        )
        for place in places
    }


def problem(
    place: str, *, rates: bool = True, smooth: bool = True
) -> tuple[nlpepi.Model, nlpepi.Data]:
    """The model and the data of one place: a postal code, or "US"."""
    return model(rates=rates).set(settings([place])[place]), data([place], smooth=smooth)[place]


@cache
def _cdc() -> pd.DataFrame:
    names = {"submission_date": "date", "new_case": "cases", "new_death": "deaths"}
    table = pd.read_csv(path("cdc_states.csv"), usecols=[*names, "state"], thousands=",")
    table = table.rename(columns=names)
    # The CDC lists New York City apart from the rest of its state.
    table = table.assign(
        date=pd.to_datetime(table["date"]), state=table["state"].replace("NYC", "NY")
    )
    margin = pd.Timedelta(days=7)
    return table[table["date"].between(FIRST - margin, LAST + margin)]


def _counts(place: str) -> pd.DataFrame:
    rows = _cdc()[_cdc()["state"].isin([*STATES, "DC"] if place == "US" else [place])]
    return rows.groupby("date")[["cases", "deaths"]].sum()


@cache
def _vaccinated() -> pd.DataFrame:
    """The share fully vaccinated, with a column for each place and no day blank."""
    share = "people_fully_vaccinated_per_hundred"
    columns = ["date", "location", share]
    table = pd.read_csv(path("owid_state_vaccinations.csv"), usecols=columns, parse_dates=["date"])
    table["location"] = table["location"].replace("New York State", "New York")
    return table.pivot_table(share, "date", "location").asfreq("D").interpolate() / 100
