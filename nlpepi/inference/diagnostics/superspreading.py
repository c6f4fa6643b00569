"""What superspreading would add to the uncertainty of Re, where the model states none.

With negative-binomial offspring of dispersion k, n infections have the further relative variance
1 / (k n). The estimate of Re at one time is an average over the transmission of nearby days. Its
weights are those of a Gaussian smoother: the posterior covariance with each day's Re, times that
day's information, which is in proportion to its infections.
"""

from __future__ import annotations

import math

import numpy as np

from nlpepi.arrays import Floats

USUAL_DISPERSION = 0.2


def added_variance(
    re: Floats, infections: Floats, place: int, k: float = USUAL_DISPERSION
) -> float:
    """That of log Re at the time index ``place``, from draws of Re and each period's infections."""
    known = np.isfinite(re).all(axis=0) & np.isfinite(infections)
    if not known[place]:
        return math.nan
    logs = np.maximum(re, 1e-12)
    np.log(logs, out=logs)
    logs -= logs.mean(axis=0)
    covariance = np.maximum(logs[:, place] @ logs, 0)[known]
    # Far from that time, the covariance of the draws is mostly their own sampling error.
    lengths = np.sqrt(np.einsum("dt,dt->t", logs, logs))
    covariance *= covariance > 3 * lengths[known] * lengths[place] / math.sqrt(len(re))
    information = covariance @ infections[known]
    return float(covariance**2 @ infections[known] / (k * information**2)) if information else 0.0
