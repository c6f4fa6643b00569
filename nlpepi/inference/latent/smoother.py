"""The reports of an outbreak whose flows are random, with the errors of those integrated out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from nlpepi.arrays import Floats
from nlpepi.formulation.linearization import inverse_root, symmetric_root

# Even where every case is reported, the approximation leaves this share of a count's variance.
_LEAST_NOISE = 0.1


@dataclass(frozen=True, eq=False)
class Smoother:
    """Generalized least squares: residual = slopes · move + whole · errors + noise.

    All is in the standard deviations that the fit gave the reports. The ``variances`` of their own
    noise take in the ``direct`` part of the errors' effect, since a count of random events is
    Poisson in the first place. Reports that vary less than their ``poisson_variances`` owe the
    same share of their variance to it as Poisson counts would. ``precision`` is the prior's, of the
    move, and ``prior_pull`` the slope of its log density at the fit.
    """

    residual: Floats
    slopes: Floats
    whole: Floats
    direct: Floats
    variances: Floats
    poisson_variances: Floats
    precision: Floats
    prior_pull: Floats

    @cached_property
    def noise_root(self) -> Floats:
        scaled = self.direct / np.sqrt(np.maximum(self.variances, self.poisson_variances))[:, None]
        rest = symmetric_root(np.eye(len(scaled)) - scaled @ scaled.T, _LEAST_NOISE)
        return np.sqrt(self.variances)[:, None] * rest

    @cached_property
    def root(self) -> Floats:
        """Of the covariance of the move."""
        slopes = self.whitened(self.slopes)
        return inverse_root(slopes.T @ slopes + self.precision)

    @cached_property
    def move(self) -> Floats:
        """From the fit to the posterior mode."""
        score = self.whitened(self.residual) @ self.whitened(self.slopes)
        return self.root @ ((score + self.prior_pull) @ self.root)

    @cached_property
    def unexplained(self) -> Floats:
        """The residual that the move leaves to process noise and observation noise."""
        return self.residual - self.slopes @ self.move

    def errors(self, residual: Floats) -> Floats:
        """Their mean, given a residual that is all noise, of either kind."""
        return self.gain @ self.whitened(residual)

    def fitted(self) -> tuple[Floats, Floats]:
        """The change in the reports that the actual states lead one to expect, and its leverage."""
        indirect = self.whole - self.direct
        leverage = (indirect @ self.gain * self.whitened(np.eye(len(indirect))).T).sum(axis=1)
        change = self.slopes @ self.move + indirect @ self.errors(self.unexplained)
        return change, np.clip(leverage, 0, 0.9)

    def whitened(self, values: Floats) -> Floats:
        """For a residual: each report's surprise after those before it, in standard deviations."""
        return linalg.solve_triangular(self._factor, values, lower=True)

    @cached_property
    def _factor(self) -> Floats:
        return np.linalg.cholesky(self.whole @ self.whole.T + self.noise_root @ self.noise_root.T)

    @cached_property
    def gain(self) -> Floats:
        """The mean of the errors for each whitened residual."""
        return self.whitened(self.whole).T
