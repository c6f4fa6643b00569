"""The joint uncertainty of a fitted path, in the form that forecasts and scenarios draw from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from nlpepi.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A Gaussian over the compartments and then the model's inputs, at the model times ``t``.

    ``centre`` is (time, quantity), and ``spread`` (direction, time, quantity) is a square root of
    the covariance. Both are in logarithms for the quantities marked in ``logged``.

    ``noise`` holds each series' family and its scale for one period, and ``weekday`` its seven
    factors, indexed by the row's time modulo 7. ``wander`` holds, for each varying parameter, the
    standard deviation of its change in one day on the scale of its basis, and the degrees of
    freedom with which that is known.
    """

    t: Floats
    centre: Floats
    spread: Floats
    logged: Flags
    noise: Mapping[str, tuple[str, float]] = field(default_factory=dict)
    weekday: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    wander: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def draw(self, count: int, rng: np.random.Generator, since: int = 0) -> Floats:
        """Paths (draw, time, quantity) in natural units, from the time index ``since`` on."""
        weights = rng.standard_normal((count, len(self.spread)))
        paths = self.centre[since:] + np.tensordot(weights, self.spread[:, since:], axes=1)
        paths[..., self.logged] = np.exp(paths[..., self.logged])
        return paths
