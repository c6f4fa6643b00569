"""The curve that regions have in common, as a random walk with changepoints.

Its changepoints are found by the same search as a single region's, on the common values' Gaussian.
The part of them that the basis can follow is forgiven by the penalty. The sharp remainder is added
to the curve of every region.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.formulation.grid.bases import Basis
from nlpepi.formulation.linearization import symmetric_root
from nlpepi.inference.estimate import Changepoint
from nlpepi.inference.latent.changepoint_prior import PRIOR, candidates, ramps
from nlpepi.inference.latent.changepoint_search import OPTIONS, ChangepointSearch
from nlpepi.inference.latent.marginal_likelihood import (
    MarginalLikelihood,
    Shapes,
    Smoothness,
    WorkingModel,
    innovations,
)
from nlpepi.inference.latent.variance_components import half_normal


class Discontinuity(NamedTuple):
    """What a basis cannot follow of the ``changepoints``: its ``mean`` at the ``times``, and a
    square root (time, direction) of its covariance."""

    times: Floats
    mean: Floats
    root: Floats
    changepoints: tuple[Changepoint, ...]

    def since(self, origin: float) -> Discontinuity:
        """On the axis of a region that starts then."""
        changepoints = tuple(
            replace(j, time=j.time - origin, first=j.first - origin, last=j.last - origin)
            for j in self.changepoints
        )
        return self._replace(times=self.times - origin, changepoints=changepoints)

    def at(self, t: Floats) -> tuple[Floats, Floats]:
        columns = np.transpose([np.interp(t, self.times, c) for c in (self.mean, *self.root.T)])
        return columns[:, 0], columns[:, 1:]


class CommonWalk:
    """Its steps have the covariance sd² I + J J', where J has a column for each changepoint.

    The ``sd`` is estimated if it has the prior scale ``usual``. ``size`` is the parameter's.
    """

    def __init__(self, basis: Basis, size: float, sd: float, usual: float | None) -> None:
        assert basis.roughness is not None
        self._basis, self._differences = basis, basis.roughness.toarray()
        self._size, self.sd, self.usual = size, sd, usual
        self.reset()

    def reset(self) -> None:
        """Back to the plain walk."""
        self._steps = self._differences
        self.plain: tuple[float, float] | None = None
        self._ramps = np.empty((len(self._steps), 0))
        self.date_covariance: Floats | float = 0.0
        self.sharp: Discontinuity | None = None

    def penalty(self, least: float = 0.0) -> Floats:
        """The precision of the coefficients, with an sd of at ``least`` this many sizes."""
        return self._steps.T @ self._precision(max(self.sd, least * self._size)) @ self._steps

    def squares_and_freedom(self, values: Floats, covariance: Floats) -> tuple[float, float]:
        """Those of the walk's own part of the steps."""
        precision = self._precision(self.sd)
        own = self.sd * precision @ self._steps
        freedom = self.sd**2 * np.trace(precision) - np.vdot(own @ covariance, own)
        return float(np.sum((own @ values) ** 2)), max(float(freedom), 0.0)

    def search(
        self,
        name: str,
        values: Floats,
        covariance: Floats,
        edges: Floats,
        datable: Sequence[float],
        day: float,
    ) -> None:
        """From the plain walk's optimum, among ``datable`` ramps between the ``edges``."""

        def shapes(differences: Floats) -> Shapes:
            return Shapes(differences, np.zeros((1, differences.shape[1])))

        root = symmetric_root(covariance)
        none = shapes(0 * self._steps[:, :1])
        moves, steps = shapes(self._steps @ root), self._steps @ values
        model = WorkingModel(moves, steps, np.zeros(1), none, half_normal(self.sd, self.usual))
        correlation = np.exp(-edges[-1] / len(self._steps) / PRIOR.memory / day)
        walk = Smoothness(model)
        smoother = Smoothness(model, correlation).total - walk.total if self.usual else -np.inf
        every = candidates(edges, day)
        middles = every[:2].mean(axis=0)
        starts, ends, prior = every[:, (datable[0] <= middles) & (middles <= datable[1])]
        # Each ramp is judged between the edges too, so that a fine basis is not left free there.
        times = np.union1d(edges, (edges[1:] + edges[:-1]) / 2)
        curves, matrix = ramps(times, starts, ends), self._basis.matrix(times).toarray()
        ridge = 1e-6 * self._steps.T @ self._steps
        followed = np.linalg.solve(matrix.T @ matrix + ridge, matrix.T @ curves)

        size = PRIOR.size * self._size
        likelihood = MarginalLikelihood(walk, shapes(self._steps @ followed), size)
        search = ChangepointSearch(likelihood, starts, ends, np.log(prior), day)
        found = search.best(OPTIONS.found)
        if not found or search.joint_odds(found) - np.logaddexp(0, smoother) < OPTIONS.found:
            if smoother > OPTIONS.found:
                self.plain = self.sd, self.squares_and_freedom(values, covariance)[1]
                self._steps = innovations(self._steps, correlation)
            return
        averaged = search.averaged(found)
        mean = averaged.sizes.mean(axis=1)
        nearest = np.abs(search.middles[:, None] - search.middles[found]).argmin(axis=1)
        each = mean[:, None] * (nearest[:, None] == np.arange(len(found)))
        self._ramps = self._steps @ followed @ each
        if self.usual:
            self.sd = float(np.sqrt(averaged.shares @ walk.sds**2))
        # By the law of total variance, the spread of the mean over the dates is added.
        self.date_covariance = np.cov(root @ averaged.moves, bias=True)
        remainders = curves - matrix @ followed
        spread = remainders @ (averaged.sizes - mean[:, None]) / np.sqrt(OPTIONS.strata)
        vectors, lengths, _ = np.linalg.svd(spread, full_matrices=False)
        sharp_root = (vectors * lengths)[:, lengths > 0.05 * lengths[0]]
        named = (Changepoint(name, *search.summary(found, place)) for place in range(len(found)))
        self.sharp = Discontinuity(times, remainders @ mean, sharp_root, tuple(named))

    def _precision(self, sd: float) -> Floats:
        steps = self._ramps
        inner = steps.T @ steps + sd**2 * np.eye(steps.shape[1])
        return (np.eye(len(steps)) - steps @ np.linalg.solve(inner, steps.T)) / sd**2
