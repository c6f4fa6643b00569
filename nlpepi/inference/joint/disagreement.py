"""How far regions disagree about a shared parameter, and what that means for its estimate.

The model is that of a random-effects meta-analysis: each region deviates from the shared value by a
normal effect. Their sd is estimated by restricted maximum likelihood, and so is zero or near it
where the regions agree. The estimate stays the one value that fits all regions best, and its error
as their average includes its response to the deviations (as in Henmi and Copas, 2010).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from nlpepi.arrays import Floats
from nlpepi.formulation.linearization import inverse_root
from nlpepi.inference.joint.messages import ComponentName
from nlpepi.inference.joint.schur_complement import SchurComplement
from nlpepi.inference.latent.variance_components import (
    Effects,
    NoPrior,
    VarianceComponent,
    maximize_marginal_likelihood,
)
from nlpepi.inference.posterior.gaussian import student_quantile

# Deviations or scores with fewer degrees of freedom than this have vanished.
_LEAST_FREEDOM = 1e-3


def deviation_covariance(fit: SchurComplement, mode: Floats) -> Floats:
    """The covariance that the regions' deviations give to the ``mode`` of the common values."""
    columns = {region: block.at for region, block in fit.blocks.items()}
    quadratics = {
        region: replace(
            block.quadratic,
            values=mode[block.at],
            gradient=block.gradient(mode),
            curvature=block.curvature,
            departures=block.quadratic.deviations,
        )
        for region, block in fit.blocks.items()
    }
    # Regions deviate from each other, and not from a prior. The ridge only keeps this regular.
    flat = 1e-8 * np.diag(np.diag(fit.curvature))

    def posterior(sds: Mapping[ComponentName, float]) -> tuple[dict[ComponentName, Effects], float]:
        model = SchurComplement(quadratics, columns, flat, lambda name: sds[name.within(None)])
        return model.effects(mode - model.covariance @ model.gradient(mode)), 0.0

    first = {
        name: VarianceComponent(quadratic.priors[name.parameter].size, NoPrior())
        for quadratic in quadratics.values()
        for name in quadratic.deviations.components
    }
    components, effects = maximize_marginal_likelihood(first, posterior)
    sds = {}
    for name in (name for name in components if effects[name].freedom > _LEAST_FREEDOM):
        slices = (quadratic.deviations.components.get(name) for quadratic in quadratics.values())
        counts = [rows.stop - rows.start for rows in slices if rows]
        # With an estimated sd, their effect follows Student's t. A joint fit is Gaussian, so that
        # is represented by the normal distribution with the same 95 % limits.
        quantile = student_quantile(max(sum(counts) - max(counts), 1))
        sds[name] = components[name].sd * quantile / student_quantile()
    return fit.caused_by(lambda name: sds.get(name.within(None), 0.0), shared=True)


def cochran_test(fit: SchurComplement, mode: Floats, name: str, at: slice) -> float:
    """The p-value of the regions' squared scores for the shared parameter in these columns.

    Their sum is taken as chi-squared, with Satterthwaite's degrees of freedom.
    """
    # How all common values move with this one, in coordinates that make it standard.
    along = fit.covariance[:, at] @ inverse_root(fit.covariance[at, at])
    members = [block for block in fit.blocks.values() if name in block.quadratic.places]
    observed = mean = half_variance = 0.0
    for block in members:
        force = block.curvature @ along[block.at]
        covariance = along[block.at].T @ force - force.T @ fit.covariance[block.square] @ force
        observed += np.sum((block.gradient(mode) @ along[block.at]) ** 2)
        mean += np.trace(covariance)
        half_variance += np.sum(covariance**2)
    if len(members) < 2 or mean < _LEAST_FREEDOM:
        return 1.0
    # The scores add up to zero, which takes one region's worth of freedom away.
    scale = half_variance / mean * len(members) / (len(members) - 1)
    return float(chdtrc(mean / scale, observed / scale))
