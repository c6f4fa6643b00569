"""Marinov et al. (2023): R0 and Re from total and active cases, and how far Re leads them.

Windows of 7, 14 and 21 days, for the USA, Canada, Texas and Louisiana. Georgia, their fifth place,
published no recoveries. --quick takes Canada alone.
"""

from __future__ import annotations

import sys
from typing import Any

import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

import nlpepi
from experiments.common import COLOURS, Run, main
from experiments.datasets import path

WINDOWS = (7, 14, 21)
# In July 2021: the US Census Bureau's estimates, and the one implied by PHAC's rates per head.
POPULATIONS = {
    "USA": 331_893_745,
    "Canada": 38_246_100,
    "Texas": 29_527_941,
    "Louisiana": 4_624_047,
}
HIGHEST_SHOWN = 5


def read(place: str) -> nlpepi.Data:
    if place == "USA":
        series = {"total": "cumulative_total_cases", "active": "active_cases"}
        return nlpepi.read_data(path("worldometer_usa.csv"), series=series)
    if place == "Canada":
        series = {"total": "numtotal", "active": "numactive"}
        return nlpepi.read_data(path("phac_canada.csv"), series=series, where={"prname": place})
    rows = pd.read_csv(path("covidtracking_tx_ga_la.csv"))
    rows = rows[rows["state"] == {"Texas": "TX", "Louisiana": "LA"}[place]]
    rows = rows.assign(total=rows["positive"], active=rows.eval("positive - recovered - death"))
    return nlpepi.read_data(rows[["date", "total", "active"]].dropna())


def curve(fit: nlpepi.Fit, name: str = "Re") -> pd.Series:
    return fit.curves[fit.curves["name"] == name].set_index("time")["estimate"]


def exhibit(fit: nlpepi.Fit, name: str) -> pd.DataFrame:
    return next(each.table for each in fit.regions[0].exhibits if each.name == name)


def summary(fit: nlpepi.Fit, other_form: nlpepi.Fit) -> dict[str, Any]:
    re, leads = curve(fit).dropna(), exhibit(fit, "lead")
    row = {"first": re.index[0], "last": re.index[-1]}
    row["blank_rows"] = sum(
        fit.regions[0].facts[f"{why}_rows"] for why in ("undefined", "negative")
    )
    row["median_si_over_sr"] = (re / curve(other_form)).median()
    for turn in ("peak", "trough"):
        days = leads.loc[leads["turn"] == turn, "lead_days"]
        row[f"{turn}s"] = len(days)
        row |= {f"{turn}_lead_{name}": days.agg(name) for name in ("median", "min", "max")}
    return row


def pooled(leads: pd.DataFrame) -> pd.DataFrame:
    """The leads of all places together, against the paper's claim of about three weeks."""
    days = leads.groupby("window")["lead_days"]
    return days.agg(
        turns="size",
        re_first=lambda lead: (lead > 0).sum(),
        two_to_four_weeks=lambda lead: lead.between(14, 28).sum(),
        median="median",
        min="min",
        max="max",
    ).reset_index()


def draw(place: str, fits: dict[int, nlpepi.Fit], pairs: nlpepi.Fit) -> Figure:
    figure = Figure(figsize=(11, 8), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True)
    top.set_title(f"{place}: Re by window (values above {HIGHEST_SHOWN} are cut off)")
    top.plot(curve(pairs), ".", ms=2, color="0.6", label="sir-bvp")
    for (window, fit), colour in zip(fits.items(), COLOURS[2::-1], strict=True):
        top.plot(curve(fit), lw=1.1, color=colour, label=f"{window} days")

    longest = fits[WINDOWS[-1]]
    leads = exhibit(longest, "lead")
    middle.set_title(f"R0 and Re over {WINDOWS[-1]} days, with the turns of Re")
    middle.plot(curve(longest, "R0"), "--", lw=1, color=COLOURS[1], label="R0")
    middle.plot(curve(longest), color=COLOURS[0], label="Re")
    middle.plot(leads["re_time"], leads["Re"], "o", ms=4, color="black")
    for axes in (top, middle):
        axes.axhline(1, lw=0.6, color="black")
        axes.set_ylim(0, HIGHEST_SHOWN)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    turns = exhibit(longest, "turns")
    active = turns[turns["name"] == "Active cases"].set_index("time")["estimate"].dropna()
    bottom.set_title("Active cases, with the days by which Re turned first")
    bottom.plot(active, color=COLOURS[0])
    for turn in leads.itertuples():
        height = active[turn.active_time]
        bottom.plot([turn.re_time, turn.active_time], [height] * 2, "o-", ms=3, lw=1, color="black")
        place_of_label = {"xytext": (0, 5), "textcoords": "offset points", "ha": "center"}
        bottom.annotate(f"{turn.lead_days:.0f}", (turn.re_time, height), **place_of_label)
    bottom.set_ylim(0, 1.1 * active.max())
    bottom.yaxis.set_major_formatter(EngFormatter())
    bottom.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    return figure


def study(run: Run) -> None:
    rows, leads, curves = [], [], []
    for place in ["Canada"] if run.quick else POPULATIONS:
        model, data = nlpepi.load_model("sir").set(N=POPULATIONS[place]), read(place)
        fits = {days: nlpepi.fit(model, data, nlpepi.SirLsm(window=days)) for days in WINDOWS}
        for days, fit in fits.items():
            other_form = nlpepi.fit(model, data, nlpepi.SirLsm(window=days, form="sr"))
            rows.append({"place": place, "window": days, **summary(fit, other_form)})
            leads.append(exhibit(fit, "lead").assign(place=place, window=days))
            both = {"R0": curve(fit, "R0"), "Re": curve(fit), "Re_sr": curve(other_form)}
            curves.append(pd.DataFrame({"place": place, "window": days, **both}).reset_index())
        run.figure(place.lower(), draw(place, fits, nlpepi.fit(model, data, "sir-bvp")))
    run.table("summary", pd.DataFrame(rows))
    run.table("pooled", pooled(pd.concat(leads)))
    run.table("leads", pd.concat(leads), show=False)
    run.table("curves", pd.concat(curves), show=False)


if __name__ == "__main__":
    sys.exit(main(study))
