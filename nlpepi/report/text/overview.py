"""Where each region stands: its latest reports, its probability of growth, and its next weeks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import isnan, nan
from typing import Any

import numpy as np
import pandas as pd

from nlpepi.arrays import Floats
from nlpepi.data.quality.completeness import completeness_of
from nlpepi.errors import InputError
from nlpepi.model.dynamics.equations import dynamics_of
from nlpepi.model.spec import Model
from nlpepi.report.labels import labels_in
from nlpepi.report.text.findings import Reading, growth_probability, latest_re
from nlpepi.results.records import FitRecord, StudyRecord
from nlpepi.results.region import RegionFit
from nlpepi.wording import counted, listing

TRENDS = ("declining", "likely declining", "no clear trend", "likely growing", "growing")
TREND_LIMITS = (0.1, 0.25, 0.75, 0.9)
"""The probabilities of Re > 1 that divide the trends, as in the US CDC's epidemic trends."""

WEEKS_BACK, WEEKS_AHEAD = 12, 4
_BAND = ["median", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class RecentReports:
    """One series in blocks of ``days``, of which the last ends at ``time``.

    A daily count is added up by weeks, and a ``level`` is read once in each block. ``values`` are
    as reported, and ``completeness`` is the share of its final value that each should have.
    """

    name: str
    time: Any
    days: float
    level: bool
    values: Floats
    completeness: Floats


@dataclass(frozen=True, eq=False)
class RegionOverview:
    """One region's line. ``re`` is the latest that the data inform well, and ``probability`` is
    that of Re > 1 at that time. ``weeks`` has week_to, median, lower and upper."""

    fit: RegionFit
    label: str
    reports: RecentReports | None
    rate: float
    re: Reading | None
    probability: float
    weeks: pd.DataFrame

    @property
    def trend(self) -> str:
        """Blank without a probability. It is at most likely, if superspreading could explain it."""
        if isnan(self.probability):
            return ""
        step = int(np.searchsorted(TREND_LIMITS, self.probability))
        wider = self.fit.facts.get("superspreading")
        if wider and wider["lower"] <= 1 <= wider["upper"]:
            step = min(max(step, 1), len(TRENDS) - 2)
        return TRENDS[step]

    @property
    def reported(self) -> float:
        return float(self.reports.values[-1]) if self.reports else nan


def require_fit(result: FitRecord | StudyRecord) -> FitRecord:
    """The result if it is a fit, and its fit if it is a forecast."""
    if isinstance(result, FitRecord):
        return result
    if result.kind != "forecast" or result.fit is None:
        cause = f"This is the result of {result.kind}, which does not say where each region stands."
        raise InputError(cause, "Use the result of fit, rt or forecast.")
    return result.fit


def has_overview(result: FitRecord | StudyRecord) -> bool:
    """Whether the result is a fit or a forecast of several regions, some of which have data."""
    if isinstance(result, StudyRecord):
        return result.kind == "forecast" and result.fit is not None and has_overview(result.fit)
    return len(result.regions) > 1 and any(region.data for region in result.regions)


def overview(result: FitRecord | StudyRecord) -> list[RegionOverview]:
    """The regions of a fit or a forecast, by their rate and then by their probability of growth."""
    fit = require_fit(result)
    name, labels = _main_series(fit), labels_in(fit)
    weekly = pd.DataFrame(columns=["region", "name", "week_to", *_BAND])
    if isinstance(result, StudyRecord):
        weekly = result.tables.get("weekly", weekly)
    weekly = weekly[weekly["name"] == name]
    weeks = dict(list(weekly.groupby("region", sort=False)))
    lines = []
    for region in fit.regions:
        reports, readings = _recent(fit.model, region, name), latest_re(region)
        re = readings[0] if readings else None
        lines.append(
            RegionOverview(
                fit=region,
                label=labels[region.region],
                reports=reports,
                rate=_rate(fit.model, region, reports) if reports else nan,
                re=re,
                probability=growth_probability(region, re) if re else nan,
                weeks=weeks.get(region.region, weekly[:0]),
            )
        )
    return sorted(lines, key=_rank, reverse=True)


def overview_table(lines: Sequence[RegionOverview]) -> pd.DataFrame:
    """overview.csv. The columns of the coming weeks are there only for a forecast."""
    rows = []
    for rank, line in enumerate(lines, 1):
        reports, re = line.reports, line.re or Reading(None, nan, nan, nan)
        row = {
            "rank": rank,
            "region": line.fit.region,
            "label": line.label,
            "name": reports.name if reports else "",
            "time": reports.time if reports else None,
            "reported": line.reported,
            "completeness": reports.completeness[-1] if reports else nan,
            "rate_per_100k": line.rate,
            "trend": line.trend,
            "probability_growing": line.probability,
            "Re_time": re.time,
            "Re": re.estimate,
            "Re_lower": re.lower,
            "Re_upper": re.upper,
            "warnings": len(line.fit.all_warnings),
        }
        for k, week in enumerate(line.weeks.head(WEEKS_AHEAD).itertuples(), 1):
            row[f"week_{k}_to"] = week.week_to
            row |= {f"week_{k}_{key}": getattr(week, key) for key in _BAND}
        rows.append(row)
    return pd.DataFrame(rows)


def trend_findings(lines: Sequence[RegionOverview], most: int = 12) -> list[str]:
    """A sentence for each trend that some region has, from growing to declining."""
    usable = sum(line.fit.status.usable for line in lines)
    sentences = [f"{usable:,} of {counted(len(lines), 'region')} gave a usable fit."]
    surest_first = sorted(lines, key=lambda line: -np.nan_to_num(abs(line.probability - 0.5)))
    for trend in reversed(TRENDS):
        if names := [line.label for line in surest_first if line.trend == trend]:
            regions = counted(len(names), "region")
            sentences.append(f"{trend.capitalize()} in {regions}: {listing(names, most)}.")
    unassessed = (line for line in lines if not line.trend)
    if names := [line.label for line in unassessed if line.re and line.re.estimate > 1]:
        regions = counted(len(names), "region")
        sentences.append(f"Re is estimated to be above 1 in {regions}: {listing(names, most)}.")
    return sentences


def _rank(line: RegionOverview) -> tuple[float, ...]:
    keys = [line.rate, line.probability, line.re.estimate if line.re else nan]
    return tuple(np.nan_to_num(keys, nan=-1.0))


def _main_series(fit: FitRecord) -> str:
    """The model's first observable among those that the most regions have."""
    data = [region.data for region in fit.regions if region.data]
    return max(
        fit.model.observables,
        key=lambda name: sum(name in each.series for each in data),
        default="",
    )


def _recent(model: Model, region: RegionFit, name: str) -> RecentReports | None:
    data = region.data
    if data is None or name not in data.series:
        return None
    series, level = data.series[name], model.observables[name].kind == "level"
    reported = np.isfinite(series.values)
    if not reported.any():
        return None
    times, values = data.times[reported], series.values[reported]
    shares = found.at(times)[0] if (found := completeness_of(data, name)) else np.ones(len(times))
    days = 7.0 if series.period == 1 else series.period
    # Months differ in length, so a row may lie a little off its place.
    slack = 0.1 * series.period
    blocks = np.floor((times[-1] - times + slack) / days)
    lengths = times - series.starts[reported]
    lengths[np.abs(lengths - series.period) <= slack] = series.period
    totals, completeness = np.full(WEEKS_BACK, nan), np.ones(WEEKS_BACK)
    for block in np.unique(blocks[blocks < WEEKS_BACK]).astype(int):
        rows = np.flatnonzero(blocks == block)[-1 if level else 0 :]
        total, final = values[rows].sum(), (values[rows] / shares[rows]).sum()
        # Days without a report count as much as the block's other days.
        totals[-1 - block] = total if level else total * (days / lengths[rows].sum())
        completeness[-1 - block] = total / final if total > 0 < final else shares[rows].mean()
    return RecentReports(name, data.labels(times)[-1], days, level, totals, completeness)


def _rate(model: Model, region: RegionFit, reports: RecentReports) -> float:
    """NaN unless the population is known, and the series counts people."""
    measured = reports.level and np.any(reports.values % 1 > 0)
    if measured or model.observables[reports.name].of:
        return nan
    assert region.data
    people = region.data.population or _model_population(model.set(region.settings))
    return 1e5 * reports.values[-1] / people if people > 1 else nan


def _model_population(model: Model) -> float:
    names = model.population.names & model.parameters.keys() if model.population else ()
    if not names or any(model.parameters[name].estimated for name in names):
        return nan
    return float(dynamics_of(model).population(model.nominal))
