"""What the SIR formulas take from a model and its data, and how their Re becomes a result."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nlpepi.arrays import Flags, Floats
from nlpepi.data.series import Data
from nlpepi.errors import InputError, SolveError
from nlpepi.estimators.sir.lead import lead_finding, leads
from nlpepi.estimators.sir.windows import Form, Levels, Window
from nlpepi.model.expression import Expression
from nlpepi.model.scope import Scope
from nlpepi.model.spec import Model
from nlpepi.results.exhibit import Chart, Exhibit
from nlpepi.results.region import RegionFit, Status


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
                f"'total' reaches {total[used].max():,.0f} infections, which leaves nobody "
                f"susceptible in a population of {population:,.0f}.",
                "Check the population, and that 'total' counts people.",
            )
        warnings = [
            f"{method} does not apply the delay of '{name}'."
            for name in ("total", "active")
            if model.observables[name].delay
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
    reporting = model.observables[name].reporting
    share = 1.0 if reporting is None else _known(model, reporting)
    if not 0 < share < math.inf:
        raise InputError(
            f"{method} cannot estimate the reporting factor of '{name}', nor let it vary.",
            "Fix it at a number above zero, as in --set rho=0.3.",
        )
    return data.series[name].values / share


def _population(model: Model, method: str) -> float:
    population = math.nan if model.population is None else _known(model, model.population)
    if not 0 < population < math.inf:
        raise InputError(
            f"{method} needs a population that is fixed and known.",
            "Give the model a 'population', and set it, as in --set N=1e6.",
        )
    return population


def _known(model: Model, expression: Expression) -> float:
    """Its value, or NaN if that depends on time, a compartment or an estimated parameter."""
    values = dict(zip(model.inputs, model.nominal, strict=True))
    estimated = [name for name in model.inputs if model.parameters[name].estimated]
    unknown = dict.fromkeys(["t", *model.compartments, *estimated], math.nan)
    return float(Scope(model, values | unknown, np).of(expression))
