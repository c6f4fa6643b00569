"""What a bootstrap around the fit needs, to allow for the two biases of this estimator."""

from __future__ import annotations

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.formulation.linearization import Linearization, symmetric_root


def redrawn_references(
    fitted: Floats, reference: Floats, gram: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """(unknown, replicate): Tikhonov's reference θ̄, for a replicate whose truth is the fit.

    It lies in a random direction, about as far away in the norm of L as θ̄ does. ``gram`` is LᵀL.
    """
    distance = fitted - reference
    variance = distance @ gram @ distance / len(gram)
    root = symmetric_root(variance * np.linalg.pinv(gram, hermitian=True))
    return fitted[:, None] + root @ rng.standard_normal((len(gram), count))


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
