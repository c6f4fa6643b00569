"""A curve's weekly changes in many regions and years, as one Gaussian hierarchical model.

    change = the seasonal change + a common random walk + the region's own random walk

The season is a Brownian bridge around the calendar, and is the same every year. The three standard
deviations maximize the marginal likelihood of all the fits, each summarized by its
``CurveLikelihood``, so a component that the data do not support shrinks to nothing.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from nlpepi.arrays import Floats
from nlpepi.data.time.span import YEAR
from nlpepi.inference.latent.curve_likelihood import STEP_DAYS
from nlpepi.inference.latent.variance_components import (
    Effects,
    half_normal,
    maximize_marginal_likelihood,
)


@dataclass(frozen=True)
class HierarchyOptions:
    """The priors of the hierarchical model, and the controls of its estimation.

    Attributes:
        sd_scale: the scale of the half-normal prior on each component's daily sd.
        first_sd: where the search for each sd starts.
        multiplier_sigma: each fit's own walk has the common sd times a lognormal multiplier with
            this sigma, so that erratic reports widen only their own region's forecast.
        log_multipliers: the first, the last and the number of the multiplier's quadrature nodes.
        rounds: how often the multipliers and the sds are estimated in turn.
        weeks_ahead: how far past the data the shared change is modelled.
    """

    sd_scale: float = 0.035
    first_sd: float = 0.01
    multiplier_sigma: float = 0.5
    log_multipliers: tuple[float, float, int] = (-1.5, 3.0, 31)
    rounds: int = 3
    weeks_ahead: int = 52


class ComponentSds(NamedTuple):
    """The standard deviation that each component gives to one day's change."""

    own: float
    common: float
    season: float


@dataclass(frozen=True, eq=False)
class DiagonalLikelihood:
    """One fit's log likelihood of the changes x between its ``times``, on the calendar.

    It is scores·z - curvatures·z²/2, where z = axes' x / √days.
    """

    times: Floats
    axes: Floats
    curvatures: Floats
    scores: Floats

    @classmethod
    def of(
        cls, times: Floats, changes: Floats, slope: Floats, curvature: Floats
    ) -> DiagonalLikelihood:
        """From the log likelihood's slope and curvature at these changes."""
        root = np.sqrt(np.diff(times))
        curvatures, axes = np.linalg.eigh(curvature * np.outer(root, root))
        curvatures = np.maximum(curvatures, 0)
        scores = axes.T @ (root * slope) + curvatures * (axes.T @ (changes / root))
        return cls(times, axes, curvatures, scores)


class SeasonalHierarchy:
    """The posterior of the hierarchical model, given one likelihood for each fit.

    ``edges`` bound the weeks of the calendar, to a year past the data. ``mean`` and ``covariance``
    are those of the change that all regions share in each week. ``size`` is a change that is about
    as large as the curve itself, and scales the priors.
    """

    options = HierarchyOptions()

    def __init__(self, fits: Sequence[DiagonalLikelihood], size: float = 1.0) -> None:
        self._fits, self._size = fits, size
        self.end = max(fit.times[-1] for fit in fits)
        start = min(fit.times[0] for fit in fits)
        weeks_back = np.ceil((self.end - start) / STEP_DAYS - 1e-9)
        self.edges = self.end + STEP_DAYS * np.arange(-weeks_back, self.options.weeks_ahead + 1)
        self._designs = [self._design(fit) for fit in fits]
        days_apart = np.abs(self.edges[1:] - self.edges[1:, None])
        apart_on_calendar = np.abs((days_apart + YEAR / 2) % YEAR - YEAR / 2)
        self._season = np.maximum(STEP_DAYS - apart_on_calendar, 0) - STEP_DAYS**2 / YEAR
        self._multipliers = np.ones(len(fits))
        self._estimate()

    def _estimate(self) -> None:
        first = half_normal(self.options.first_sd * self._size, self.options.sd_scale * self._size)
        components = dict.fromkeys(ComponentSds._fields, first)
        for iteration in range(self.options.rounds):
            if iteration:
                self._multipliers = np.array([self._multiplier(k) for k in range(len(self._fits))])
            components, _ = maximize_marginal_likelihood(components, self._posterior)
            self._posterior({name: each.sd for name, each in components.items()})

    def own_sd(self, index: int) -> float:
        """The daily sd of one fit's own walk."""
        return float(self.sds.own * self._multipliers[index])

    def changes(self, index: int) -> tuple[Floats, Floats]:
        """The mean and the covariance of one fit's changes, given all the fits."""
        fit, (weeks, design) = self._fits[index], self._designs[index]
        variance = self.own_sd(index) ** 2
        shrinkage = 1 / (1 + variance * fit.curvatures)
        mean = shrinkage * (design @ self.mean[weeks] + variance * fit.scores)
        gain = shrinkage[:, None] * design
        covariance = np.diag(variance * shrinkage) + gain @ self.covariance[weeks, weeks] @ gain.T
        to_changes = np.sqrt(np.diff(fit.times))[:, None] * fit.axes
        return to_changes @ mean, to_changes @ covariance @ to_changes.T

    def course(self, start: float, times: Floats) -> tuple[Floats, Floats]:
        """The shared change from ``start`` to each of these times, and its sd."""
        weights = np.cumsum(self._overlap(np.r_[start, times]), axis=0)
        variances = np.einsum("ij,ij->i", weights @ self.covariance, weights)
        return weights @ self.mean, np.sqrt(np.maximum(variances, 0))

    def _overlap(self, times: Floats) -> Floats:
        """(interval, week): the share of the week that lies in the interval."""
        return np.diff(np.clip((times[:, None] - self.edges[:-1]) / STEP_DAYS, 0, 1), axis=0)

    def _design(self, fit: DiagonalLikelihood) -> tuple[slice, Floats]:
        """The weeks that a fit covers, and the matrix from their changes to its z."""
        overlap = self._overlap(fit.times) / np.sqrt(np.diff(fit.times))[:, None]
        covered = np.flatnonzero(overlap.any(axis=0))
        weeks = slice(covered[0], covered[-1] + 1)
        return weeks, fit.axes.T @ overlap[:, weeks]

    def _residual(self, index: int) -> tuple[Floats, Floats]:
        """The mean and the variance of one fit's scores, less what the shared changes explain."""
        fit, (weeks, design) = self._fits[index], self._designs[index]
        variance = np.einsum("ij,ij->i", design @ self.covariance[weeks, weeks], design)
        mean = fit.scores - fit.curvatures * (design @ self.mean[weeks])
        return mean, fit.curvatures**2 * variance

    def _multiplier(self, index: int) -> float:
        """The posterior root mean square of the multiplier of one fit's own walk."""
        nodes = np.linspace(*self.options.log_multipliers)
        variances = (self.sds.own * np.exp(nodes[:, None])) ** 2
        shrinkage = 1 / (1 + variances * self._fits[index].curvatures)
        residual, uncertainty = self._residual(index)
        squares = residual**2 + uncertainty
        log_likelihoods = (variances * shrinkage * squares + np.log(shrinkage)).sum(axis=1) / 2
        log_priors = -((nodes / self.options.multiplier_sigma) ** 2) / 2
        weights = special.softmax(log_likelihoods + log_priors)
        return float(np.sqrt(weights @ np.exp(2 * nodes)))

    def _posterior(self, sds: Mapping[str, float]) -> tuple[dict[str, Effects], float]:
        """Take these sds, and find the shared changes with each fit's own walk integrated out."""
        self.sds, identity = ComponentSds(**sds), np.eye(len(self._season))
        precision, score, shrinkages = 0 * identity, np.zeros(len(identity)), []
        for index, (fit, (weeks, design)) in enumerate(zip(self._fits, self._designs, strict=True)):
            shrinkages.append(shrinkage := 1 / (1 + self.own_sd(index) ** 2 * fit.curvatures))
            precision[weeks, weeks] += design.T * (shrinkage * fit.curvatures) @ design
            score[weeks] += shrinkage * fit.scores @ design
        priors = {
            "common": self.sds.common**2 * STEP_DAYS * identity,
            "season": self.sds.season**2 * self._season,
        }
        prior = priors["common"] + priors["season"]
        self.covariance = np.linalg.solve(identity + prior @ precision, prior)
        self.mean = self.covariance @ score

        # For effects with the prior covariance K, the two sums are a'Ka and the trace of WK.
        a, w = score - precision @ self.mean, precision - precision @ self.covariance @ precision
        effects = {name: Effects(a @ k @ a, np.vdot(w, k)) for name, k in priors.items()}
        own = np.zeros(2)
        for index, (fit, shrinkage) in enumerate(zip(self._fits, shrinkages, strict=True)):
            residual, uncertainty = self._residual(index)
            a, w = shrinkage * residual, shrinkage * fit.curvatures - shrinkage**2 * uncertainty
            own += self.own_sd(index) ** 2 * np.array([a @ a, w.sum()])
        return effects | {"own": Effects(*own)}, 0.0
