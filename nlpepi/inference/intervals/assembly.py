"""A solved program as an ``Estimate``. Every method that fits a model ends here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.inference.diagnostics.sensitivity import with_edges
from nlpepi.inference.estimate import Band, Diagnostics, Estimate, SeriesFit, Status
from nlpepi.inference.optimize.optimum import Optimum
from nlpepi.inference.posterior.base import DAYS_BETWEEN_CHANGEPOINTS, NoiseModel, Posterior
from nlpepi.inference.posterior.gaussian import weekday_factors
from nlpepi.inference.residuals import misfit
from nlpepi.model.observation.noise import FAMILIES

Bands = tuple[dict[str, Band], dict[str, Band]]


def assemble(
    optimum: Optimum,
    noise: Mapping[str, NoiseModel],
    diagnostics: Diagnostics,
    posterior: Posterior | None = None,
    bands: Bands | None = None,
    report_errors: Mapping[str, Floats] | None = None,
) -> Estimate:
    """Misfits, and what is unknown of the first and last days, are added to the ``diagnostics``.

    Without ``bands``, nothing has an interval. ``report_errors`` are the standard errors
    of each series' expected reports.
    """
    point, errors = optimum.point, report_errors or {}
    path, discretization, solution = point.trajectory, point.discretization, point.solution
    constants, curves = bands or bands_of(path, {}, None)
    series = {n: _series(path, n, noise[n], errors.get(n)) for n in discretization.periods}
    poor, distances = {}, []
    for name, cells in discretization.periods.items():
        used, y = cells.used[cells.last], cells.totals[cells.used]
        fitted, residual = series[name].fitted.estimate[used], series[name].residual[used]
        distances.append(np.linalg.norm(y - fitted) / (np.linalg.norm(y) or 1.0))
        pattern = misfit(cells, fitted, series[name].trend[used], residual)
        if pattern and not discretization.data.series[name].smoothing:
            poor[name] = pattern
    slopes = {
        n: e for n, e in diagnostics.elasticities.items() if n not in diagnostics.undetermined
    }
    variables, constraints = point.problem.program.size(solution.bounds)
    estimate = Estimate(
        status=Status(
            usable=True,
            stopped=solution.stopped,
            iterations=optimum.iterations,
            variables=variables,
            constraints=constraints,
            misfit=float(np.sqrt(np.mean(np.square(distances)))),
            ode_error=path.ode_error,
        ),
        data=discretization.data,
        times=discretization.times + discretization.data.origin,
        constants=constants,
        curves=curves,
        posterior=posterior,
        path=path,
        series=series,
        generation_interval=path.generation_interval,
        diagnostics=replace(diagnostics, misfit=poor, elasticities=slopes),
        solver_history=optimum.solver_history,
        search=optimum.search,
        changepoints=optimum.changepoints,
        edits=point.problem.edits.record or {},
    )
    return with_edges(estimate, discretization)


def bands_of(path: Trajectory, limits: Mapping[str, Floats], posterior: Posterior | None) -> Bands:
    """The constants and the curves. The estimate is one solution of the model, and no median.

    It may lie outside the limits, as on a bound. A band then reaches out to it, unless it is a
    constant's and the ``posterior`` is given: that takes the median as its estimate.
    """
    bands = {}
    for name, (value, *_) in path.quantities().items():
        lower, upper = limits.get(name, Band.bare(value)[1:])
        if posterior and name in path.values and ((value < lower) | (value > upper)).any():
            value = posterior.median(name)
        bands[name] = Band(value, np.minimum(lower, value), np.maximum(upper, value))
    return {name: bands[name] for name in path.values}, {name: bands[name] for name in path.curves}


def limits_of(posterior: Posterior) -> dict[str, Floats]:
    return {name: posterior.interval(name) for name in posterior.names}


def description(
    optimum: Optimum, noise: Mapping[str, NoiseModel], random_flows: tuple[str, ...] = ()
) -> dict[str, Any]:
    """The attributes of a ``Posterior`` that say how the fit goes on into the future."""
    path, selection = optimum.point.trajectory, optimum.selection
    links, end = path.discretization.links, path.discretization.mesh.end
    # A method that selects no smoothness has no random walk to give.
    random_walk = {
        name: (
            selection.hyperparameters.sds[name] * links[name].unit,
            float(selection.penalty_freedom[name]) + 1,
        )
        for name in path.discretization.penalized
        if selection
    }
    changepoints = {}
    for name in dict.fromkeys(each.name for each in optimum.changepoints):
        sizes = [each.size * links[name].unit for each in optimum.changepoints if each.name == name]
        rate = len(sizes) / (end + DAYS_BETWEEN_CHANGEPOINTS)
        changepoints[name] = rate, float(np.sqrt(np.mean(np.square(sizes))))
    return {
        "noise": noise,
        "weekday": weekday_factors(path),
        "random_walk": random_walk,
        "history": {n: (float(a[0]), float(b[0])) for n, (a, b) in path.paths.history.items()},
        "jumps": changepoints,
        "random_flows": random_flows,
    }


def residual_noise(path: Trajectory, fitted: float = 0.0) -> dict[str, NoiseModel]:
    """Each series' own family and scale. ``fitted`` is the number of unknowns spent on a series."""
    found = {}
    for name, periods in path.discretization.periods.items():
        observable, used = path.discretization.model.observables[name], periods.used
        y, mean = periods.totals[used], _usable(path, name, path.expected(name)[0])[used]
        leverage = np.full(len(y), min(fitted / len(y), 0.9))
        noise = FAMILIES[observable.noise]
        scale = observable.noise_scale or noise.fitted_scale(y, mean, periods.spans[used], leverage)
        found[name] = NoiseModel(observable.noise, scale)
    return found


@np.errstate(all="ignore")
def _series(path: Trajectory, name: str, noise: NoiseModel, errors: Floats | None) -> SeriesFit:
    periods, family = path.discretization.periods[name], FAMILIES[noise.family]
    rows = periods.last
    y, spans, fitted = periods.totals[rows], periods.spans[rows], path.expected(name)[0, rows]
    mean = _usable(path, name, fitted)
    # Rounding may take a count that is next to nothing below zero.
    fitted = np.where((fitted < 0) & (-fitted < 1e-6 * mean), -fitted, fitted)
    error = 0 * mean if errors is None else errors[rows] / np.abs(mean)
    error = error if name in path.discretization.signed else np.minimum(error, 2.0)
    residual = family.residual(y, mean) * np.sqrt(family.weight(mean, noise.scale, spans))
    residual *= np.sign(mean)
    return SeriesFit(
        noise,
        Band(fitted, *family.band(mean, error, noise.scale, spans)),
        path.expected(name, weekday=False)[0, rows],
        np.where(np.isinf(residual), np.nan, residual),
    )


def _usable(path: Trajectory, name: str, expected: Floats) -> Floats:
    """Kept from zero, and unless the series has either sign, from below it."""
    least = 1e-9 * np.abs(expected).max() + 1e-100
    return np.where(
        (np.abs(expected) if name in path.discretization.signed else expected) < least,
        least,
        expected,
    )
