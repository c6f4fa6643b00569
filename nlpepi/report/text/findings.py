"""The findings that are read from a result's tables, whenever it is shown."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nlpepi.model.expression import Name
from nlpepi.model.spec import Model
from nlpepi.results.draws import GROWING, is_comparison
from nlpepi.results.region import RegionFit
from nlpepi.wording import day, number, on, percent, with_range

# An assumption is named if the reporting rate's elasticity to it is at least this.
_NOTABLE = 0.3
# Where an interval ends at 1, the share of draws beyond 1 is 2.5 %, and certainly within these.
_TAILS = 0.01, 0.05
_MEANINGS = {
    "growing": "so the epidemic was growing",
    "shrinking": "so the epidemic was shrinking",
    "level": "so the epidemic was about level",
    "unclear": "so the data do not settle whether the epidemic was growing or shrinking",
    "unclear with superspreading": "but with superspreading the direction would not be settled",
    "ended": "but the outbreak has very likely ended",
}
ENDED_PROBABILITY = 0.95
"""From this probability of no further case on, an outbreak is said to have ended."""


@dataclass(frozen=True)
class Reading:
    """A curve at one time. ``trend`` is for Re."""

    time: Any
    estimate: float
    lower: float
    upper: float

    @property
    def trend(self) -> str:
        if self.lower <= 1 <= self.upper:
            return "unclear"
        if round(self.estimate, 2) == 1:
            return "level"
        return "growing" if self.estimate > 1 else "shrinking"

    def times(self, factor: float) -> "Reading":
        return Reading(self.time, *(factor * v for v in (self.estimate, self.lower, self.upper)))

    def __str__(self) -> str:
        return with_range(self.estimate, self.lower, self.upper)


def uncertain_time(region: RegionFit) -> Any:
    """``uncertain_from`` in the type of the curves' times, or None."""
    if region.uncertain_from is None:
        return None
    if region.curves["time"].dtype.kind == "M":
        return pd.Timestamp(round(region.uncertain_from), unit="D")
    return region.uncertain_from / (region.data.unit if region.data else 1)


def latest_re(region: RegionFit) -> tuple[Reading, Reading] | None:
    """The last Re that the data inform well, and the last of all."""
    curves = region.curves
    known = np.isfinite(curves["estimate"].to_numpy(float))
    rows = np.flatnonzero((curves["name"] == "Re").to_numpy() & known)
    if not len(rows):
        return None
    times = curves["time"].to_numpy()
    rows = informed = rows[np.argsort(times[rows])]
    if (since := uncertain_time(region)) is not None and times[rows[0]] < since:
        informed = rows[times[rows] < since]

    def reading(row: int) -> Reading:
        values = (curves[column].to_numpy(float)[row] for column in ("estimate", "lower", "upper"))
        return Reading(curves["time"].iloc[row], *values)

    return reading(informed[-1]), reading(rows[-1])


def reading_at(region: RegionFit, name: str, time: Any) -> Reading | None:
    rows = region.curves[(region.curves["name"] == name) & (region.curves["time"] == time)]
    values = rows[["estimate", "lower", "upper"]].to_numpy(float)
    return Reading(time, *values[0]) if len(values) and np.isfinite(values[0, 0]) else None


def verdict(region: RegionFit, reading: Reading) -> str:
    """The trend of the headline Re, unless the outbreak is over or superspreading unsettles it."""
    if region.facts.get("ended", 0) >= ENDED_PROBABILITY:
        return "ended"
    wider = region.facts.get("superspreading")
    if wider and reading.trend != "unclear" and wider["lower"] <= 1 <= wider["upper"]:
        return "unclear with superspreading"
    return reading.trend


def growth_probability(region: RegionFit, reading: Reading) -> float:
    """P(Re > 1) at the time of this reading of Re, or NaN if the interval does not support it.

    The two come from the same draws, unless the interval is a profile's or an older result's.
    """
    table = region.probabilities
    found = table.loc[(table["event"] == GROWING) & (table["time"] == reading.time), "probability"]
    if found.empty or np.isnan(reading.lower):
        return np.nan
    probability = float(found.iloc[0])
    tail = min(probability, 1 - probability)
    consistent = tail >= _TAILS[0] if reading.trend == "unclear" else tail <= _TAILS[1]
    return probability if consistent else np.nan


def region_findings(region: RegionFit) -> list[str]:
    """The latest Re and what it means, the events that were asked for, and the stored findings."""
    unit, readings = region.data.unit if region.data else 1, latest_re(region)
    time = readings[0].time if readings else region.curves["time"].max()
    headline = [_headline(region, *readings, unit)] if readings else []
    return [*headline, *event_findings(region.probabilities, time, unit), *region.findings]


def _headline(region: RegionFit, informed: Reading, last: Reading, unit: float) -> str:
    """No Re is quoted for later days: after a recent turn, their intervals often miss the truth."""
    trend, probability = verdict(region, informed), growth_probability(region, informed)
    text = f"{on(informed.time, unit)}, Re was {informed}, {_MEANINGS[trend]}."
    if trend == "ended":
        return text
    if np.isfinite(probability):
        opening = "Without it, the" if trend == "unclear with superspreading" else "The"
        text += f" {opening} probability that Re was above 1 is {percent(probability)}."
    since = uncertain_time(region)
    if last.time != informed.time:
        text += f" The data, which end on {day(last.time, unit)}, say little about any later Re."
    elif since is not None and last.time >= since:
        text += " The data say little about Re at any time, so treat this as a guess."
    return text


def event_findings(probabilities: pd.DataFrame, time: Any, unit: float) -> list[str]:
    """A sentence on each comparison that the user asked for, at this time."""
    sentences = []
    for row in probabilities[probabilities["time"] == time].to_dict("records"):
        if row["event"] == GROWING or not is_comparison(row["event"]):
            continue
        event = row["event"] + (f" ({row['run']})" if row.get("run") else "")
        if np.isnan(row["probability"]):
            sentences.append(f"{event} has no probability: it names something without an interval.")
            continue
        sentence = f"{on(time, unit)}, the probability of {event} is {percent(row['probability'])}."
        if percent(row["so_far"]) != percent(row["probability"]):
            sentence += f" That it holds at some time up to then: {percent(row['so_far'])}."
        sentences.append(sentence)
    return sentences


def comparison(regions: Sequence[RegionFit]) -> pd.DataFrame:
    """The latest well-informed Re of each region that has one, highest first."""
    rows = [
        {"region": region.region, **vars(readings[0]), "trend": verdict(region, readings[0])}
        for region in regions
        if (readings := latest_re(region))
    ]
    table = pd.DataFrame(rows, columns=["region", "time", "estimate", "lower", "upper", "trend"])
    return table.sort_values("estimate", ascending=False, kind="stable", ignore_index=True)


def reporting_findings(model: Model, regions: Sequence[RegionFit]) -> list[str]:
    """How each estimated reporting rate differs between regions, and what it depends on."""
    sentences = []
    factors = (observable.reporting for observable in model.observables.values())
    for name in dict.fromkeys(factor.name for factor in factors if isinstance(factor, Name)):
        rates = [
            (value, region)
            for region in regions
            for each, value in zip(*map(region.estimates.get, ("name", "estimate")), strict=True)
            if each == name and np.isfinite(value)
        ]
        if len(rates) < 2:
            continue
        rates.sort(key=lambda rate: rate[0])
        (low, lowest), (_, middle), (high, highest) = rates[0], rates[len(rates) // 2], rates[-1]
        if low < high:
            sentences.append(
                f"The reporting rate {name} runs from {number(low)} in {lowest.region} "
                f"to {number(high)} in {highest.region}."
            )
        if (slopes := middle.elasticities.get(name)) is not None:
            [value] = middle.estimates.loc[middle.estimates["name"] == name].to_numpy()[:, 1:]
            own = reporting_finding(model.set(middle.settings), name, list(value), slopes)
            sentences.append(f"{middle.region} is at the median. {own}" if low < high else own)
    return sentences


def reporting_finding(
    model: Model, rate: str, value: Sequence[float], slopes: Mapping[str, float]
) -> str:
    """A reporting rate, with its limits if it is a constant, and the assumptions behind it."""
    sentence = f"The reporting rate {rate} "
    sentence += f"is {with_range(*value)}." if value else "varies with time."
    ranked = sorted(slopes, key=lambda name: -round(abs(slopes[name]), 1))
    notable = [
        name for name in ranked if abs(slopes[name]) >= _NOTABLE and name in model.parameters
    ][:3]
    if reasons := [_dependence(model, rate, name, slopes[name]) for name in notable]:
        sentence += f" It depends on what the model assumes: {'; '.join(reasons)}."
    if not all(model.parameters[name].estimated for name in notable):
        sentence += " Intervals leave out the uncertainty of a fixed value that has no prior."
    return sentence


def _dependence(model: Model, rate: str, name: str, slope: float) -> str:
    parameter = model.parameters[name]
    if name == rate:
        return f"{100 * min(slope, 1):.0f} % of its estimate comes from its own prior"
    if parameter.estimated and parameter.prior:
        assumed = f"with a prior near {number(parameter.prior.centre)}"
    else:
        assumed = number(parameter.nominal)
    what = f"{name} ({parameter.about}, {assumed})" if parameter.about else f"{name} ({assumed})"
    if abs(abs(slope) - 1) < 0.1:
        return f"it is {'' if slope > 0 else 'inversely '}proportional to {what}"
    effect = "raises" if slope > 0 else "lowers"
    return f"a 10 % higher {what} {effect} it by {abs(10 * slope):.0f} %"


def ranges(regions: Iterable[RegionFit]) -> str:
    """A sentence on what the bands and intervals are."""
    phrases = dict.fromkeys(region.intervals.rstrip(".") for region in regions if region.intervals)
    kinds = dict.fromkeys(phrase.partition(", and for ")[0] for phrase in phrases)
    if len(kinds) < len(phrases):
        return f"Ranges: {'; '.join(kinds)}, and for some constants from the profile likelihood."
    return f"Ranges: {'; '.join(list(phrases)[:3])}." if phrases else ""
