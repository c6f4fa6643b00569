"""Noisy observations around their expected values."""

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.model.spec import NoiseFamily

# NumPy's Poisson sampler stops near 1e19. Long before that, the normal is indistinguishable.
_LARGEST_POISSON = 1e15


def draw(
    family: NoiseFamily, mean: Floats, scale: Floats | float | None, rng: np.random.Generator
) -> Floats:
    """One draw for each ``mean``, and NaN where that is not finite.

    ``scale`` is broadcast against ``mean``. It is the negative binomial's size (the variance is
    mean + mean² / size), the normal's sd, or the lognormal's sigma (``mean`` is then its median).
    The Poisson has none. Only the normal can be negative.
    """
    centre, spread = np.broadcast_arrays(
        np.asarray(mean, dtype=float), np.asarray(usual_scale(family, mean, scale), dtype=float)
    )
    known = np.isfinite(centre) & ~np.isnan(spread)
    centre, spread = np.where(known, centre, 0.0), np.where(known, spread, 1.0)
    if family != "normal":
        centre = np.maximum(centre, 0.0)
    if family == "normal":
        drawn = centre + spread * rng.standard_normal(centre.shape)
    elif family == "lognormal":
        drawn = centre * np.exp(spread * rng.standard_normal(centre.shape))
    elif family == "negbin":
        size = np.minimum(spread, 1e18)
        drawn = _poisson(centre * rng.gamma(size) / size, rng)
    else:
        drawn = _poisson(centre, rng)
    return np.where(known, drawn, np.nan)


def usual_scale(family: NoiseFamily, mean: Floats, scale: Floats | float | None) -> Floats | float:
    """``scale``, or where a model states none, one that gives errors of about a tenth."""
    if scale is not None:
        return scale
    if family == "normal":
        finite = np.abs(mean)[np.isfinite(mean)]
        return 0.1 * float(finite.mean()) if finite.size else 0.0
    return 0.1 if family == "lognormal" else 100.0


def _poisson(mean: Floats, rng: np.random.Generator) -> Floats:
    huge = mean > _LARGEST_POISSON
    drawn = np.asarray(rng.poisson(np.where(huge, 0.0, mean)), dtype=float)
    if huge.any():
        drawn = np.where(huge, np.round(rng.normal(mean, np.sqrt(mean))), drawn)
    return drawn
