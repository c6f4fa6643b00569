"""The linearized posterior around the optimum, carried to every quantity that a fit reports."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.errors import SolveError
from nlpepi.formulation.linearization import Linearization, inverse_root
from nlpepi.inference.diagnostics.identifiability import check_identifiability
from nlpepi.inference.diagnostics.sensitivity import elasticities, uncertain_from
from nlpepi.inference.estimate import Diagnostics, Estimate, ProcessNoise
from nlpepi.inference.intervals.assembly import (
    Bands,
    assemble,
    bands_of,
    description,
    residual_noise,
)
from nlpepi.inference.intervals.gaussian_limits import (
    gaussian_limits,
    lost_with_their_parts,
    vacuous,
)
from nlpepi.inference.latent.curve import CurveModel
from nlpepi.inference.latent.curve_likelihood import evidence_of
from nlpepi.inference.latent.mixture import Mixture
from nlpepi.inference.latent.model import LatentGaussianModel
from nlpepi.inference.optimize.changepoints import SearchedOptimum
from nlpepi.inference.optimize.hyperparameters import EstimatedHyperparameters, select
from nlpepi.inference.optimize.optimum import FALSE_SOLUTION, Optimum
from nlpepi.inference.posterior.base import NoiseModel, Posterior
from nlpepi.inference.posterior.gaussian import GaussianPosterior, student_quantile
from nlpepi.inference.posterior.sensitivities import Sensitivities
from nlpepi.model.observation.noise import FAMILIES

LINEAR_REACH = 0.3
"""A forecast draws an undetermined unknown from within this relative sd, where linearity holds."""


class Laplace:
    """The posterior of an objective that is its negative logarithm, from the curvature.

    It is a mixture over the smoothness and the changepoints of the curves that may have them.

    Attributes:
        process_noise: the flows that are random in forecasts.
        common: (variable, direction), the uncertainty of the changepoints of a joint fit.
    """

    kind: ClassVar[Literal["laplace", "sandwich"]] = "laplace"

    def __init__(
        self,
        optimum: Optimum,
        process_noise: ProcessNoise | None = None,
        common: Floats | None = None,
    ) -> None:
        self.optimum, self.point = optimum, optimum.point
        self.process_noise, self.common = process_noise, common
        current = self.point.problem.hyperparameters
        self.selection = optimum.selection or select(
            self.point, current, EstimatedHyperparameters()
        )
        self.chosen = self.selection.hyperparameters
        self.information = self.point.information(self.chosen.scales)
        self.prior_precision = self.point.penalty(self.chosen.sds) + self.point.prior

    @cached_property
    def noise(self) -> dict[str, NoiseModel]:
        families = self.point.discretization.noise
        return {n: NoiseModel(noise.name, self.chosen.scales[n]) for n, noise in families.items()}

    @cached_property
    def score_covariance(self) -> Floats:
        return self.information

    @cached_property
    def freedom(self) -> float:
        """The degrees of freedom with which the noise was estimated."""
        free, leverage = self.selection.free, self.selection.leverage
        estimated = *free.scales, *free.tied, *self.point.scales
        left = [len(leverage[name]) - leverage[name].sum() for name in estimated]
        return max(float(sum(left)), 2.0) if left else np.inf

    @property
    def quantile(self) -> float:
        return student_quantile(self.freedom)

    @cached_property
    def curvature_root(self) -> Floats:
        """A square root of the inverse of the objective's curvature, in the free unknowns."""
        return inverse_root(self.information + self.prior_precision + self.point.vague())

    @cached_property
    def model(self) -> LatentGaussianModel:
        if isinstance(self.optimum, SearchedOptimum):
            return self.optimum.model
        return LatentGaussianModel(self.point, self.chosen, self.curvature_root)

    @cached_property
    def mixture(self) -> Mixture:
        curves = self.optimum.curves if isinstance(self.optimum, SearchedOptimum) else ()
        if (
            curves
            and isinstance(self.optimum, SearchedOptimum)
            and self.model != self.optimum.model
        ):
            curves = tuple(CurveModel(self.model, each.name, each.prior_scale) for each in curves)
        return Mixture(self.model, curves, self.common)

    def scores(self) -> tuple[float | None, float | None]:
        """The log likelihood and the AIC.

        The degrees of freedom are the trace of the hat matrix, one for each selected scale, and
        two for each changepoint: its date and its size.
        """
        terms, root = self.point.terms, self.curvature_root
        total = sum(term.log_likelihood(self.chosen.scales[name]) for name, term in terms.items())
        freedom = float(np.vdot(root, self.information @ root)) + len(self.selection.free.scales)
        return total, 2 * (freedom + 2 * len(self.optimum.changepoints) - total)

    def inflation(self, column: int) -> float:
        """A variable's mean square error over the variance that the curvature implies, or 1."""
        if self.mixture.is_plain:
            return 1.0
        square = self.mixture.variances[column] + self.mixture.shift[column] ** 2
        implied = np.sum((self.point.tangent[column] @ self.curvature_root) ** 2)
        return max(float(square / max(implied, 1e-300)), 1.0)

    def carrying(self, x: Floats, rng: np.random.Generator) -> Floats:
        """Solutions (variable, column), each with a draw of all that the program holds fixed."""
        if self.mixture.is_plain:
            return x
        solved, carried = np.isfinite(x).all(axis=0), x.copy()
        if solved.any():
            carried[:, solved] = self.mixture.carrying(x[:, solved], self.curvature_root, rng)
        return carried

    def estimate(self, *, intervals: bool = True, loose: bool = False) -> Estimate:
        """Without ``intervals``, those and the posterior are left to a bootstrap."""
        point, discretization = self.point, self.point.discretization
        if self.optimum.ode_error >= FALSE_SOLUTION and not loose:
            raise SolveError(
                "The fitted path is not a solution of the model's equations.",
                "Some flow may be much faster than the step: try --option scheme=radau and "
                f"--option step={discretization.step / 4:.3g}.",
            )
        diagnostics = replace(
            check_identifiability(point, self.chosen, self.information),
            elasticities=elasticities(point),
            hyperparameters_settled=self.selection.distance <= 1,
        )
        if intervals:
            estimate = self._with_intervals(diagnostics)
        else:
            lost = lost_with_their_parts(point.trajectory, diagnostics, {})
            diagnostics = replace(diagnostics, undetermined=(*diagnostics.undetermined, *lost))
            estimate = assemble(self.optimum, self.noise, diagnostics)
        log_likelihood, aic = self.scores()
        return replace(
            estimate,
            objective=point.solution.objective,
            hyperparameters=self.chosen,
            process_noise=self.process_noise,
            log_likelihood=log_likelihood,
            aic=aic,
        )

    def bands(self, posterior: Posterior, limits: Mapping[str, Floats]) -> Bands:
        """Under process noise the constants stay those of the deterministic fit, as one set."""
        noisy = self.process_noise and self.process_noise.in_intervals
        return bands_of(self.point.trajectory, limits, None if noisy else posterior)

    def description(self) -> dict[str, Any]:
        """As in ``Posterior``."""
        noise = self.noise
        if self.model.scales != self.chosen.scales:
            noise = {
                name: each._replace(scale=self.model.scales[name]) for name, each in noise.items()
            }
        flows = self.process_noise.flows if self.process_noise else ()
        return description(self.optimum, noise, flows)

    def _with_intervals(self, diagnostics: Diagnostics) -> Estimate:
        point, path = self.point, self.point.trajectory
        linear = self._sensitivities(self.mixture.spread())
        posterior = GaussianPosterior.of(
            linear, coordinates=self.mixture.coordinates, freedom=self.freedom, **self.description()
        )
        held = self._holding(diagnostics.undetermined)
        if len(held):
            narrowed = self._sensitivities(self.mixture.narrowed_spread(held))
            posterior = replace(posterior, spread=narrowed.joint_slopes)
        if self.kind == "laplace":
            curvature = self.information + self.prior_precision + point.vague() + held.T @ held
            found = evidence_of(point, self.chosen.sds, curvature, linear.centre)
            posterior = replace(posterior, evidence=found)

        lost = lost_with_their_parts(path, diagnostics, linear.errors)
        undetermined = *diagnostics.undetermined, *lost
        since = self._uncertain_from(linear) if "Re" in linear.errors else None
        diagnostics = replace(diagnostics, undetermined=undetermined, uncertain_from=since)
        unknown = {n: np.ones(len(linear.errors[n]), dtype=bool) for n in undetermined}
        posterior = posterior.withholding(vacuous(linear, self.freedom) | unknown)
        bands = self.bands(posterior, gaussian_limits(path, posterior))
        errors = linear.report_errors
        estimate = assemble(self.optimum, self.noise, diagnostics, posterior, bands, errors)
        return replace(estimate, covariance=self.kind)

    def _sensitivities(self, directions: Iterable[Floats]) -> Sensitivities:
        nearby = (path for block in directions for path in self._mean.along(block, free=False))
        return Sensitivities.of(self._mean.trajectory, nearby)

    @cached_property
    def _mean(self) -> Linearization:
        """The problem at the posterior's mean."""
        point, shift = self.point, self.mixture.shift.copy()
        if self.mixture.is_plain or not shift.any():
            return point
        # A nearly empty compartment stays where it is, if a linear change would overdraw it.
        shifted = point.problem.trajectory(point.solution.x + shift, point.solution.p)
        overdrawn = shifted.paths.states[0] <= 0.01 * point.trajectory.paths.states[0]
        columns = point.problem.transcription.columns(point.problem.program)
        shift[columns[overdrawn.T]] = 0
        x = np.clip(
            point.solution.x + shift, point.solution.bounds.lower, point.solution.bounds.upper
        )
        return Linearization(point.problem, replace(point.solution, x=x))

    def _holding(self, names: tuple[str, ...]) -> Floats:
        """The rows of priors that keep these unknowns within ``LINEAR_REACH``."""
        point, sizes = self.point, self.point.discretization.sizes
        rows = [point.tangent[point.problem.column(name)] / sizes[name] for name in names]
        return np.reshape(rows, (len(names), point.tangent.shape[1])) / LINEAR_REACH

    def _uncertain_from(self, linear: Sensitivities) -> float | None:
        point, discretization = self.point, self.point.discretization
        since = uncertain_from(discretization, linear.centre.curves["Re"][0], linear.errors["Re"])
        if since is None or not self.mixture.curves or not discretization.transmission_curves:
            return since
        # A band that stays narrow because the curve may be constant owes nothing to the last days.
        variance = np.zeros(len(discretization.times))
        for name in discretization.transmission_curves:
            slopes = point.slopes(point.problem.unknowns.coefficients[name]) @ self.curvature_root
            variance += ((discretization.time_bases[name][1:] @ slopes) ** 2).sum(axis=1)
        walk = uncertain_from(discretization, np.ones(len(variance)), np.sqrt(variance))
        return since if walk is None else min(since, walk)


class Sandwich(Laplace):
    """For an objective whose weights need not be inverse variances, such as least squares.

    Each count's variance follows the model file's noise, scaled to the residuals.
    """

    kind = "sandwich"

    @cached_property
    def noise(self) -> dict[str, NoiseModel]:
        spent = np.mean([each.sum() for each in self.selection.leverage.values()])
        return residual_noise(self.point.trajectory, spent)

    @cached_property
    def score_covariance(self) -> Floats:
        total = 0 * self.information
        for name, term in self.point.terms.items():
            scores = term.slopes * (term.weight(self.chosen.scales[name]) / term.mean)[:, None]
            if self.point.problem.series[name].cumulative:
                scores = np.cumsum(scores[::-1], axis=0)[::-1]
            total += scores.T @ (self._variances(name)[:, None] * scores)
        return total

    @cached_property
    def model(self) -> LatentGaussianModel:
        bread, meat = self.curvature_root, self.score_covariance + self.prior_precision
        values, vectors = np.linalg.eigh(bread.T @ (meat + self.point.vague()) @ bread)
        root = bread @ vectors * np.sqrt(np.maximum(values, 0))
        return LatentGaussianModel(self.point, self.chosen, root)

    def scores(self) -> tuple[float | None, float | None]:
        return None, None

    def _variances(self, name: str) -> Floats:
        periods, (family, scale) = self.point.discretization.periods[name], self.noise[name]
        mean = self.point.trajectory.expected(name)[0, periods.used]
        shape = FAMILIES[family].variance(mean, scale, periods.spans[periods.used])
        left = max(len(mean) - self.selection.leverage[name].sum(), 1.0)
        # As a ratio of sums, so that no residual where next to nothing was expected takes over.
        squares, damping = (periods.totals[periods.used] - mean) ** 2, shape + np.median(shape)
        return shape * (squares / damping).sum() / (shape / damping).sum() * len(mean) / left
