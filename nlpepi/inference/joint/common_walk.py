"""The curve that regions have in common, as a random walk with changepoints.

Its changepoints are found by the same search as a single region's, on the common values' Gaussian.
The part of them that the basis can follow is forgiven by the penalty. The sharp remainder is added
to the curve of every region.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.formulation.blocks.pooling import Span
from nlpepi.formulation.linearization import symmetric_root
from nlpepi.inference.estimate import Changepoint
from nlpepi.inference.joint.messages import Discontinuity, RegionPrior, RegionQuadratic
from nlpepi.inference.latent.changepoint_prior import PRIOR, candidates, ramps
from nlpepi.inference.latent.changepoint_search import OPTIONS, ChangepointSearch
from nlpepi.inference.latent.hyperposterior import Hyperposterior
from nlpepi.inference.latent.marginal_likelihood import (
    MarginalLikelihood,
    Shapes,
    Smoothness,
    WorkingModel,
    innovations,
)
from nlpepi.inference.latent.mixture import MixtureOptions
from nlpepi.inference.latent.variance_components import Effects


class CommonWalk:
    """Its steps have the covariance sd² I + J J', where J has a column for each changepoint.

    Attributes:
        steps: the variance component of that sd.
        plain: the plain walk's sd and degrees of freedom, if the smoother one has replaced it.
        posterior: that of the smoothness and the changepoints, once those have been sought.
    """

    def __init__(self, name: str, span: Span, prior: RegionPrior) -> None:
        assert span.basis
        assert span.basis.roughness is not None
        assert prior.walk
        self._name, self._span, self._basis, self._prior = name, span, span.basis, prior
        self._roughness, self.steps = span.basis.roughness.toarray(), prior.walk
        self.reset()

    def reset(self) -> None:
        """Back to the plain walk."""
        self._differences, self._ramps = self._roughness, np.empty((len(self._roughness), 0))
        self.plain: tuple[float, float] | None = None
        self.posterior: Hyperposterior | None = None
        self.sharp: Discontinuity | None = None

    def penalty(self, least: float = 0.0) -> Floats:
        """The precision of the coefficients, with an sd of at ``least`` this many sizes."""
        precision = self._precision(max(self.steps.sd, least * self._prior.size))
        return self._differences.T @ precision @ self._differences

    def effects(self, values: Floats, covariance: Floats) -> Effects:
        """Those of the walk's own part of the steps."""
        sd, precision = self.steps.sd, self._precision(self.steps.sd)
        own = sd * precision @ self._differences
        freedom = sd**2 * np.trace(precision) - np.vdot(own @ covariance, own)
        return Effects(float(np.sum((own @ values) ** 2)), max(float(freedom), 0.0))

    def search(
        self, values: Floats, covariance: Floats, quadratics: Mapping[str, RegionQuadratic]
    ) -> bool:
        """From the plain walk's Gaussian. Says whether the curve's prior has changed."""
        span, day, differences = self._span, self._prior.day, self._differences
        windows = [
            np.add(prior.datable, span.origins[region])
            for region, quadratic in quadratics.items()
            if (prior := quadratic.priors.get(self._name)) and prior.datable
        ]
        if not windows:
            return False

        def shapes(changes: Floats) -> Shapes:
            return Shapes(differences @ changes, np.zeros((1, changes.shape[1])))

        self._mode, self._root = values, symmetric_root(covariance)
        none = shapes(np.zeros((len(values), 1)))
        model = WorkingModel(
            shapes(self._root), differences @ values, np.zeros(1), none, self.steps
        )
        correlation = np.exp(-span.edges[-1] / len(differences) / PRIOR.memory / day)
        walk = Smoothness(model)
        smooth = Smoothness(model, correlation) if self.steps.prior else None
        every = candidates(span.edges, day)
        middles = every[:2].mean(axis=0)
        starts, ends, odds = every[:, (np.min(windows) <= middles) & (middles <= np.max(windows))]
        # Each ramp is judged between the edges too, so that a fine basis is not left free there.
        times = np.union1d(span.edges, (span.edges[1:] + span.edges[:-1]) / 2)
        curves, matrix = ramps(times, starts, ends), self._basis.matrix(times).toarray()
        ridge = 1e-6 * differences.T @ differences
        followed = np.linalg.solve(matrix.T @ matrix + ridge, matrix.T @ curves)

        likelihood = MarginalLikelihood(walk, shapes(followed), PRIOR.size * self._prior.size)
        search = ChangepointSearch(likelihood, starts, ends, np.log(odds), day)
        self.posterior = Hyperposterior(walk, smooth, search)
        found, smooth_odds = search.best(OPTIONS.found), self.posterior.smooth_odds
        if found and search.joint_odds(found) - np.logaddexp(0, smooth_odds) >= OPTIONS.found:
            self._place(search, found, times, followed, curves - matrix @ followed)
        elif smooth_odds > OPTIONS.found:
            self.plain = self.steps.sd, self.effects(values, covariance).freedom
            self._differences = innovations(differences, correlation)
        return bool(self.sharp or self.plain)

    def moments_about(self, estimate: Floats) -> Floats:
        """The coefficients' second moments in the mixture over smoothness and changepoints."""
        assert self.posterior
        rng, half = np.random.default_rng(0), max(MixtureOptions.draws // 2, 2 * len(estimate))
        # These have exactly the first two moments of a standard normal.
        standard = np.sqrt(half) * np.linalg.qr(rng.standard_normal((half, len(estimate))))[0].T
        draws = self.posterior.draw(2 * half, rng)
        moves = self.posterior.moves(draws, np.hstack([standard, -standard]))
        errors = (self._mode - estimate)[:, None] + self._root @ moves
        return errors @ errors.T / (2 * half)

    def _place(
        self,
        search: ChangepointSearch,
        found: list[int],
        times: Floats,
        followed: Floats,
        remainders: Floats,
    ) -> None:
        """Each candidate has coefficients that follow it, and a remainder at the times."""
        averaged = search.averaged(found)
        mean = averaged.sizes.mean(axis=1)
        nearest = np.abs(search.middles[:, None] - search.middles[found]).argmin(axis=1)
        each = mean[:, None] * (nearest[:, None] == np.arange(len(found)))
        self._ramps = self._differences @ followed @ each
        variance = averaged.shares @ search.likelihood.walk.sds**2
        self.steps = replace(self.steps, sd=float(np.sqrt(variance)))
        spread = remainders @ (averaged.sizes - mean[:, None]) / np.sqrt(OPTIONS.strata)
        vectors, lengths, _ = np.linalg.svd(spread, full_matrices=False)
        root = (vectors * lengths)[:, lengths > 0.05 * lengths[0]]
        named = (Changepoint(self._name, *search.summary(found, i)) for i in range(len(found)))
        self.sharp = Discontinuity(times, remainders @ mean, root, tuple(named))

    def _precision(self, sd: float) -> Floats:
        steps = self._ramps
        inner = steps.T @ steps + sd**2 * np.eye(steps.shape[1])
        return (np.eye(len(steps)) - steps @ np.linalg.solve(inner, steps.T)) / sd**2
