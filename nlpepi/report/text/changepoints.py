"""Changepoints and process noise, as sentences and as facts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.inference.estimate import Changepoint, Estimate
from nlpepi.wording import counted, day, listing, number

_MOST_NAMED = 6
_NORMAL_QUANTILE = 1.96


def changepoint_findings(estimate: Estimate, discretization: Discretization) -> Iterator[str]:
    established = _established(estimate)
    for name in dict.fromkeys(each.name for each in established):
        own = [each for each in established if each.name == name]
        largest = sorted(own, key=lambda each: -abs(each.size))[:_MOST_NAMED]
        changes = [_change(each, discretization) for each in own if each in largest]
        if more := len(own) - len(largest):
            changes.append(f"had {counted(more, 'smaller change')}, which run.json lists")
        yield f"{name} changed suddenly: it {listing(changes, len(changes))}."


def process_noise_findings(estimate: Estimate) -> Iterator[str]:
    if not (estimate.process_noise and estimate.process_noise.in_intervals):
        return
    wider = [
        (name, factor) for name, factor in estimate.process_noise.widening.items() if factor >= 1.05
    ]
    widest = sorted(wider, key=lambda each: -each[1])[:3]
    factors = listing([f"{number(factor, 2)} for {name}" for name, factor in widest], 3)
    yield (
        "The intervals include process noise, which is chance in transmission itself."
        + f" It widens them by a factor of {factors}." * bool(widest)
        + " The curves show the expected path, from which the real outbreak may have departed."
    )
    if medians := _shifted_medians(estimate):
        yield (
            "The estimates are those of the deterministic fit. With process noise, the posterior "
            f"median is {listing(medians, 4)}."
        )


def _shifted_medians(estimate: Estimate) -> list[str]:
    """Of the constants whose estimate is over one posterior sd from that median."""
    posterior, phrases = estimate.posterior, []
    for name, (value, lower, upper) in estimate.constants.items():
        if posterior and abs((median := posterior.median(name)) - value) > (upper - lower) / 4:
            phrases.append(f"{number(median[0])} for {name}")
    return phrases


def changepoint_facts(estimate: Estimate, discretization: Discretization) -> list[dict[str, Any]]:
    """With times as the data have them, and sizes on the scale of the curve's basis."""
    found = []
    for each in _established(estimate):
        times, unit = _times(each, discretization), discretization.links[each.name].unit
        labels = [f"{t:%Y-%m-%d}" if discretization.data.dated else float(t) for t in times]
        dates = dict(zip(("time", "first", "last"), labels, strict=True))
        found.append(
            {"name": each.name, **dates, "size": each.size * unit, "sd": each.error * unit}
        )
    return found


def _established(estimate: Estimate) -> list[Changepoint]:
    """Those whose interval excludes no change. The others only widen the bands."""
    return [
        each for each in estimate.changepoints if abs(each.size) > _NORMAL_QUANTILE * each.error
    ]


def _times(changepoint: Changepoint, discretization: Discretization) -> Any:
    """Its middle and its limits, as labels. A date stands for the end of its day, so round up."""
    data = discretization.data
    middle, first = (math.ceil, math.ceil) if data.dated else (round, math.floor)
    days = [
        middle(changepoint.time + data.origin),
        first(changepoint.first + data.origin),
        math.ceil(changepoint.last + data.origin),
    ]
    return data.labels(np.array(days, dtype=float))


def _change(changepoint: Changepoint, discretization: Discretization) -> str:
    link, sign = discretization.links[changepoint.name], np.sign(changepoint.size)
    sizes = abs(changepoint.size) + np.array([0, -1, 1]) * _NORMAL_QUANTILE * changepoint.error
    if link.scale == "linear":
        size, least, most = (number(each, 2) for each in sizes * link.unit)
    else:
        size, least, most = (number(each, 1) for each in 100 * sign * np.expm1(sign * sizes))
        size += " %" + " in its odds" * (link.scale == "logit")
    time, first, last = map(day, _times(changepoint, discretization))
    return (
        f"{'rose' if sign > 0 else 'fell'} by {size} ({least} to {most}) around {time} "
        f"({f'between {first} and {last}' if first != last else 'within that day'})"
    )
