"""The reports of an outbreak whose flows are random, with the errors of those integrated out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from nlpepi.arrays import Floats, Integers
from nlpepi.formulation.linearization import inverse_root

# Even where every case is reported, the approximation leaves this share of a count's variance.
_LEAST_NOISE = 0.1


@dataclass(frozen=True, eq=False)
class ErrorEffects:
    """(report, error): the ``whole`` effect of standard normal errors, and its ``direct`` part.

    The covariances that they give the reports serve under every observation noise.
    """

    whole: Floats
    direct: Floats

    @cached_property
    def covariance(self) -> Floats:
        return self.whole @ self.whole.T

    @cached_property
    def direct_covariance(self) -> Floats:
        direct = self.direct.T[self._counted]
        return direct.T @ direct

    @cached_property
    def indirect_covariance(self) -> Floats:
        """That of the effect through the states (rows) with the whole effect."""
        return self.covariance - self.direct.T[self._counted].T @ self.whole.T[self._counted]

    @cached_property
    def _counted(self) -> Integers:
        return np.flatnonzero(self.direct.any(axis=0))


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
    effects: ErrorEffects
    variances: Floats
    poisson_variances: Floats
    precision: Floats
    prior_pull: Floats

    @property
    def direct(self) -> Floats:
        return self.effects.direct

    @cached_property
    def noise_root(self) -> Floats:
        return np.linalg.cholesky(self._noise)

    @cached_property
    def root(self) -> Floats:
        """Of the covariance of the move."""
        return inverse_root(self._whitened_slopes.T @ self._whitened_slopes + self.precision)

    @cached_property
    def move(self) -> Floats:
        """From the fit to the posterior mode."""
        score = self.whitened(self.residual) @ self._whitened_slopes
        return self.root @ ((score + self.prior_pull) @ self.root)

    @cached_property
    def unexplained(self) -> Floats:
        """The residual that the move leaves to process noise and observation noise."""
        return self.residual - self.slopes @ self.move

    def errors(self, residual: Floats) -> Floats:
        """Their mean, given a residual that is all noise, of either kind."""
        return self.gain(self.whitened(residual))

    def gain(self, whitened: Floats) -> Floats:
        """The mean of the errors for each whitened residual."""
        weights = linalg.solve_triangular(self._factor, whitened, "T", lower=True)
        return self.effects.whole.T @ weights

    def fitted(self) -> tuple[Floats, Floats]:
        """The change in the reports that the actual states lead one to expect, and its leverage."""
        indirect, lower = self.effects.indirect_covariance, lapack.dpotri(self._factor, lower=1)[0]
        inverse = lower + np.tril(lower, -1).T
        change = self.slopes @ self.move + indirect @ (inverse @ self.unexplained)
        return change, np.clip(np.einsum("ij,ij->i", indirect, inverse), 0, 0.9)

    def whitened(self, values: Floats) -> Floats:
        """For a residual: each report's surprise after those before it, in standard deviations."""
        return linalg.solve_triangular(self._factor, values, lower=True, check_finite=False)

    @cached_property
    def _factor(self) -> Floats:
        # The transpose of a symmetric matrix is itself, in the layout that LAPACK takes.
        total = (self.effects.covariance + self._noise).T
        return linalg.cholesky(total, lower=True, overwrite_a=True, check_finite=False)

    @cached_property
    def _whitened_slopes(self) -> Floats:
        return self.whitened(self.slopes)

    @cached_property
    def _noise(self) -> Floats:
        """The covariance of the reports' own noise, less the direct part."""
        scale = 1 / np.sqrt(np.maximum(self.variances, self.poisson_variances))
        shares = _capped(self.effects.direct_covariance * np.outer(scale, scale), 1 - _LEAST_NOISE)
        sds = np.sqrt(self.variances)
        return np.diag(self.variances) - shares * np.outer(sds, sds)


def _capped(covariance: Floats, most: float) -> Floats:
    """With no eigenvalue above ``most``. Those of a long series are found only if they must be."""
    if np.abs(covariance).sum(axis=1).max() <= most:
        return covariance
    coupled = np.flatnonzero(np.count_nonzero(covariance, axis=1) > 1)
    block, capped = np.ix_(coupled, coupled), np.minimum(covariance, most)
    values, vectors = np.linalg.eigh(covariance[block])
    capped[block] = vectors * np.minimum(values, most) @ vectors.T
    return capped
