"""R0(t) and Re(t) from the levels ``total`` and ``active``, by the first integrals of SIR.

Marinov, Marinova, Marinov and Shelby (2023), Viruses 15, 1352. Nothing is fitted: of the model,
only the population is used.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeFloat, model_validator

from nlpepi.arrays import Flags, Floats
from nlpepi.data.series import Data
from nlpepi.errors import InputError, SolveError
from nlpepi.estimators.method import Context, Method
from nlpepi.estimators.sir_lead import lead_finding, leads
from nlpepi.estimators.sir_windows import Form, Levels, Window, pairs, windows
from nlpepi.model.scope import Scope
from nlpepi.model.spec import Model
from nlpepi.results.exhibit import Chart, Exhibit
from nlpepi.results.region import RegionFit, Status

if TYPE_CHECKING:
    from nlpepi.estimators.sir_program import SirProblem


class SirBvp(Method):
    """Re between each row and the one before: equation (23), form ``si``, or (27), form ``sr``.

    The two are the same number, because the population is constant.
    """

    name: ClassVar[str] = "sir-bvp"

    form: Form = "si"

    def estimate(self, model: Model, data: Data, context: Context) -> RegionFit:
        reading = SirData.of(model, data, self.name)
        return reading.closed_form(list(pairs(reading.levels)), self.form)


class SirLsm(Method):
    """Re by least squares over the ``window`` days up to each row.

    Form ``si`` is equation (34), which regresses the removed on ln S. Form ``sr`` is (41), which
    regresses the other way and is never larger. ``weights`` has one number for each of the
    window's ``window + 1`` days, oldest first.
    """

    name: ClassVar[str] = "sir-lsm"

    form: Form = "si"
    window: Annotated[int, Field(ge=1, le=3650)] = 21
    weights: tuple[NonNegativeFloat, ...] | None = None

    @model_validator(mode="after")
    def _one_weight_a_day(self) -> Self:
        if self.weights is not None and len(self.weights) != self.window + 1:
            raise ValueError(
                f"A window of {self.window} days needs {self.window + 1} weights, oldest first, "
                f"and {len(self.weights)} were given"
            )
        if self.weights is not None and np.count_nonzero(self.weights) < 2:
            raise ValueError("At least two weights must be above zero")
        return self

    def estimate(self, model: Model, data: Data, context: Context) -> RegionFit:
        reading = SirData.of(model, data, self.name)
        return reading.closed_form(self._windows(reading.levels), self.form)

    def formulate(self, model: Model, data: Data) -> SirProblem:
        """The same least squares as a Pyomo program."""
        from nlpepi.estimators.sir_program import SirProblem

        reading = SirData.of(model, data, self.name)
        return SirProblem(self, reading, self._windows(reading.levels))

    def _windows(self, levels: Levels) -> list[Window]:
        weights = np.ones(self.window + 1) if self.weights is None else np.array(self.weights)
        found = list(windows(levels, self.window, weights / weights.max()))
        if not found:
            raise InputError(
                f"The data span {np.ptp(levels.times):g} days, less than the window of "
                f"{self.window}.",
                "Shorten it with --option window=DAYS, or use sir-bvp.",
            )
        if all(len(window.weights) < 2 for window in found):
            raise InputError(
                f"No window of {self.window} days holds two rows.",
                "Lengthen it with --option window=DAYS, or use sir-bvp.",
            )
        return found


@dataclass(frozen=True, eq=False)
class SirData:
    """The rows of the data that the formulas can use, and the way from their Re to a result."""

    model: Model
    data: Data
    used: Flags
    levels: Levels
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, data: Data, method: str) -> SirData:
        total, active = (_level(model, data, name, method) for name in ("total", "active"))
        population = _population(model, method)
        known = np.isfinite(total) & np.isfinite(active)
        used = known & (active >= 0) & (active <= total)
        if used.sum() < 2:
            raise InputError(
                f"{method} needs two rows or more in which 'active' lies between 0 and 'total', "
                f"and there {'is one' if used.any() else 'are none'}.",
                "'total' is everyone ever infected, and 'active' those who are infectious now.",
            )
        if total[used].max() >= population:
            raise InputError(
                f"'total' reaches {total[used].max():,.0f}, which leaves nobody susceptible in a "
                f"population of {population:,.0f}.",
                "Check the population, and that 'total' counts people.",
            )
        warnings = [
            f"{method} takes '{name}' as it stands: its reporting factor or delay is not applied."
            for name in ("total", "active")
            if model.observables[name].reporting is not None or model.observables[name].delay
        ]
        if impossible := int((known & ~used).sum()):
            warnings.append(
                f"Rows left out, as 'active' is negative or above 'total': {impossible}."
            )
        levels = Levels(data.times[used], total[used], active[used], population)
        return cls(model, data, used, levels, tuple(warnings))

    def closed_form(self, found: list[Window], form: Form) -> RegionFit:
        began = time.perf_counter()
        by_row = {window.row: window.re(form) for window in found}
        return self.result(by_row, Status(True, "closed form", seconds=time.perf_counter() - began))

    def result(self, by_row: Mapping[int, float], status: Status) -> RegionFit:
        levels, found = self.levels, np.array(list(by_row.values()))
        undefined, negative = int(np.isnan(found).sum()), int((found < 0).sum())
        if undefined + negative == len(found):
            raise SolveError(
                "Re is undefined throughout, as the removed (total less active) never rise.",
                "These methods need recoveries to be reported. Fit the new cases with likelihood.",
            )
        re = np.full(len(levels.times), np.nan)
        re[list(by_row)] = np.where(found >= 0, found + 0.0, np.nan)
        blanks = [
            f"Re is blank in {count} of {len(found)} rows, where {reason}."
            for count, reason in [
                (undefined, "nobody was removed or too few rows are known"),
                (negative, "a correction of the counts would make it negative"),
            ]
            if count
        ]
        r0 = re * levels.population / (levels.population - levels.total)
        curves = pd.concat([self._curve("Re", re), self._curve("R0", r0)], ignore_index=True)
        fit = RegionFit(
            status,
            data=self.data,
            curves=curves,
            warnings=(*self.warnings, *blanks),
            facts={"undefined_rows": undefined, "negative_rows": negative},
        )
        return self._with_lead(fit, re)

    def _curve(self, name: str, values: Floats) -> pd.DataFrame:
        every_row = np.full(len(self.used), np.nan)
        every_row[self.used] = values
        times = self.data.labels(self.data.times)
        columns = {"time": times, "name": name, "estimate": every_row}
        return pd.DataFrame({**columns, "lower": np.nan, "upper": np.nan})

    def _with_lead(self, fit: RegionFit, re: Floats) -> RegionFit:
        table = leads(self.levels.times, self.levels.active, re)
        curves = [
            self._curve(name, values).assign(
                turn=lambda curve, at=at: curve["estimate"].where(np.isin(self.data.times, at))
            )
            for name, values, at in [
                ("Active cases", self.levels.active, table["active_time"].to_numpy(float)),
                ("Re", re, table["re_time"].to_numpy(float)),
            ]
        ]
        picture = Exhibit(
            "turns",
            "Active cases and Re",
            pd.concat(curves, ignore_index=True).drop(columns=["lower", "upper"]),
            "Dots mark the peaks and troughs of the active cases, and those of Re that match them.",
            Chart("lines", "time", "estimate", panel="name", points="turn"),
        )
        if table.empty:
            return replace(fit, exhibits=(picture,))
        for column in ("re_time", "active_time"):
            table[column] = self.data.labels(table[column].to_numpy())
        caption = "A positive lead means that Re turned first."
        return replace(
            fit,
            findings=(lead_finding(table),),
            facts={**fit.facts, "median_lead_days": float(table["lead_days"].median())},
            exhibits=(picture, Exhibit("lead", "Lead of Re over active cases", table, caption)),
        )


def _level(model: Model, data: Data, name: str, method: str) -> Floats:
    if name not in model.observables or model.observables[name].kind != "level":
        raise InputError(
            f"{method} needs the levels 'total' and 'active', and {model.name} has no '{name}'.",
            "Use the model sir, which observes both.",
        )
    if name not in data.series:
        raise InputError(
            f"{method} needs 'total' (everyone ever infected) and 'active' (infectious now), "
            f"and the data have no '{name}'.",
            f"Name its column with --series {name}=COLUMN.",
        )
    return data.series[name].values


def _population(model: Model, method: str) -> float:
    inputs = (model.parameters[name] for name in model.inputs)
    fixed = {entry.name: math.nan if entry.estimated else entry.nominal for entry in inputs}
    scope = Scope(model, {**fixed, "t": math.nan}, np)
    population = math.nan if model.population is None else float(scope.of(model.population))
    if not 0 < population < math.inf:
        raise InputError(
            f"{method} needs a population that is fixed and known.",
            "Give the model a 'population', and set it, as in --set N=1e6.",
        )
    return population
