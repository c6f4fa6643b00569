"""Variational annealing (Armstrong, Runge and Gerardin 2020), for any model file."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from nlpepi.data.periods import Periods
from nlpepi.data.series import Data
from nlpepi.errors import InputError, SolveError, suggest
from nlpepi.estimators.anneal.path import climb
from nlpepi.estimators.anneal.plan import Plan
from nlpepi.estimators.anneal.result import summarize
from nlpepi.estimators.collocated import Discretized
from nlpepi.estimators.method import Context
from nlpepi.estimators.preparation import Rules, prepare
from nlpepi.estimators.rank import typical_size
from nlpepi.formulation.action import Form
from nlpepi.formulation.bases import Pointwise
from nlpepi.formulation.layout import Layout, lay_out
from nlpepi.formulation.mesh import SchemeName
from nlpepi.model.spec import Model
from nlpepi.results.region import RegionFit

ByName = PositiveFloat | Mapping[str, PositiveFloat]

_MEASUREMENT_WEIGHT, _MODEL_WEIGHT = 1.0, 1e-7
# In typical sizes: the sd of a day's change in a spline, and in the slope of a pointwise curve.
_WANDER, _BEND = 0.05, 0.01
_LIGHTEST = 1e-4
_MOST_LEVELS, _MOST_ORDERS = 1000, 30
_REMEDIES = {"measurement_weight": "Give a positive number, one for each series, or 'balanced'"}
_APPLIES_TO = {
    "measurement_weight": "a fitted series",
    "model_weight": "a compartment",
    "wander": "a spline or pointwise parameter",
}


class Anneal(Discretized):
    """Minimize R_m · measurement error + R_f · model error, for R_f = R_f0 · α^β and a rising β.

    Attributes:
        paths: how many times to anneal, each from a random start.
        measurement_weight: R_m; for all series, by name, or ``balanced`` by their noise.
        model_weight: R_f0; for all compartments, or by name.
        alpha: the factor on R_f from one level to the next.
        top_level: the last β. The first is 0.
        stride: take only every so many levels.
        conserve: keep the population that the model declares, whatever the model error.
        form: lift the errors into constraints, or put their squares in the objective.
        wander: the sd of a day's change in a spline, on its scale, or in the slope of a pointwise
            parameter; for all, or by name.
        step: the longest element, in days; by default 1.
    """

    name = "anneal"
    _remedies = _REMEDIES

    scheme: SchemeName = "trapezoid"
    paths: PositiveInt = 10
    measurement_weight: ByName | Literal["balanced"] = _MEASUREMENT_WEIGHT
    model_weight: ByName = _MODEL_WEIGHT
    alpha: float = Field(default=2.0, gt=1)
    top_level: NonNegativeInt = Field(default=38, le=_MOST_LEVELS)
    stride: PositiveInt = 1
    conserve: bool = True
    form: Literal["lifted", "penalty"] = "lifted"
    wander: ByName | None = None

    @model_validator(mode="after")
    def _within_reach(self) -> Self:
        if self.top_level * math.log10(self.alpha) > _MOST_ORDERS:
            raise ValueError(f"Lower alpha or top_level: R_f may rise by 1e{_MOST_ORDERS} at most")
        return self

    def estimate(self, model: Model, data: Data, context: Context) -> RegionFit:
        began = time.perf_counter()
        prepared = prepare(model, data, dict.fromkeys(model.observables, "normal"), Rules())
        plan = self._plan(model, data, prepared.periods)
        jobs = {str(path): (plan, context.rng(path)) for path in range(1, self.paths + 1)}
        climbs = {int(k): each for k, each in context.executor.map(climb, jobs, "paths").items()}
        if not any(each.solution.converged for each in climbs.values()):
            first = climbs[1]
            raise SolveError(
                f"No annealing path converged: on the first, {first.solution.stopped} at level "
                f"{plan.levels[len(first.levels) - 1]}.",
                first.solution.likely_cause if plan.form.lifted else "Leave out form=penalty.",
            )
        fit = summarize(plan, climbs)
        return replace(
            fit,
            status=replace(fit.status, seconds=time.perf_counter() - began),
            warnings=(*prepared.warnings, *fit.warnings),
            data_notes=prepared.notes,
        )

    def _plan(self, model: Model, data: Data, periods: Mapping[str, Periods]) -> Plan:
        layout = lay_out(model, data, periods, scheme=self.scheme, step=self.step or 1.0)
        series = (
            _balanced(periods)
            if self.measurement_weight == "balanced"
            else self._by_name("measurement_weight", dict.fromkeys(periods, _MEASUREMENT_WEIGHT))
        )
        states = self._by_name("model_weight", dict.fromkeys(model.compartments, _MODEL_WEIGHT))
        largest = max(np.abs(cells.totals[cells.used]).max() for cells in periods.values())
        form = Form(
            unit=10.0 ** round(math.log10(largest)),
            series_weights=_relative(series),
            state_weights=_relative(states),
            conserved=self.conserve and model.population is not None,
            lifted=self.form == "lifted",
        )
        levels = (*range(0, self.top_level, self.stride), self.top_level)
        ladder = tuple(max(states.values()) * self.alpha**level for level in levels)
        sds = self._roughness(layout)
        return Plan(layout, form, levels, max(series.values()), ladder, sds, self._ipopt)

    def _roughness(self, layout: Layout) -> dict[str, float]:
        """The sd of each curve's penalty, on its link."""
        usual = {
            name: (_BEND if isinstance(basis, Pointwise) else _WANDER)
            * typical_size(layout, name)
            * layout.links[name].unit
            for name, basis in layout.bases.items()
            if basis.roughness is not None
        }
        return {n: sd / layout.links[n].unit for n, sd in self._by_name("wander", usual).items()}

    def _by_name(self, option: str, defaults: dict[str, float]) -> dict[str, float]:
        """An option that is one number, or numbers for some of the names."""
        given = getattr(self, option) or {}
        if not isinstance(given, Mapping):
            return dict.fromkeys(defaults, given)
        for name in sorted(given.keys() - defaults.keys()):
            cause = f"{option} is given for '{name}', which is not {_APPLIES_TO[option]}."
            raise InputError(cause, suggest(name, defaults))
        return defaults | dict(given)


def _balanced(periods: Mapping[str, Periods]) -> dict[str, float]:
    """Inverse variances, the largest being 1. Third differences hold little but noise."""
    variances = {}
    for name, cells in periods.items():
        y = cells.totals[cells.used]
        variances[name] = float(np.mean(np.diff(y, 3) ** 2) / 20 if len(y) > 3 else np.var(y))
    least = max(min(variances.values()), _LIGHTEST * max(variances.values())) or 1.0
    return {name: least / max(variance, least) for name, variance in variances.items()}


def _relative(weights: Mapping[str, float]) -> tuple[tuple[str, float], ...]:
    return tuple((name, weight / max(weights.values())) for name, weight in weights.items())
