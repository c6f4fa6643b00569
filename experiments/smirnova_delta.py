"""Smirnova and Baroonian's reporting rates of the Delta wave, in the 50 states and the USA.

Both targets, with 100 replicates each, beside the papers' tables and beside least-squares.
--quick takes two states and 25 replicates.
"""

from __future__ import annotations

import sys
from itertools import product
from pathlib import Path

import pandas as pd
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import nlpepi
from experiments import delta_wave, luo_setup
from experiments.common import COLOURS, Run, main

# How near to the papers a rate must be to count as reproduced.
TOLERANCES = {"incidence": 0.03, "cumulative": 0.02}
TILES = """
AK .. .. .. .. .. .. .. .. .. ME
.. .. .. .. .. .. .. .. .. VT NH
WA ID MT ND MN WI .. MI NY MA RI
OR NV WY SD IA IL IN OH PA NJ CT
CA UT CO NE MO KY WV VA MD DE ..
.. AZ NM KS AR TN NC SC .. .. ..
.. .. .. OK LA MS AL GA .. .. ..
HI .. .. TX .. .. .. .. FL .. US
"""


def rates(run: Run, places: tuple[str, ...], target: str) -> pd.DataFrame:
    """A row for each place. One that did not converge is blank."""
    problem = delta_wave.model(), delta_wave.data(places)
    regions = delta_wave.settings(places)
    bootstrap = nlpepi.Bootstrap(replicates=25 if run.quick else 100, draws="poisson")
    method = nlpepi.Irpgn(target=target)
    fit = nlpepi.fit(*problem, method, regions=regions, bootstrap=bootstrap, workers=run.workers)
    plain = nlpepi.fit(
        *problem, nlpepi.LeastSquares(target=target), regions=regions, workers=run.workers
    )
    facts = {
        region.region: {
            "start": region.facts["start"],
            "steps": len(region.facts["tau"]),
            "failed_replicates": region.facts["replicates"]["failed"],
            "excess": region.facts["projection_excess"],
        }
        for region in fit.regions
        if region.status.usable
    }
    table = pd.DataFrame({"target": target}, index=pd.Index(places, name="place"))
    table = table.join(fit.estimates.set_index("region")[["estimate", "lower", "upper"]])
    table["least_squares"] = plain.estimates.set_index("region")["estimate"]
    table = table.join(pd.DataFrame.from_dict(facts, orient="index"))
    return table.rename(columns={"estimate": "irpgn"}).reset_index()


def summary(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for target, part in table.groupby("target", sort=False):
        gaps = (part["irpgn"] - part["paper"]).abs()
        rows.append(
            {
                "target": target,
                "places": len(part),
                "from_guess": (part["start"] == "guesses").sum(),
                "failed_replicates": part["failed_replicates"].sum(),
                "published": part["paper"].count(),
                "reproduced": (gaps <= TOLERANCES[str(target)]).sum(),
                "median_gap": gaps.median(),
                "median_rate": part["irpgn"].median(),
                "over_least_squares": (part["irpgn"] / part["least_squares"]).median(),
            }
        )
    return pd.DataFrame(rows)


def causes() -> pd.DataFrame:
    """The two states that miss, on other data: an earlier download, and a weekly average."""
    earlier = luo_setup.reported("California")
    averaged = nlpepi.read_data(delta_wave.data(["TX"])["TX"].table, smooth=7)
    others = {"CA": ("Luo et al.'s file", earlier), "TX": ("7-day average", averaged)}
    rows = []
    for (place, (label, data)), target in product(others.items(), TOLERANCES):
        fit = nlpepi.fit(delta_wave.problem(place)[0], data, nlpepi.Irpgn(target=target))
        rows.append((place, label, target, fit.estimates["estimate"].item()))
    return pd.DataFrame(rows, columns=["place", "data", "target", "irpgn"])


def draw_map(table: pd.DataFrame) -> Figure:
    found = table[table["target"] == "cumulative"].set_index("place")["irpgn"].dropna()
    shades = ScalarMappable(Normalize(0.1, 0.45), colormaps["Blues"])
    figure = Figure(figsize=(9, 6), layout="constrained")
    axes = figure.subplots()
    for y, line in enumerate(TILES.strip().splitlines()):
        for x, place in ((x, place) for x, place in enumerate(line.split()) if place != ".."):
            rate = found.get(place)
            fill = "0.92" if rate is None else shades.to_rgba(rate)
            ink = "white" if rate is not None and rate > 0.3 else "black"
            axes.add_patch(Rectangle((x - 0.47, y - 0.47), 0.94, 0.94, fc=fill, ec="0.8", lw=0.5))
            text = place if rate is None else f"{place}\n{rate:.2f}"
            axes.text(x, y, text, ha="center", va="center", color=ink)
    axes.set(xlim=(-0.5, 10.5), ylim=(7.5, -0.5), aspect="equal")
    axes.set_title("Share of infections reported, 9 July to 25 November 2021 (cumulative target)")
    axes.set_axis_off()
    figure.colorbar(shades, ax=axes, shrink=0.6, extend="both")
    return figure


def draw_rates(table: pd.DataFrame) -> Figure:
    order = table[table["target"] == "cumulative"].sort_values("irpgn")["place"]
    figure = Figure(figsize=(9, 1.8 + 0.18 * len(order)), layout="constrained")
    for axes, target in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), TOLERANCES, strict=True
    ):
        part = table[table["target"] == target].set_index("place").loc[order]
        axes.hlines(order, part["lower"], part["upper"], color=COLOURS[0])
        axes.plot(part["irpgn"], order, "o", ms=4, color=COLOURS[0], label="irpgn, 95 % range")
        axes.plot(part["least_squares"], order, "|", color="black", label="least-squares")
        axes.plot(part["paper"], order, "D", ms=5, mfc="none", color=COLOURS[1], label="papers")
        axes.set(title=target, xlabel="reporting rate", ylim=(-1, len(order)))
        axes.grid(color="0.92")
    keys = figure.axes[0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside upper center", ncols=3, frameon=False)
    return figure


def study(run: Run) -> None:
    places = ("MD", "TX") if run.quick else delta_wave.PLACES
    published = pd.read_csv(Path(__file__).with_name("smirnova_published.csv"), comment="#")
    table = pd.concat(rates(run, places, target) for target in TOLERANCES)
    table = table.merge(published, how="left", on=["place", "target"])
    missed = (table["irpgn"] - table["paper"]).abs() > table["target"].map(TOLERANCES)
    run.table("rates", table, show=False)
    run.table("summary", summary(table))
    run.table("misses", table.loc[missed, ["place", "target", "irpgn", "least_squares", "paper"]])
    run.table("causes", causes())
    run.figure("rates", draw_rates(table))
    run.figure("map", draw_map(table))


if __name__ == "__main__":
    sys.exit(main(study))
