"""Importance weights, smoothed in their upper tail (Vehtari and others, 2024)."""

from __future__ import annotations

import numpy as np

from nlpepi.arrays import Floats

_FEWEST_IN_TAIL = 5


def pareto_smoothed(log_weights: Floats) -> tuple[Floats, float]:
    """Weights that sum to 1, and the shape k of the generalized Pareto fit to the largest.

    Those are replaced by the fit's quantiles. The shape is infinite if there are too few draws.
    """
    from scipy.stats import genpareto

    weights = np.exp(log_weights - log_weights.max())
    count = int(np.ceil(min(0.2 * len(weights), 3 * np.sqrt(len(weights)))))
    if count < _FEWEST_IN_TAIL:
        return weights / weights.sum(), np.inf
    order = np.argsort(weights)
    tail, threshold = order[-count:], weights[order[-count - 1]]
    excess = weights[tail] - threshold
    if (unit := np.median(excess)) < 1e-12:
        return weights / weights.sum(), 0.0 if threshold > 0.5 else np.inf
    shape, _, scale = genpareto.fit(excess / unit, 0.3, floc=0, scale=1.0)
    # The paper's weak prior: ten further draws that say 0.5.
    shape = (count * shape + 10 * 0.5) / (count + 10)
    quantiles = genpareto.ppf((np.arange(count) + 0.5) / count, shape, scale=scale * unit)
    weights[tail] = np.minimum(threshold + quantiles, 1.0)
    return weights / weights.sum(), float(shape)


def tempered(weights: Floats, effective: float) -> Floats:
    """The highest power of the weights that leaves this many effective draws, or else equal ones.

    Where a few draws would dominate, this accepts some of the proposal's bias for far less variance
    (Korba and Portier, 2022).
    """
    for power in np.linspace(1, 0, 51):
        if effective_size(flatter := weights**power) >= effective:
            break
    return flatter / flatter.sum()


def effective_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))
