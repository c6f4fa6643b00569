"""What a region of a joint fit says about the common values, and what it is told in return."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.formulation.grid.links import Link
from nlpepi.inference.estimate import Changepoint
from nlpepi.inference.latent.variance_components import VarianceComponent
from nlpepi.model.priors import Prior


class ComponentName(NamedTuple):
    """A parameter's variance component: ``of`` the regions' "level" or "shape", or of the common
    curve's "walk". With a ``region``, it stands for the part of that region."""

    parameter: str
    of: str
    region: str | None = None

    def within(self, region: str | None) -> ComponentName:
        return ComponentName(self.parameter, self.of, region)


class Departures(NamedTuple):
    """``rows`` takes a region's tied unknowns to their departures, and ``moves`` takes those back.
    Each of the variance ``components`` has a slice of them."""

    rows: Floats
    moves: Floats
    components: Mapping[ComponentName, slice]

    def sds(self, region: str, sd: Callable[[ComponentName], float]) -> Floats:
        """That of each row, from that of each component within this region."""
        found = np.empty(len(self.rows))
        for name, rows in self.components.items():
            found[rows] = sd(name.within(region))
        return found


class Discontinuity(NamedTuple):
    """What a basis cannot follow of the ``changepoints``: its ``mean`` at the ``times``, and a
    square root (time, direction) of its covariance."""

    times: Floats
    mean: Floats
    root: Floats
    changepoints: tuple[Changepoint, ...]

    def since(self, origin: float) -> Discontinuity:
        """On the axis of a region that starts then."""
        changepoints = tuple(
            replace(j, time=j.time - origin, first=j.first - origin, last=j.last - origin)
            for j in self.changepoints
        )
        return self._replace(times=self.times - origin, changepoints=changepoints)

    def at(self, t: Floats) -> tuple[Floats, Floats]:
        columns = np.transpose([np.interp(t, self.times, c) for c in (self.mean, *self.root.T)])
        return columns[:, 0], columns[:, 1:]


@dataclass(frozen=True)
class RegionPrior:
    """What a region alone would assume of a parameter, and a joint fit assumes once.

    ``guess`` and ``vague`` are the centre and the weight of its slight pull. A curve may be a
    random ``walk``, whose changepoints are ``datable`` between two times. ``day`` is as in
    ``ChangepointSearch``.
    """

    link: Link
    size: float
    prior: Prior | None
    guess: float
    vague: float
    walk: VarianceComponent | None
    datable: tuple[float, float] | None
    day: float

    def loss(self, level: float) -> float:
        loss = self.vague * (level - self.guess) ** 2 / 2
        if self.prior is None:
            return loss
        return loss + self.prior.loss(float(self.link.natural(level)))

    def derivatives(self, level: float) -> tuple[float, float]:
        """The slope of ``loss``, and its curvature where that is no less than the slight pull's."""
        nudge = 1e-4 * self.size
        less, here, more = (self.loss(level + k * nudge) for k in (-1, 0, 1))
        if not np.isfinite(less + more):
            return 0.0, self.vague
        return (more - less) / (2 * nudge), max((more - 2 * here + less) / nudge**2, self.vague)


@dataclass(frozen=True, eq=False)
class RegionQuadratic:
    """One region's objective near its tied unknowns ``values``, with all its others eliminated.

    It leaves out the pooling terms and the ``priors``. ``loose`` has the curvature for each daily
    change that a check allows the curves. The ``departures`` are those of the pooled parameters.
    The shared ones have ``deviations`` instead, which every fit holds at zero.
    """

    values: Floats
    gradient: Floats
    curvature: Floats
    loose: Mapping[float, Floats]
    places: Mapping[str, slice]
    departures: Departures
    deviations: Departures
    priors: Mapping[str, RegionPrior]


@dataclass(frozen=True, eq=False)
class Cavity:
    """The cavity distribution: the common values given every other region.

    ``centre`` holds the common values, and ``before`` those of the last round. ``sds`` are those of
    the region's departures. The log density has this ``slope`` at the centre, and the curvature
    ``precision``, or ``loose`` as in ``RegionQuadratic``. ``from_deviations`` is as in
    ``CommonValues``, and ``sharp`` is from the changepoints of the common curves.
    """

    centre: Floats
    before: Floats
    sds: Floats
    slope: Floats
    precision: Floats
    loose: Mapping[float, Floats]
    from_deviations: Floats
    sharp: Mapping[str, Discontinuity]
