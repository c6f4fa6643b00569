"""One region's forecast: quantiles of the reports to come, and the projection behind them."""

from __future__ import annotations

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.binding.columns import tested_at
from nlpepi.data.series import Data
from nlpepi.errors import InputError, SolveError
from nlpepi.inference.posterior.base import Posterior
from nlpepi.model.checks.ceiling import signed
from nlpepi.model.observation.noise import FAMILIES
from nlpepi.model.reproduction.incidence import with_infections
from nlpepi.model.spec import Model
from nlpepi.results.draws import JointDraws
from nlpepi.results.prediction import Prediction, quantiles
from nlpepi.results.projection import Projection, band
from nlpepi.studies.forecast.projection import in_whole_people, project
from nlpepi.studies.forecast.recording import Description, Run
from nlpepi.studies.forecast.settings import Fitted

# Noise is drawn for this many reports at a time, which bounds the memory of its temporary arrays.
_BLOCK = 1_000_000


def coming_periods(data: Data, name: str, horizon: float) -> Floats:
    """The ends of the series' periods within ``horizon`` days of the last row.

    A series that is reported less often than the others keeps to its own days.
    """
    series, last = data.series[name], float(data.times[-1])
    reported = data.times[np.isfinite(series.values)]
    anchor = reported[-1] if series.period > data.period and len(reported) else last
    first, final = np.floor((np.array([last, last + horizon]) - anchor) / series.period + 0.02)
    return anchor + np.arange(first + 1, final + 1) * series.period


def require_a_period(data: Data, horizon: float) -> None:
    if not any(len(coming_periods(data, name, horizon)) for name in data.series):
        raise InputError(
            f"A horizon of {horizon:g} days is shorter than one period of the data.",
            f"The horizon is in days: for four periods, give {4 * data.period:.0f}.",
        )


def predict(
    model: Model,
    data: Data,
    posterior: Posterior,
    horizon: int,
    draws: int,
    rng: np.random.Generator,
) -> list[Prediction]:
    """For each fitted series: the drawn expectations, with weekday effects and noise."""
    return _Forecast(model, data, posterior, horizon).made(draws, rng, None)[0]


def predict_and_project(
    fitted: Fitted, horizon: int, draws: int, rng: np.random.Generator, regions: int
) -> tuple[list[Prediction], Projection]:
    """The same predictions, and from the same draws all that curves.csv holds.

    ``regions`` is the number that share the result, and so its memory.
    """
    model, data, posterior = fitted.model, fitted.data, fitted.posterior
    forecast = _Forecast(model, data, posterior, horizon)
    description = Description(forecast.model, forecast.times - data.origin, regions)
    predictions, run, totals = forecast.made(draws, rng, description)
    kept = JointDraws(data.labels(forecast.times), run.draws, fitted.name)
    extinct = run.extinct if in_whole_people(model, posterior) else None
    return predictions, Projection(kept, run.bands, totals, extinct)


class _Forecast:
    """``times`` are the ends of the data's usual periods within the horizon."""

    def __init__(self, model: Model, data: Data, posterior: Posterior, horizon: int) -> None:
        self.model = with_infections(model, "infections")
        self._data, self._posterior = data, posterior
        self._ends = {name: coming_periods(data, name, horizon) for name in posterior.noise}
        if not any(map(len, self._ends.values())):
            raise SolveError("No fitted series has a period within the horizon.")
        periods = max(np.floor(horizon / data.period + 0.02), 1)
        self.times = data.times[-1] + data.period * np.arange(1, periods + 1)

    def made(
        self, draws: int, rng: np.random.Generator, description: Description | None
    ) -> tuple[list[Prediction], Run, dict[str, Floats]]:
        """The predictions, the run, and with a ``description`` the band of each count's total."""
        cells = [self._cells(name, ends) for name, ends in self._ends.items()]
        cells += [self._cells(name, self.times) for name in ("", *self._ends)]
        edges = np.concatenate([edge for pair in cells for edge in pair])
        [run] = project(self.model, self._posterior, edges, draws, rng, None, description)
        predictions, totals = [], {}
        for name in dict.fromkeys([*self._ends, *self.model.observables]):
            observable = self.model.observables[name]
            if description:
                run.describe(name, self._expected(run, name, self.times))
            if description and observable.kind == "count" and not observable.of:
                in_each_period = self._expected(run, name, self.times, self._data.period)
                totals[name] = band(in_each_period.sum(axis=1))
                del in_each_period
            if len(self._ends.get(name, ())):
                predictions.append(self._prediction(run, name, rng))
            run.forget(name)
        return predictions, run, totals

    def _cells(self, name: str, ends: Floats, period: float | None = None) -> tuple[Floats, Floats]:
        """In the model's time. By default a fitted series has its own period."""
        data = self._data
        period = period or (data.series[name].period if name in self._ends else data.period)
        return np.maximum(ends - period - data.origin, 0), ends - data.origin

    def _expected(self, run: Run, name: str, ends: Floats, period: float | None = None) -> Floats:
        expected = run.expected(name, *self._cells(name, ends, period))
        if factors := self._posterior.weekday.get(name):
            expected *= np.take(factors, np.round(ends).astype(int) % 7)
        return expected

    def _prediction(self, run: Run, name: str, rng: np.random.Generator) -> Prediction:
        data, ends, observable = self._data, self._ends[name], self.model.observables[name]
        family, scale = self._posterior.noise[name]
        noise, tested = FAMILIES[family], _tested(data, observable.of, ends)
        reports = self._expected(run, name, ends)
        for rows in np.array_split(reports, 1 + reports.size // _BLOCK):
            rows[:] = noise.draw(rows * tested, scale, rng, tested)
        if not (noise.takes_negatives and observable.kind == "level" and signed(self.model, name)):
            np.maximum(reports, 0, out=reports)
        reference, weeks, weekly = float(data.times[-1]), len(ends) // 7, None
        if weeks and observable.kind == "count" and data.series[name].period == 1:
            totals = np.add.reduceat(reports[:, : 7 * weeks], 7 * np.arange(weeks), axis=1)
            weekly = Prediction(name, reference, ends[6::7], quantiles(totals).T)
        return Prediction(name, reference, ends, quantiles(reports).T, weekly, reports)


def _tested(data: Data, of: str | None, times: Floats) -> Floats | float:
    """The number tested: as later rows give it, or else as in the last row that had any."""
    if of is None:
        return 1.0
    past, coming = tested_at(data, of, data.times), tested_at(data, of, times)
    return np.where(np.isfinite(coming), coming, past[past > 0][-1])
