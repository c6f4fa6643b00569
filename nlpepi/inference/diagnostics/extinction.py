"""The probability that an outbreak has ended, for a fit of the renewal equation.

Each reported case starts a branching process, and the outbreak has ended if none of them has an
offspring still to be reported. With Poisson offspring, that has the probability

    exp(-Re Σ n(s) S(t - s))

where n(s) cases were reported on day s, and S is the survival function of the serial interval.
With superspreading, a case's infectiousness has a gamma distribution of shape k. It is updated day
by day, since a case that has infected nobody so far is probably not a superspreader.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

from nlpepi.arrays import Flags, Floats
from nlpepi.data.quality.completeness import completeness_of
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.inference.posterior.base import Posterior
from nlpepi.model.dynamics.equations import dynamics_of
from nlpepi.model.spec import Model

DRAWS = 500
_LONGEST_INTERVAL = 1000
_NEGLIGIBLE = 1e-7
_IMPOSSIBLE = 1e-16
# A dispersion this large stands for Poisson offspring.
_POISSON = 1e9


def probability_ended(path: Trajectory, posterior: Posterior) -> Floats:
    """At the posterior's times after 0, averaged over its draws. NaN before the first case."""
    model, times = path.discretization.model, posterior.t[1:]
    draws = posterior.draw(DRAWS, np.random.default_rng(0), 1)
    states, inputs = np.split(draws, [len(model.compartments)], axis=2)
    np.maximum(inputs, 0, out=inputs)
    x, p = (each.reshape(DRAWS * len(times), -1) for each in (states, inputs))
    re = dynamics_of(model).reproduction_number(np.tile(times, DRAWS), x, p).reshape(DRAWS, -1)

    days = np.arange(1.0, np.ceil(times[-1]) + 1)
    cases, imported, completeness = _daily_reports(path, days)
    if not (usable := np.isfinite(re).all(axis=1)).any():
        return np.full(len(times), np.nan)
    ended = extinction_probability(
        cases,
        imported,
        completeness,
        re[usable][:, np.searchsorted(times, days).clip(max=len(times) - 1)],
        _serial_survival(model, inputs[usable, -1]),
        model.flows["infection"].superspreading or _POISSON,
    )
    if "imported" not in model.columns and model.parameters["imported"].nominal > 0:
        ended[:] = 0
    ended[np.cumsum(cases) == 0] = np.nan
    return ended[np.searchsorted(days, times)]


def extinction_probability(
    cases: Floats, imported: Floats, completeness: Floats, re: Floats, survival: Floats, k: float
) -> Floats:
    """For each day, given the cases up to it, and if Re keeps that day's value.

    Args:
        cases: those reported for each day, of which ``imported`` have no infector among them.
        imported: see ``cases``.
        completeness: the share of each day's cases that has been reported.
        re: (draw, day).
        survival: (draw, lag) or (1, lag): the probability of a serial interval longer than the lag.
        k: the dispersion of the number of offspring.
    """
    possible = _possible_ends(cases, re, survival, k)
    # From here on a row is a day, and lags run backwards, so that recent days are one slice.
    re, lags = np.ascontiguousarray(re.T), survival.shape[1]
    weights, survival = (a.T[::-1].copy() for a in (-np.diff(survival, prepend=1), survival))
    # The posterior of each day's total infectiousness, and its exposure that is not yet reported.
    shape, rate, pending = k * cases[:, None] + 0 * re, np.full(re.shape, k), np.zeros(re.shape)
    ended, local = np.zeros(len(cases)), np.maximum(cases - imported, 0)
    # A case matters for one longest serial interval, and its own posterior rests on the one before.
    needed = np.convolve(possible, np.ones(3 * lags))[3 * lags - 1 :]
    for day in np.flatnonzero(needed):
        first, share = max(day + 1 - lags, 0), completeness[day]
        sources, earlier = slice(first, day + 1), slice(first, day)
        exposure = re[day] * weights[first - day - 1 :]
        expected = exposure[:-1] * shape[earlier] / rate[earlier]
        shape[earlier] += expected * (local[day] / np.maximum(expected.sum(axis=0), 1e-200))
        rate[sources] += share * exposure
        if share < 1:
            pending[sources] += (1 - share) * exposure
        if possible[day]:
            ahead = re[day] * survival[first - day - 1 :] + pending[sources]
            log_probability = -(shape[sources] * np.log1p(ahead / rate[sources])).sum(axis=0)
            ended[day] = np.exp(log_probability).mean()
    return ended


def _possible_ends(cases: Floats, re: Floats, survival: Floats, k: float) -> Flags:
    """The days on which the probability is not certain to be negligible.

    No rate exceeds k plus the largest Re, and log(1 + x) is at least x / 2 up to x = 1.
    """
    to_come = np.convolve(cases, survival.min(axis=0))[: len(cases)]
    least = to_come * re.min(axis=0) * k / (k + re.max()) / 2
    return ~(np.exp(-least) < _IMPOSSIBLE)


def _daily_reports(path: Trajectory, days: Floats) -> tuple[Floats, Floats, Floats]:
    """All cases, the imported ones, and the completeness. A period's cases are spread evenly over
    its days, and a day without a report has the cases that the fit expects."""
    discretization = path.discretization
    model, data = discretization.model, discretization.data
    series = data.series["cases"]
    known = np.isfinite(series.values)
    starts, ends = series.starts[known] - data.origin, data.times[known] - data.origin
    edges = np.r_[0, days]

    def spread(totals: Floats) -> Floats:
        after = np.cumsum(totals)
        knots = np.column_stack([starts, ends]).ravel()
        return np.diff(np.interp(edges, knots, np.column_stack([after - totals, after]).ravel()))

    def fitted(name: str) -> Floats:
        nodes = discretization.mesh.t
        values = dynamics_of(model).values_of([name], nodes, path.paths.states[0], path.inputs[0])
        return np.interp(days - 0.5, nodes, values[:, 0])

    unreported = np.clip(1 - spread(ends - starts), 0, 1)
    cases = spread(np.maximum(series.values[known], 0)) + unreported * fitted("cases")
    imported = fitted("importation")
    if "importation" not in model.observables["cases"].expression.names:
        cases += imported
    found = completeness_of(data, "cases")
    shares = found.at(days + data.origin)[0] if found else np.ones(len(days))
    return cases, imported, np.minimum(shares, 1)


def _serial_survival(model: Model, inputs: Floats) -> Floats:
    """(draw, lag): the probability that an offspring is reported more than that many days after
    its infector. There is one row if the generation interval is known."""
    if not any(p.estimated for name, p in model.parameters.items() if "generation" in name):
        inputs = inputs[:1]
    survival = _generation_survival(model, inputs)
    if delay := model.observables["cases"].delay:
        # The serial interval is the generation interval plus the difference of two delays.
        difference, reach = np.convolve(delay, delay[::-1]), len(delay) - 1
        padded = np.pad(survival, [(0, 0), (reach, 0)], constant_values=1)
        survival = np.array([np.convolve(row, difference)[2 * reach :] for row in padded])
    return survival[:, : np.count_nonzero(survival.max(axis=0) > _NEGLIGIBLE) + 1]


def _generation_survival(model: Model, inputs: Floats) -> Floats:
    """The share of a case's transmission that is still to come, at the end of each day."""
    stages, size = model.infected, len(model.compartments)
    units = np.eye(size)[np.isin(list(model.compartments), stages)]
    names = ["infectiousness", *(f"leaving_{name}" for name in stages)]
    points = np.tile(units, (len(inputs), 1)), np.repeat(inputs, len(stages), axis=0)
    values = dynamics_of(model).values_of(names, np.zeros(len(points[0])), *points)
    values = values.reshape(len(inputs), len(stages), -1)
    leaving = np.abs(values[..., 1:])
    rates = np.diagonal(leaving, axis1=1, axis2=2)
    to_come = np.cumsum((values[..., 0] / rates)[:, ::-1], axis=1)[:, ::-1]
    to_come /= to_come[:, :1]

    # A case falls in the middle of its day, on average.
    half_day = expm((np.pad(leaving[:, :-1], [(0, 0), (1, 0), (0, 0)]) - leaving) / 2)
    day, occupancy, survival = half_day @ half_day, half_day[..., :1], []
    for _ in range(_LONGEST_INTERVAL):
        survival.append((to_come * occupancy[..., 0]).sum(axis=1))
        if survival[-1].max() < _NEGLIGIBLE:
            break
        occupancy = day @ occupancy
    return np.transpose(survival)
