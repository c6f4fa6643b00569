"""What a bootstrap around the fit needs, to allow for the two biases of this estimator."""

from __future__ import annotations

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.estimators.irpgn.discrepancy import SequenceStep
from nlpepi.formulation.linearization import Linearization, symmetric_root


def reference_root(point: Linearization, last: SequenceStep, gram: Floats) -> Floats:
    """A square root of the covariance of Tikhonov's penalty, read as a Gaussian prior.

    The objective is in units of the noise's variance. ``gram`` is LᵀL.
    """
    reports = sum(cells.used.sum() for cells in point.discretization.periods.values())
    noise_variance = sum(norm**2 for norm in last.noise.values()) / reports
    return symmetric_root(np.linalg.pinv(last.tau * gram / noise_variance, hermitian=True))


def bias_corrected(point: Linearization, x: Floats) -> Floats:
    """Replicates (variable, column), centred on the estimate less their own bias.

    Noise biases the projected rate upwards. It moves the replicates from the estimate as it moved
    the estimate from the truth, so their mean is moved to the estimate's other side. That is a
    reflection, which leaves the covariance of the replicates as it is.
    """
    if not (solved := np.isfinite(x).all(axis=0)).any():
        return x
    bias, bounds = x[:, solved].mean(axis=1) - point.solution.x, point.solution.bounds
    return np.clip(x - 2 * bias[:, None], bounds.lower[:, None], bounds.upper[:, None])
