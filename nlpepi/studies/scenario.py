"""What would follow if parameters changed from some date, in the future or in the past."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nlpepi.arrays import Floats
from nlpepi.data.series import Data
from nlpepi.errors import InputError, SolveError
from nlpepi.execution.executor import Executor
from nlpepi.forecasting import settings
from nlpepi.forecasting.changes import Changes, changed_model, describe, require_possible
from nlpepi.forecasting.fans import by_series
from nlpepi.forecasting.projection import Change, project
from nlpepi.forecasting.settings import Fitted
from nlpepi.model.expression import Name
from nlpepi.model.parsing import combine
from nlpepi.model.spec import Model, Observable
from nlpepi.results.exhibit import Chart, Exhibit
from nlpepi.results.fit import Fit
from nlpepi.results.study import Study
from nlpepi.results.wording import cell, day, number, with_range
from nlpepi.studies.inputs import as_seed
from nlpepi.studies.regions import in_one_line, region_context

HORIZON, DRAWS = 90, 1000

_ENDS = (0.5, 0.025, 0.975)
_RUNS = ("unchanged", "scenario")
_MOST_SENTENCES = 6


def scenario(
    fit: Fit,
    changes: Changes,
    *,
    at: Any = None,
    horizon: int = HORIZON,
    draws: int = DRAWS,
    seed: int | None = None,
) -> Study:
    """See ``Fit.scenario``."""
    horizon = settings.as_horizon(horizon, least=0)
    seed, regions = as_seed(fit.seed if seed is None else seed), settings.fitted_regions(fit)
    changed_model(fit.model, changes)
    starts = {each.name: change_time(each.data, at, horizon) for each in regions}
    days = max(each.data.times[-1] + horizon - starts[each.name] for each in regions)
    draws = settings.as_draws(draws, fit.model, days)
    jobs = {each.name: (each, changes, starts[each.name], horizon, draws, seed) for each in regions}
    outcomes = Executor().map(_attempt, jobs, "scenarios")
    failures = {name: found for name, found in outcomes.items() if isinstance(found, str)}
    made = [found for found in outcomes.values() if not isinstance(found, str)]
    if not made:
        raise SolveError(next(iter(failures.values())))
    table, curves = (pd.concat(parts, ignore_index=True) for parts in zip(*made, strict=True))

    data = regions[0].data
    first = data.labels(np.array([starts[regions[0].name] + (1 if data.dated else 0)]))[0]
    opening = (
        f"The scenario has {describe(changes)} from {day(first)}. Totals and peaks are those of "
        f"the periods from then to {day(curves['time'].max())}, as expected values without noise."
    )
    return Study(
        "scenario",
        fit.model,
        _exhibits(table, curves),
        findings=(opening, *_findings(table)),
        failures=failures,
        settings={"changes": dict(changes), "at": cell(first), "horizon": horizon, "draws": draws},
        seed=seed,
        fit=fit,
    )


def change_time(data: Data, at: Any, horizon: int) -> float:
    """On the data's axis. As for a model's steps, a date changes at its start."""
    if at is None:
        time = float(data.times[-1])
    else:
        time = settings.time_on(data, at, "The time of the change") - (1 if data.dated else 0)
    end = _period_ends(data, horizon)[-1]
    if not data.origin <= time < end:
        limits = data.labels(np.array([data.origin + (1 if data.dated else 0), end]))
        raise InputError(
            f"The change must come between {day(limits[0])}, where the fit starts, and "
            f"{day(limits[1])}, where the run ends.",
            "Give another time with --at, or a longer horizon.",
        )
    return time


def _period_ends(data: Data, horizon: int) -> Floats:
    """Whole periods on both sides of the last row, however the rows before it are spaced."""
    last = data.times[-1]
    back, ahead = np.floor(np.array([last - data.origin, horizon]) / data.period + 1e-6)
    return last + data.period * np.arange(1 - back, ahead + 1)


def _with_infections(model: Model) -> Model:
    """The model, observing its new infections too unless that name is taken."""
    flows = [Name(name) for name, flow in model.flows.items() if flow.infects]
    taken = (
        model.compartments,
        model.parameters,
        model.definitions,
        model.flows,
        model.observables,
    )
    if not flows or any("infections" in names for names in taken):
        return model
    infections = Observable("infections", "count", combine("+", *flows))
    return replace(model, observables={**model.observables, "infections": infections})


def _attempt(
    fitted: Fitted, changes: Changes, start: float, horizon: int, draws: int, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame] | str:
    model, data, ensemble = _with_infections(fitted.model), fitted.data, fitted.ensemble
    change = Change(start - data.origin, changed_model(model, changes))
    row = ensemble.centre[np.abs(ensemble.t - change.time).argmin()]
    inputs = np.exp(row, where=ensemble.logged, out=row.copy())[len(model.compartments) :]
    require_possible(model, change.model, changes, change.time, inputs)

    ends = _period_ends(data, horizon)
    # The chart opens with a little of the time before the change.
    ends = ends[ends > start - max((ends[-1] - start) / 3, 3 * data.period)]
    edges = np.maximum(ends - data.period - data.origin, 0), ends - data.origin
    rng = region_context(seed, fitted.name).rng(2)
    try:
        runs = project(model, ensemble, dict.fromkeys(model.observables, edges), draws, rng, change)
    except SolveError as error:
        return in_one_line(error)
    after, rows, curves = ends > start + 1e-6, [], []
    for name in sorted(model.observables, key=lambda name: name not in ensemble.noise):
        pair, key = np.array([run[name] for run in runs]), {"region": fitted.name, "name": name}
        counted = model.observables[name].kind == "count"
        rows += [key | each for each in _measures(pair[..., after], ends[after], data, counted)]
        for label, values in zip(_RUNS, pair, strict=True):
            estimate, lower, upper = np.quantile(values, _ENDS, axis=0)
            band = {"estimate": estimate, "lower": lower, "upper": upper}
            curves.append(pd.DataFrame({**key, "run": label, "time": data.labels(ends), **band}))
    columns = ["region", "name", "measure", "run", "estimate", "lower", "upper"]
    return pd.DataFrame(rows, columns=columns), pd.concat(curves)


def _measures(pair: Floats, ends: Floats, data: Data, counted: bool) -> list[dict[str, Any]]:
    """``pair`` is (run, draw, period). Differences are taken draw by draw."""
    measures = {"total": pair.sum(axis=2)} if counted else {}
    measures |= {"peak": pair.max(axis=2), "peak_date": ends[pair.argmax(axis=2)]}
    rows = []
    for measure, (old, new) in measures.items():
        samples = {"unchanged": old, "scenario": new, "difference": new - old}
        if measure != "peak_date" and (old > 0).all():
            samples["percent"] = 100 * (new / old - 1)
        for run, sample in samples.items():
            found = np.quantile(sample, _ENDS, method="inverted_cdf")
            found = data.labels(found) if measure == "peak_date" and run in _RUNS else found
            ends_of = dict(zip(("estimate", "lower", "upper"), found.tolist(), strict=True))
            rows.append({"measure": measure, "run": run, **ends_of})
    return rows


def _exhibits(table: pd.DataFrame, curves: pd.DataFrame) -> tuple[Exhibit, ...]:
    caption = "Medians and 95 % intervals. Both runs use the same draws, compared one by one."
    timing = table["measure"] == "peak_date"
    sizes = table[~timing].astype(dict.fromkeys(["estimate", "lower", "upper"], float))
    bands = (("lower", "upper"),)
    charts = [
        Exhibit(
            f"scenario_curves{suffix}",
            f"With and without the change{title}",
            rows,
            "Expected values in each period, with 95 % bands.",
            Chart("lines", "time", "estimate", panel=panel, colour="run", bands=bands),
        )
        for suffix, title, panel, rows in by_series(curves)
    ]
    dates = table[timing].drop(columns="measure").reset_index(drop=True)
    return (
        Exhibit("scenario", "Totals and peaks", sizes.reset_index(drop=True), caption),
        *charts,
        Exhibit("peak_dates", "Dates of the peaks", dates, f"{caption} Differences are in days."),
    )


def _findings(table: pd.DataFrame) -> list[str]:
    if table["region"].nunique() > 1:
        shares = table[(table["run"] == "percent") & (table["measure"] == "total")]
        return [
            f"{name}: the total changes by {number(each.min())} % to {number(each.max())} %, "
            f"depending on the region."
            for name, each in shares.groupby("name", sort=False)["estimate"]
        ][:_MOST_SENTENCES]
    groups = table.set_index(["measure", "run"]).groupby("name", sort=False)
    return [_sentence(str(name), rows) for name, rows in groups][:_MOST_SENTENCES]


def _sentence(name: str, rows: pd.DataFrame) -> str:
    found = {key: ends for key, *ends in rows[["estimate", "lower", "upper"]].itertuples()}
    total = ""
    if ("total", "scenario") in found:
        total = (
            f"a total of {with_range(*found['total', 'scenario'])} in place of "
            f"{number(found['total', 'unchanged'][0])}, a difference of "
            f"{with_range(*found['total', 'difference'])}; "
        )
    new, old = (
        f"{number(found['peak', run][0])} on {day(found['peak_date', run][0])}"
        for run in _RUNS[::-1]
    )
    return f"{name}: {total}a peak of {new} in place of {old}."
