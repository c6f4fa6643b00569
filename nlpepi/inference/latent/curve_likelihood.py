"""What one region's data say about a curve's changes, with its random-walk prior taken out."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.linearization import Linearization, inverse_root, symmetric_inverse
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.inference.posterior.base import CurveLikelihood

STEP_DAYS = 7.0
# A curve's first changes trade off against the initial values, so they show only the priors on
# those. Every region has the same ones, and together they would pass for evidence.
_SETTLING_DAYS, _FEWEST_CHANGES = 14.0, 3


def evidence_of(
    point: Linearization, sds: Mapping[str, float], curvature: Floats, centre: Trajectory
) -> dict[str, CurveLikelihood]:
    """For each curve whose forecast is learned, at the posterior's ``centre``.

    ``curvature`` is the log posterior's, in δ.
    """
    discretization, found = point.discretization, {}
    for name in discretization.penalized:
        # A shared curve is not the region's own to learn from.
        shared = discretization.tied.get(name) == "shared"
        if shared or discretization.model.parameters[name].forecast != "learned":
            continue
        basis, penalty = discretization.bases[name], point.problem.priors.penalties[name]
        t = np.r_[0.0, discretization.times]
        # Changes over less than the distance between knots would not be free of each other.
        days = max(STEP_DAYS, t[-1] / max(basis.size - 3, 1))
        rows = np.unique(np.searchsorted(t, np.arange(t[-1], _SETTLING_DAYS - 1e-6, -days) - 1e-6))
        if len(rows) <= _FEWEST_CHANGES:
            continue
        changes = np.diff(basis.matrix(t[rows]).toarray(), axis=0) * discretization.links[name].unit
        before = changes @ np.linalg.pinv(penalty.matrix.toarray()) * sds[name]
        after = changes @ point.slopes(penalty.variables) @ inverse_root(curvature)
        prior, posterior = (symmetric_inverse(root @ root.T) for root in (before, after))
        fitted = changes @ point.solution.x[point.problem.program.columns(penalty.variables)]
        # At the optimum the data pull as hard one way as the prior does the other.
        found[name] = CurveLikelihood(t[rows], prior @ fitted, posterior - prior)
    if not found:
        return found
    return recentred(found, discretization, point.trajectory.joint()[0], centre.joint()[0])


def recentred(
    likelihoods: Mapping[str, CurveLikelihood],
    discretization: Discretization,
    old: Floats,
    new: Floats,
) -> dict[str, CurveLikelihood]:
    """With their slopes at another path. Both paths are as in ``Trajectory.joint``."""
    found, model = {}, discretization.stated
    for name, (t, slope, curvature) in likelihoods.items():
        rows = np.searchsorted(np.r_[0.0, discretization.times], t)
        column = len(discretization.model.compartments) + model.inputs.index(name)
        link = discretization.links[name]
        moved = (link.internal(new[rows, column]) - link.internal(old[rows, column])) * link.unit
        found[name] = CurveLikelihood(t, slope - curvature @ np.diff(moved), curvature)
    return found
