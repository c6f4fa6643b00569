"""Forecasts of the curves marked ``forecast: learned``, from other regions and earlier years.

Each fit is made under a random-walk prior, alone or pooled. That prior is then exchanged for a
``SeasonalHierarchy``, which updates each fit's Gaussian and gives the curve's future drift.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.data.time.span import YEAR
from nlpepi.formulation.grid.links import link_of
from nlpepi.formulation.grid.preparation import FEWEST_VALUES
from nlpepi.inference.posterior.base import Drift
from nlpepi.inference.posterior.gaussian import GaussianPosterior
from nlpepi.model.spec import Model
from nlpepi.results.prediction import SeasonalPattern
from nlpepi.studies.forecast.learned.hierarchy import DiagonalLikelihood, SeasonalHierarchy
from nlpepi.studies.forecast.settings import HORIZON, Fitted
from nlpepi.studies.forecast.window import starts_anywhere
from nlpepi.studies.regions.separate import Region, Regions


@dataclass(frozen=True)
class EarlierYearsOptions:
    """Which earlier years are fitted, to learn the season from.

    Attributes:
        most_years: how many years back.
        most_regions: in how many regions. Those with the most cases are the most informative.
        margin_days: a curve is poorly known in the last days of a fit, so each earlier year is
            fitted this far beyond the date on which the horizon ends.
    """

    most_years: int = 4
    most_regions: int = 24
    margin_days: int = 14


def learned_curves(model: Model) -> list[str]:
    return [name for name, each in model.parameters.items() if each.forecast == "learned"]


def can_learn(regions: Sequence[Fitted]) -> list[str]:
    """The curves that can be learned in any of the regions."""
    return list(dict.fromkeys(name for each in regions for name in _learnable(each)))


def earlier_years(whole: Regions, fitted: Regions, horizon: int) -> dict[str, Region]:
    """The same time of year as the fitted rows and the horizon, in each year before those rows."""
    options = EarlierYearsOptions()
    ready = [
        each
        for each in whole.values()
        if isinstance(each, Region) and learned_curves(each.model) and starts_anywhere(each.model)
    ]
    found: dict[str, Region] = {}
    for region in sorted(ready, key=_total, reverse=True)[: options.most_regions]:
        recent, data = fitted[region.name], region.data
        assert isinstance(recent, Region)
        first, last = recent.data.times[[0, -1]]
        for year in range(1, options.most_years + 1):
            back = data.period * round(year * YEAR / data.period)
            start = first - back - data.period / 2
            end = last + horizon + options.margin_days - back + data.period / 2
            end = min(end, start + YEAR - data.period)
            rows = (data.times >= start) & (data.times <= end)
            if rows.sum() >= 2 * FEWEST_VALUES:
                then = replace(data.until(end).since(start), inputs=data.inputs, given_origin=None)
                found[f"{region.name} {year} years earlier".strip()] = replace(region, data=then)
    return found


def learn(
    regions: Sequence[Fitted], earlier: Sequence[Fitted] = ()
) -> tuple[list[Fitted], dict[str, SeasonalPattern]]:
    """The regions, updated by all that they and the ``earlier`` fits say about learned curves."""
    regions, patterns = list(regions), {}
    for name in can_learn(regions):
        members = [k for k, each in enumerate(regions) if name in _learnable(each)]
        parameter = regions[members[0]].model.parameters[name]
        sources = [regions[k] for k in members]
        sources += [each for each in earlier if name in _learnable(each)]
        size = abs(parameter.nominal) or 1.0 if parameter.scale == "linear" else 1.0
        hierarchy = SeasonalHierarchy([_likelihood(each, name) for each in sources], size)
        for index, k in enumerate(members):
            posterior = _under_hierarchy(regions[k], name, hierarchy, index)
            regions[k] = replace(regions[k], posterior=posterior)
        edges, end = hierarchy.edges, hierarchy.end
        years = int((end + HORIZON - edges[0]) // YEAR)
        patterns[name] = SeasonalPattern(
            len(members), years, end, edges, *hierarchy.course(end, edges)
        )
    return regions, patterns


def _learnable(fitted: Fitted) -> list[str]:
    """Only a Gaussian's prior can be exchanged."""
    posterior = fitted.posterior
    if not isinstance(posterior, GaussianPosterior):
        return []
    # Older folders, which name no quantities, lack a region's own likelihood of a tied curve.
    return [name for name in posterior.evidence if posterior.named or name not in posterior.common]


def _gaussian(fitted: Fitted) -> GaussianPosterior:
    assert isinstance(fitted.posterior, GaussianPosterior)
    return fitted.posterior


def _under_hierarchy(
    fitted: Fitted, name: str, hierarchy: SeasonalHierarchy, index: int
) -> GaussianPosterior:
    """One fit's posterior with the hierarchy as the curve's prior, in the past and the future."""
    posterior = _conditioned(fitted, name, *hierarchy.changes(index))
    end = fitted.data.origin + posterior.t[-1]
    times = np.r_[end, hierarchy.edges[hierarchy.edges > end]]
    drift = Drift(times - end, hierarchy.course(end, times)[0])
    # The shared change's uncertainty enters as a walk with the same variance at four weeks.
    [shared_sd] = hierarchy.course(end, np.array([end + HORIZON]))[1]
    sd = float(np.hypot(shared_sd / np.sqrt(HORIZON), hierarchy.own_sd(index)))
    freedom = posterior.random_walk[name][1]
    return replace(
        posterior,
        drift={**posterior.drift, name: drift},
        random_walk={**posterior.random_walk, name: (sd, freedom)},
        # Past changepoints are among the changes that this sd was estimated from.
        jumps={other: each for other, each in posterior.jumps.items() if other != name},
    )


def _total(region: Region) -> float:
    return max(float(np.nansum(each.values)) for each in region.data.series.values())


def _likelihood(fitted: Fitted, name: str) -> DiagonalLikelihood:
    t, slope, curvature = fitted.posterior.evidence[name]
    changes, _ = _changes(fitted, name)
    return DiagonalLikelihood.of(t + fitted.data.origin, changes, slope, curvature)


def _changes(fitted: Fitted, name: str) -> tuple[Floats, Floats]:
    """The curve's changes on its scale: at the centre, and along each direction of the spread."""
    model, posterior, step = fitted.model, _gaussian(fitted), 1e-6
    rows = np.searchsorted(posterior.t, posterior.evidence[name].t - 1e-6)
    column = len(model.compartments) + model.inputs.index(name)
    spread = posterior.spread[:, rows, column].astype(float)
    values = posterior.centre[rows, column] + step * np.vstack([np.zeros(len(rows)), spread])
    link = link_of(model.parameters[name])
    scaled = link.internal(np.exp(values) if posterior.logged[column] else values) * link.unit
    changes = np.diff(scaled, axis=1)
    return changes[0], (changes[1:] - changes[0]) / step


def _conditioned(fitted: Fitted, name: str, mean: Floats, covariance: Floats) -> GaussianPosterior:
    """The Gaussian in which the curve's changes have these moments.

    Everything else keeps its distribution conditional on those changes.
    """
    posterior, (changes, spread) = _gaussian(fitted), _changes(fitted, name)
    weights = np.linalg.pinv(spread, rcond=1e-6)
    regression = np.tensordot(weights, posterior.spread, axes=1)
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0))
    residual = posterior.spread - np.tensordot(spread, regression, axes=1)
    return replace(
        posterior,
        centre=posterior.centre + np.tensordot(mean - changes, regression, axes=1),
        spread=np.concatenate([residual, np.tensordot(root.T, regression, axes=1)]),
    )
