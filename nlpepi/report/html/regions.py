"""The report's sections on a run over regions."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from nlpepi.execution.progress import progress
from nlpepi.report.html.blocks import (
    Folded,
    HtmlTable,
    Picture,
    Section,
    exhibited,
    picture,
    section,
    sentences,
)
from nlpepi.report.html.sections import data_notes
from nlpepi.report.plots import figures
from nlpepi.report.plots.charts import MOST_PANELS, Plot
from nlpepi.report.plots.panels import Marks
from nlpepi.report.text.findings import comparison, ranges, region_findings
from nlpepi.report.text.pooling import common_curves
from nlpepi.results.exhibit import Chart
from nlpepi.results.records import FitRecord
from nlpepi.results.region import RegionFit
from nlpepi.wording import cell, listing, with_range

_MOST_TABULATED = 300
_MOST_COLUMNS = 4
_MOST_CONSTANTS = 11


class Comparison:
    """Regions in order of their latest Re. Only the first MOST_PANELS are drawn one by one."""

    def __init__(self, fit: FitRecord) -> None:
        self.fit = fit
        self.latest = comparison(fit.regions)
        self.estimates = fit.estimates
        self.usable = {region.region: region for region in fit.regions if region.status.usable}
        self.ranked = list(dict.fromkeys([*self.latest["region"], *self.usable]))
        featured = set(self.ranked[:MOST_PANELS])
        self.featured = [region for name, region in self.usable.items() if name in featured]
        self.anchors = {region.region: f"region-{i}" for i, region in enumerate(self.featured, 1)}
        self.which = ""
        if len(self.ranked) > MOST_PANELS:
            self.which = f"The {MOST_PANELS} regions with the highest latest Re are shown."

    def plot(self) -> Plot | None:
        """The latest Re and each constant: intervals, or histograms if regions are too many."""
        constants = self.estimates["name"].unique()[:_MOST_CONSTANTS]
        parts = [self.latest.assign(name="Latest Re"), self.estimates]
        parts = [part[part["name"].isin(["Latest Re", *constants])] for part in parts if len(part)]
        if not parts:
            return None
        table = pd.concat(parts, ignore_index=True)
        table["region"] = pd.Categorical(table["region"], self.ranked)
        chart = Chart("intervals", "estimate", "region", "name", bands=(("lower", "upper"),))
        if self.which:
            chart = Chart("histogram", "estimate", panel="name", y_label="Regions")
        ends = table.groupby("name")["estimate"].agg(["min", "max"])
        logged = ends.index[(ends["min"] > 0) & (ends["max"] > 50 * ends["min"])]
        return Plot(table, chart, Marks(rules={"Latest Re": 1.0}, logged=set(logged)))

    def table(self, most: int = _MOST_TABULATED) -> HtmlTable | None:
        if not self.ranked:
            return None
        names = list(self.estimates["name"].unique()[:_MOST_COLUMNS])
        estimates = {
            (row.region, row.name): with_range(row.estimate, row.lower, row.upper)
            for row in self.estimates.itertuples()
        }
        latest = {
            row.region: [with_range(row.estimate, row.lower, row.upper), cell(row.time), row.trend]
            for row in self.latest.itertuples()
        }
        rows = [
            [
                region,
                *latest.get(region, [""] * 3),
                *(estimates.get((region, n), "") for n in names),
            ]
            for region in self.ranked[:most]
        ]
        caption = ranges(self.featured)
        if len(self.ranked) > most:
            caption += f" The first {most} of {len(self.ranked):,} regions are listed."
        header = ["Region", "Latest Re", "On", "Epidemic", *names]
        return HtmlTable(header, rows, range(1, len(header)), caption)

    def picture(self) -> Picture | str | None:
        latest = f"The latest Re is the last that the data inform well. {ranges(self.featured)}"
        return picture(
            self.plot(), "regions", "Latest Re and constants by region", latest, phone=True
        )

    def sections(self) -> list[Section | None]:
        table, banded = self.table(), ranges(self.featured)
        common = common_curves(self.fit.regions)
        course = f"In the grey strips the data say little. {self.which} {banded}"
        return [
            section(
                "The regions compared",
                self.picture(),
                table and replace(table, links=self.anchors),
            ),
            section(
                "Re in each region",
                picture(figures.regions_plot(self.featured), "re", "Re in each region", course),
            ),
            section(common.title, exhibited(common)) if common else None,
        ]

    def details(self) -> list[Section | None]:
        """What holds for every region is said once, and the rest under each region."""
        notes = _common([data_notes(region) for region in self.usable.values()])
        shared = _common([list(region.findings) for region in self.usable.values()])
        shared += _common([list(region.all_warnings) for region in self.fit.regions])
        exhibits = list(dict.fromkeys(e.title for r in self.featured for e in r.exhibits))
        key = (
            "Dots are data, crosses are discounted reports, and lines are estimates with their "
            "bands. The dashed rule is at Re = 1, and in the grey strips the data say little."
        )
        if exhibits:
            key += f" The result's CSV files also hold, for each region: {listing(exhibits, 8)}."
        parts = []
        with progress("figures", total=len(self.featured)) as advance:
            for region in self.featured:
                parts.append(self._region(region, [*notes, *shared]))
                advance()
        return [
            section("Each region", self.featured and f"{self.which} {key}", *parts),
            section("What was done to the data of every region", sentences(notes, "plain")),
        ]

    def shared_findings(self) -> list[str]:
        return _common([list(region.findings) for region in self.usable.values()])

    def _region(self, region: RegionFit, said: Sequence[str]) -> Section | None:
        name = region.region
        plot = figures.overview_plot(self.fit.model, region, compact=True)
        own = [*region.findings, *data_notes(region)]
        more = sentences((text for text in own if text not in said), "notes")
        return section(
            name,
            " ".join(region_findings(replace(region, findings=()))),
            sentences((text for text in region.all_warnings if text not in said), "warnings", 6),
            picture(plot, f"region-{name}", f"The fit and Re in {name}"),
            more and Folded("Other findings, and what was done to the data", more),
            anchor=self.anchors[name],
        )


def _common(lists: Sequence[list[str]]) -> list[str]:
    counts = Counter(text for texts in lists for text in dict.fromkeys(texts))
    return [text for text, count in counts.items() if count == len(lists)]
