"""What a joint fit found of the common values, and how that enters each region's estimate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.linearization import symmetric_root
from nlpepi.inference.estimate import Band, Estimate, Pooling, Spread
from nlpepi.inference.joint.common_values import CommonValues
from nlpepi.inference.joint.disagreement import cochran_test
from nlpepi.inference.joint.messages import ComponentName, Discontinuity
from nlpepi.inference.posterior.base import Common
from nlpepi.inference.posterior.gaussian import student_quantile

# An interval that reaches further than this on a log or a logit scale is kept from overflowing.
_WIDEST = 300.0


@dataclass(frozen=True, eq=False)
class Share:
    """One common parameter as one region sees it: on its own unknowns, and without a band yet.

    ``root`` is a square root of the covariance of ``values``. That, the sd of the common walk and
    the sd of the region's own walk are each known with some degrees of freedom.
    """

    values: Floats
    root: Floats
    pooling: Pooling
    freedom: float
    walk_freedom: float
    own_freedom: float


def shares(common: CommonValues) -> dict[str, dict[str, Share]]:
    """By region and parameter."""
    complement, effects = common.complement, common.effects
    covariance = common.covariance + common.from_deviations
    from_departures = complement.caused_by(common.sd)
    found: dict[str, dict[str, Share]] = {region: {} for region in complement.blocks}
    for name, place in common.places.items():
        members = {r: b for r, b in complement.blocks.items() if name in b.quadratic.places}
        level, shape, steps = (ComponentName(name, of) for of in ("level", "shape", "walk"))
        walk, walk_freedom = None, 0.0
        if curve := common.walks.get(name):
            walk, walk_freedom = map(float, curve.plain or (curve.steps.sd, effects[steps].freedom))
        agreement = 1.0 if level in effects else cochran_test(complement, common.mode, name, place)
        freedom = np.inf
        if level in effects and place.stop - place.start == 1:
            # Satterthwaite's, for a variance of which a part rests on the estimated sd. That sd
            # has a degree of freedom from each region but one, and one from its prior.
            estimated = (from_departures[place, place] / covariance[place, place]).item()
            freedom = len(members) / max(estimated**2, 1e-12)
        for region, block in members.items():
            spreads, own_freedom = {}, 1.0
            for part in (part for part in (level, shape) if part.within(region) in effects):
                sds = common.components[part].sd, common.sd(part.within(region))
                total, own = (float(effects[part.within(r)].freedom) for r in (None, region))
                spreads[part.of] = Spread(*sds, total / len(members))
                own_freedom = min(total + 1, own + common.options.freedom)
            band, conflict = Band.bare(np.empty(0)), common.conflict(name)
            pooling = Pooling(len(members), band, spreads, walk, agreement, conflict)
            at = block.at[block.quadratic.places[name]]
            root = symmetric_root(covariance[np.ix_(at, at)])
            share = Share(common.values[at], root, pooling, freedom, walk_freedom + 1, own_freedom)
            found[region][name] = share
    return found


def with_common(
    estimate: Estimate,
    seen: Mapping[str, Share],
    sharp: Mapping[str, Discontinuity],
    quantile: float,
) -> Estimate:
    """A shared parameter gets the one interval that all regions give it."""
    assert estimate.path
    assert estimate.posterior
    assert estimate.hyperparameters
    discretization, posterior = estimate.path.discretization, estimate.posterior
    constants, curves, sds = dict(estimate.constants), dict(estimate.curves), {}
    pooling, common, walks = {}, {}, dict(posterior.random_walk)
    for name, share in seen.items():
        basis, unit = discretization.bases.get(name), discretization.links[name].unit
        matrix = basis.matrix(posterior.t).toarray() if basis else np.ones((2, 1))
        centre, spread = matrix @ share.values, (matrix @ share.root).T
        if name in sharp:
            mean, root = sharp[name].at(posterior.t)
            centre, spread = centre + mean, np.vstack([spread, root.T])
        reach = max(quantile, student_quantile(share.freedom)) * np.linalg.norm(spread, axis=0)
        band = _band(discretization, name, centre[1:], reach[1:])
        bands = curves if basis else constants
        # Where the region's own value has lost its interval, the common one has none either.
        band = Band(band.estimate, *np.where(np.isnan(bands[name][1:]), np.nan, band[1:]))
        pooling[name] = replace(share.pooling, common=band)
        if discretization.tied[name] == "shared":
            bands[name] = band
        walk = own_walk = (0.0, 1.0)
        if share.pooling.walk is not None:
            shape = share.pooling.spreads.get("shape")
            walk = share.pooling.walk * unit, share.walk_freedom
            own_walk = (shape.own * unit if shape else 0.0), share.own_freedom
            # Satterthwaite's degrees of freedom, for a sum of two variances.
            variances, freedom = np.square([walk[0], own_walk[0]]), [walk[1], own_walk[1]]
            total = float(variances.sum())
            walks[name] = total**0.5, total**2 / float(np.sum(variances**2 / freedom))
            sds[name] = total**0.5 / unit
        if basis:
            common[name] = Common(centre * unit, spread * unit, walk, own_walk)
    chosen = estimate.hyperparameters
    return replace(
        estimate,
        constants=constants,
        curves=curves,
        pooling=pooling,
        hyperparameters=replace(chosen, sds={**chosen.sds, **sds}),
        posterior=replace(posterior, random_walk=walks, common=common),
    )


def _band(discretization: Discretization, name: str, centre: Floats, reach: Floats) -> Band:
    link = discretization.links[name]
    reach = reach if link.scale == "linear" else np.minimum(reach, _WIDEST)
    limits = (np.clip(link.natural(centre + s * reach), link.lower, link.upper) for s in (-1, 1))
    return Band(link.natural(centre), *limits)
