"""What a forecast learned from other regions and earlier years, in sentences and as a chart."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from nlpepi.data.series import Data
from nlpepi.model.spec import Model
from nlpepi.report.forecast.curves import curve_assumptions, walks
from nlpepi.results.exhibit import Chart, Exhibit
from nlpepi.results.prediction import SeasonalPattern
from nlpepi.wording import counted, listing

_DAYS_SHOWN = 84


def assumptions(model: Model, patterns: Mapping[str, SeasonalPattern], horizon: int) -> list[str]:
    """How the forecast continues each varying parameter."""
    varying = [name for name, p in model.parameters.items() if p.varies and p.estimated]
    found = [_learned(model, name, pattern, horizon) for name, pattern in patterns.items()]
    found += curve_assumptions(model)
    if walking := [name for name in varying if name not in patterns and walks(model, name)]:
        names = listing(walking, 4)
        found.append(f"The forecast continues {names} as a random walk, with no trend.")
    found = found or ["No parameter varies, so the forecast allows for no change in transmission."]
    found[-1] += " A backtest shows how far such forecasts can be trusted on these data."
    return found


def unlearned(model: Model, learned: Collection[str]) -> list[str]:
    """A warning for each curve that asks to be learned, and could not be."""
    return [
        f"{name} goes on as a plain random walk. 'forecast: learned' needs a spline or a pointwise "
        "curve that is not shared, five weeks of data, and likelihood with no bootstrap "
        "and no intervals=sample."
        for name, parameter in model.parameters.items()
        if parameter.forecast == "learned" and name not in learned
    ]


def course_exhibits(
    patterns: Mapping[str, SeasonalPattern], data: Data, horizon: int
) -> list[Exhibit]:
    if not patterns:
        return []
    parts = []
    for name, pattern in patterns.items():
        days = pattern.times - pattern.end
        shown = (days >= -_DAYS_SHOWN) & (days <= max(horizon, 7))
        change, sd = pattern.change[shown], pattern.sd[shown]
        columns = {"name": name, "time": data.labels(pattern.times[shown]), "change": change}
        limits = {"lower": change - 1.96 * sd, "upper": change + 1.96 * sd}
        parts.append(pd.DataFrame(columns | limits))
    caption = (
        "The change that all regions share, from the last day of data, on the curve's own scale, "
        "with its 95 % interval. On a log scale, 0.1 is about 10 %."
    )
    chart = Chart("lines", "time", "change", "name", bands=(("lower", "upper"),), reference=0)
    table = pd.concat(parts, ignore_index=True)
    return [Exhibit("course", "The course that was learned", table, caption, chart)]


def _learned(model: Model, name: str, pattern: SeasonalPattern, horizon: int) -> str:
    change = np.interp(pattern.end + horizon, pattern.times, pattern.change)
    parameter = model.parameters[name]
    size = (
        f"{round(100 * np.expm1(change)):+d} %".replace("+0 ", "0 ")
        if parameter.scale == "log" and parameter.bounds[0] == 0
        else f"{change:+.2g} on its scale"
    )
    years = (
        f"and from {counted(pattern.years, 'earlier year')}"
        if pattern.years
        else "with no earlier year to show the season"
    )
    return (
        f"The forecast expects {name} to change by {size} in {counted(horizon, 'day')}, as learned "
        f"from {counted(pattern.regions, 'region')} {years}."
    )
