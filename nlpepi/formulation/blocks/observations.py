"""The Pyomo block of one observed series: its expected reports, and their misfit to the data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pyomo.core as pyo
from scipy.special import expit

from nlpepi.arrays import Floats
from nlpepi.data.periods import Periods
from nlpepi.formulation.blocks.unknowns import combinations, constraints
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.model.observation.delay import Delay, delay_shares, delay_weights
from nlpepi.model.scope import Scope
from nlpepi.solver.expressions.templates import Each, combination, repeat
from nlpepi.solver.program import assign

# Every cell is given this share of the largest total, so that its logarithm always exists.
_FLOOR = 1e-9
# Likewise, a probability keeps this far from 0 and 1.
_MARGIN = 1e-8
# A positive report may be this share of it below zero, so that one which must be zero has room.
_BELOW_ZERO = 1e-6


Lifting = Literal["log", "positive", "linear", "none"]


class Observations:
    """Fills the block ``b``, whose components are indexed by the end of each cell.

    ``rates`` are the observable at the nodes, and ``constants`` the model's equations at the first.

    With r the reports that the model sends to a cell, w its weekday factor and c its
    completeness, ``expected`` is μ(i) = c w r(i) + carry μ(i - 1). For a cumulative target,
    ``running`` adds up μ over the periods that are used. ``mean`` is the one of the two that
    ``misfit`` compares with ``observed``, by the noise family's loss.

    Each μ, and each day's events before a delay, is lifted to a variable of its own, which keeps
    the Hessian sparse. A ``log`` is equally scaled throughout an outbreak. A ``linear`` one, in
    units of ``unit``, may have either sign, and makes normal noise a quadratic. A ``positive`` one
    is that with a bound, which a fit can reach and leave again as it cannot with a logarithm.
    With ``none``, μ is r itself, and the periods must be as they were read. A probability is
    lifted as its logit, and c is then the number tested.

    An estimated noise scale is lifted to ``log_scale``, and an estimated delay to ``delay_share``.
    An estimated completeness is multiplied by exp(``completeness_root`` @ ``revision``), where the
    latter has a standard normal prior.
    """

    def __init__(
        self,
        b: Any,
        discretization: Discretization,
        name: str,
        rates: Each,
        constants: Scope,
        lifting: Lifting,
        cumulative: bool,
    ) -> None:
        self.block, self.name, self.noise = b, name, discretization.noise[name]
        self._observable = discretization.model.observables[name]
        periods = discretization.periods[name]
        lifting = "linear" if lifting != "none" and name in discretization.signed else lifting
        lower = -_BELOW_ZERO if lifting == "positive" and not periods.tested else None
        self._bounds = lower, None
        self._lifting, self._logit = lifting, periods.tested and self.noise.counts
        self.cumulative, self._reporting = cumulative, discretization.reporting[name]
        self.independent: list[Any] = []
        b.cells = pyo.Set(initialize=periods.keys.tolist())
        for label in ("observed", "used", "precision", "carry", "completeness"):
            b.add_component(label, pyo.Param(b.cells, mutable=True, initialize=1.0))
        b.unit = pyo.Param(mutable=True, initialize=1.0)
        self._floor = _FLOOR * b.unit if lifting == "log" else 0
        sampled = combination(self._reporting.sample, rates)
        if delay := self._reporting.delay:
            reports = self._delayed(delay, self._add_events(sampled), constants)
        else:
            reports = sampled.entries()
        if name in discretization.weekdays:
            self._add_weekdays()
        root = periods.completeness_root
        log_revisions = {} if root is None else self._add_revisions(*root.shape)
        if lifting == "none":
            if periods.tested:
                reports = [b.completeness[t] * p for t, p in zip(b.cells, reports, strict=True)]
            b.expected = pyo.Expression(b.cells, initialize=self._by_cell(reports))
            return
        b.report = pyo.Var(b.cells, bounds=self._bounds)
        lifted, count = _each(b.report), len(reports)
        if self._logit:
            expected = repeat(_each(b.completeness) / (1 + pyo.exp(-lifted)), count)
            own, reports = lifted.entries(), [_logit(report, pyo) for report in reports]
        else:
            expected = repeat(self._people(lifted), count)
            own = self._unadjusted(expected, periods, log_revisions)
        b.expected = pyo.Expression(b.cells, initialize=self._by_cell(expected.entries()))
        rows = [left == right for left, right in zip(own, reports, strict=True)]
        b.reporting = constraints(b.cells, self._by_cell(rows))
        if cumulative:
            self._add_running()
        self.target = b.running if cumulative else b.report
        self.logarithmic = lifting == "log" and not (cumulative or self._logit)
        mean = repeat(b.unit * _each(b.running), count) if cumulative else expected
        self.mean = self._by_cell(mean.entries())
        b.misfit = pyo.Expression(expr=pyo.quicksum(self._losses(mean, periods, constants)))

    def means(self, periods: Periods, values: Floats) -> tuple[Floats, Floats]:
        """``mean`` at these values of ``target``, and the slope of its logarithm in them."""
        if self._logit:
            return periods.completeness * expit(values), expit(-values)
        if self.logarithmic:
            return np.exp(values), np.ones(len(values))
        values = np.where(values == 0, 1e-30, values)
        return values * self.block.unit.value, 1 / values

    def targets(self, periods: Periods, totals: Floats) -> Floats:
        """What ``observed`` holds for these totals, along the last axis; 1 in unused cells."""
        if self.cumulative:
            totals = np.cumsum(np.where(periods.used, totals, 0), axis=-1)
        return np.where(periods.used, totals, 1.0)

    def spans(self, periods: Periods) -> Floats:
        """How many usual periods' noise each target carries."""
        return np.ones(len(periods.ends)) if self.cumulative else periods.spans

    def load(self, periods: Periods) -> None:
        b = self.block
        assign(b.observed.values(), self.targets(periods, periods.totals))
        assign(b.used.values(), periods.used)
        assign(b.carry.values(), periods.carry)
        assign(b.completeness.values(), periods.completeness)
        if periods.completeness_root is not None:
            assign(b.completeness_root.values(), periods.completeness_root.ravel())
        if b.component("spans") is not None:
            assign(b.spans.values(), periods.spans)
        b.unit.set_value(float(np.abs(periods.totals[periods.used]).max()) or 1.0)

    def set_scale(self, periods: Periods, scale: float) -> None:
        assign(self.block.precision.values(), self.noise.precision(scale, self.spans(periods)))

    def set_leverage(self, periods: Periods, leverage: Floats | None) -> None:
        """That of each fitted cell, for which an estimated noise scale allows."""
        if self.block.component("leverage") is not None:
            every = np.zeros(len(periods.ends))
            every[periods.used | periods.censored] = 0 if leverage is None else leverage
            assign(self.block.leverage.values(), every)

    def start(self, trajectory: Trajectory) -> None:
        """Set the variables to what the first path implies."""
        b, paths = self.block, trajectory.paths
        periods = trajectory.discretization.periods[self.name]
        if self._reporting.delay:
            assign([b.earlier_share, b.earlier_growth], np.ravel(paths.history[self.name]))
        if delay := delay_shares(self._observable, trajectory.constants):
            assign(b.delay_share.values(), np.array(delay)[:, 0])
            assign(
                [b.delay_total], np.sum(self._delay_weights(trajectory.constants, np), axis=0)[0]
            )
        if self._lifting == "none":
            return
        if formula := self._observable.noise_formula:
            assign([b.log_scale], np.log(trajectory.constants.of(formula)[0]))
        if periods.completeness_root is not None:
            drawn = paths.revisions.get(self.name, np.zeros_like(periods.completeness_root))
            assign(b.revision.values(), drawn[0])
        expected = trajectory.expected(self.name)[0]
        shares = np.clip(expected / periods.completeness, 0, 1)
        lifted = _logit(shares, np) if self._logit else self._lifted(expected)
        assign(b.report.values(), lifted)
        if self._reporting.delay:
            events = self._reporting.sample @ trajectory.rates[self.name][0]
            assign(b.daily.values(), self._lifted(events))
        if self.name in trajectory.discretization.weekdays:
            assign(b.weekday.values(), np.log(paths.weekday.get(self.name, np.ones((1, 7)))[0]))
            assign([b.weekday_mean], 0.0)
        if self.cumulative:
            shares = np.exp(lifted) / b.unit.value if self._lifting == "log" else lifted
            assign(b.running.values(), np.cumsum(shares * periods.used))

    def rescale(self, suffix: Any) -> None:
        """Scale each defining row by its current size, so that violations are relative."""
        b = self.block
        if self._lifting == "none":
            return
        pairs = [] if self._logit else [(b.reporting, b.report)]
        pairs += [(b.events, b.daily)] if self._reporting.delay else []
        for rows, lifted in pairs:
            values = np.array([variable.value for variable in lifted.values()])
            factors = np.exp(-values) if self._lifting == "log" else 0 * values + 1 / b.unit.value
            suffix.update(zip(rows.values(), factors.tolist(), strict=True))

    def _by_cell(self, values: Sequence[Any]) -> dict[float, Any]:
        return dict(zip(self.block.cells, values, strict=True))

    def _unadjusted(
        self, expected: Each, periods: Periods, log_revisions: Mapping[int, Any]
    ) -> list[Any]:
        """The r that each cell's μ implies, which is kept above zero by the floor."""
        b, cells = self.block, np.arange(expected.size)
        before = Each(np.minimum(cells, 1.0)) * expected.take(np.maximum(cells - 1, 0))
        own = (expected - _each(b.carry) * before) / _each(b.completeness)
        if b.component("weekday") is not None:
            effects = _each(b.weekday).take(np.round(periods.keys).astype(int) % 7)
            own = own / pyo.exp(effects - b.weekday_mean)
        own = repeat(own, len(cells))
        found = repeat(own - self._floor, len(cells)).entries()
        for cell, log_revision in log_revisions.items():
            found[cell] = own.at(cell) * pyo.exp(-log_revision) - self._floor
        return found

    def _losses(self, mean: Each, periods: Periods, constants: Scope) -> Iterator[Any]:
        b, noise, count = self.block, self.noise, mean.size
        y, n, used, precision = map(_each, (b.observed, b.completeness, b.used, b.precision))
        if formula := self._observable.noise_formula:
            b.log_scale, b.leverage = pyo.Var(), pyo.Param(b.cells, mutable=True, initialize=0.0)
            b.spans = pyo.Param(b.cells, mutable=True, initialize=1.0)
            b.scale = pyo.Constraint(expr=b.log_scale == pyo.log(constants.of(formula)))
            precision = repeat(noise.precision(pyo.exp(b.log_scale), _each(b.spans)), count)
            yield from repeat(used * noise.constant(y, precision, pyo, n), count).entries()
            # Cox and Reid's adjustment, without which a flexible curve would shrink the noise.
            adjustment = _each(b.leverage) * noise.log_weight(y, precision, pyo, n) / 2
            yield from repeat(adjustment, count).entries()
        loss = repeat(used * noise.loss(y, mean, _each(b.report), precision, pyo, n), count)
        yield from loss.take(np.flatnonzero(~periods.censored)).entries()
        for cell in np.flatnonzero(periods.censored).tolist():
            limits = float(periods.lower[cell]), float(periods.upper[cell])
            yield -noise.log_between(limits, mean.at(cell), precision.at(cell), pyo, n.at(cell))

    def _delayed(self, delay: Delay, events: Each, constants: Scope) -> list[Any]:
        b = self.block
        if self._observable.delay_formula is None:
            parts = [(1, delay.matrix)]
        else:
            weights = self._delay_weights(constants, pyo)
            b.delay_share, b.delay_total = pyo.Var(lags := range(len(weights))), pyo.Var()
            b.delay_sum = pyo.Constraint(expr=b.delay_total == pyo.quicksum(weights))
            b.delay = pyo.Constraint(
                lags, rule=lambda _, k: b.delay_share[k] * b.delay_total == weights[k]
            )
            parts = [(b.delay_share[lag], delay.lagged(lag)) for lag in lags]
        own = sum(share * combination(each[:, delay.earlier :], events) for share, each in parts)
        reports = repeat(own, len(b.cells)).entries()
        # The first few cells also report events from before the start.
        earlier = delay.earlier_events(events.at(0), b.earlier_share, b.earlier_growth, pyo)
        for share, matrix in parts:
            matrix = matrix[:, : delay.earlier]
            cells = np.flatnonzero(np.diff(matrix.indptr))
            for cell, total in zip(cells, combinations(matrix[cells], earlier), strict=True):
                reports[cell] = reports[cell] + share * total
        return reports

    def _delay_weights(self, constants: Scope, library: Any) -> list[Any]:
        formula = self._observable.delay_formula
        assert formula
        moments = constants.of(formula.mean), constants.of(formula.sd)
        return delay_weights(formula.family, *moments, len(self._observable.delay), library)

    def _people(self, lifted: Any) -> Any:
        return pyo.exp(lifted) if self._lifting == "log" else self.block.unit * lifted

    def _lifted(self, people: Floats) -> Floats:
        unit = self.block.unit.value
        if self._lifting == "log":
            return np.log(np.maximum(people, 0) + _FLOOR * unit)
        return people / unit

    def _add_events(self, sampled: Each) -> Each:
        """The events of each day."""
        b, events = self.block, sampled
        if self._lifting != "none":
            b.daily = pyo.Var(days := range(sampled.size), bounds=self._bounds)
            events = repeat(self._people(_each(b.daily)), len(days))
            excess = repeat(events - sampled - self._floor, len(days)).entries()
            b.events = pyo.Constraint(days, rule=lambda _, day: excess[day] == 0)
        b.earlier_share, b.earlier_growth = pyo.Var(bounds=(0, None)), pyo.Var()
        self.independent += [b.earlier_share, b.earlier_growth]
        return events

    def _add_weekdays(self) -> None:
        """The factors exp(weekday - weekday_mean) average to one, so that totals are kept."""
        b = self.block
        b.weekday, b.weekday_mean = pyo.Var(range(7)), pyo.Var()
        self.independent += b.weekday.values()
        average = sum(pyo.exp(effect) for effect in b.weekday.values()) / 7
        b.weekday_total = pyo.Constraint(expr=b.weekday_mean == pyo.log(average))

    def _add_revisions(self, cells: int, count: int) -> dict[int, Any]:
        """The logarithm of the factor on the completeness of each of the last cells."""
        b, directions, recent = self.block, range(count), list(self.block.cells)[-cells:]
        b.revision = pyo.Var(directions)
        b.revision_centre = pyo.Param(directions, mutable=True, initialize=0.0)
        b.completeness_root = pyo.Param(recent, directions, mutable=True, initialize=0.0)
        self.independent += b.revision.values()
        return {
            cell: sum(b.completeness_root[t, k] * b.revision[k] for k in directions)
            for cell, t in enumerate(recent, len(b.cells) - len(recent))
        }

    def _add_running(self) -> None:
        b, before = self.block, 0.0
        b.running, b.accumulation = pyo.Var(b.cells), pyo.Constraint(b.cells)
        for t in b.cells:
            b.accumulation[t] = b.running[t] == before + b.used[t] * b.expected[t] / b.unit
            before = b.running[t]


def _each(component: Any) -> Each:
    return Each(list(component.values()))


def _logit(share: Any, library: Any) -> Any:
    return library.log(share + _MARGIN) - library.log(1 + _MARGIN - share)
