"""Smoothness and dispersion from the data, by approximate marginal likelihood.

The updates run on the linearized program, where one costs a small dense factorization, so that
Ipopt is called only a few times.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.linearization import Hyperparameters, Linearization, symmetric_inverse
from nlpepi.inference.latent.variance_components import (
    Effects,
    half_normal,
    maximize_marginal_likelihood,
)
from nlpepi.settings import by_name

# The random-walk sd of a curve and the spread of weekday effects: where each search starts, and the
# scale of its half-normal prior.
_FIRST_SD, _USUAL_SD, _USUAL_WEEKDAY = 0.03, 0.07, 0.5


@dataclass(frozen=True)
class EstimatedHyperparameters:
    """Which hyperparameters are estimated. The scales of ``tied`` series keep their ratios.

    ``sds`` gives each free penalty the scale of a half-normal prior on its standard deviation.
    With ``reml``, the noise allows for the degrees of freedom that the fit takes.
    """

    scales: tuple[str, ...] = ()
    tied: tuple[str, ...] = ()
    sds: Mapping[str, float] = field(default_factory=dict)
    reml: bool = True


@dataclass(frozen=True, eq=False)
class HyperparameterFit:
    """``distance`` is how far the new values would move the fit, in squared standard errors."""

    hyperparameters: Hyperparameters
    free: EstimatedHyperparameters
    distance: float
    leverage: Mapping[str, Floats]
    penalty_freedom: Mapping[str, float]


def penalty_sds(
    discretization: Discretization, given: float | Mapping[str, float] | None = None
) -> tuple[dict[str, float], dict[str, float]]:
    """Each penalty's first sd, and the prior scale of those that are not ``given``."""
    curves = discretization.penalized
    fixed = by_name("wander", given, curves, "a spline or pointwise parameter")
    first = {name: _FIRST_SD * discretization.sizes[name] for name in curves}
    usual = {name: _USUAL_SD * discretization.sizes[name] for name in curves if name not in fixed}
    first |= {name: sd / discretization.links[name].unit for name, sd in fixed.items()}
    return (
        first | dict.fromkeys(discretization.weekdays, _USUAL_WEEKDAY / 2),
        usual | dict.fromkeys(discretization.weekdays, _USUAL_WEEKDAY),
    )


def first_scales(
    discretization: Discretization,
    weights: Mapping[str, float] | None = None,
    *,
    cumulative: bool = False,
) -> dict[str, float]:
    """From the size of each series; or in the ratios that ``weights`` on the squares imply."""
    scales = {}
    for name, cells in discretization.periods.items():
        y, running = cells.totals[cells.used], cumulative and discretization.has_totals(name)
        scales[name] = discretization.noise[name].first_scale(np.cumsum(y) / 10 if running else y)
    if weights is None:
        return scales
    weights = by_name("A weight", weights, scales, "fitted")
    given = {name: weights.get(name, 1.0) ** -0.5 for name in scales}
    common = max(scales[name] / given[name] for name in scales)
    return {name: common * scale for name, scale in given.items()}


def select(
    point: Linearization, current: Hyperparameters, free: EstimatedHyperparameters
) -> HyperparameterFit:
    """``current`` are those under which the point was solved."""
    fit = _LinearizedFit(point, current, free)
    components = {name: half_normal(sd, free.sds.get(name)) for name, sd in current.sds.items()}
    components, effects = maximize_marginal_likelihood(components, fit.posterior)
    distance = float(fit.move @ fit.curvature @ fit.move)
    own = {name: fit.leverage[name] for name in point.scales if free.reml}
    for name, each in own.items():
        # Each degree of freedom that the curves take raises the variance by one part in those left.
        change = each.sum() - np.sum(current.leverage.get(name, 0))
        distance += 10 * change**2 / max(len(each) - each.sum(), 1.0)
    chosen = Hyperparameters(fit.scales, {name: each.sd for name, each in components.items()}, own)
    freedom = {name: each.freedom for name, each in effects.items()}
    return HyperparameterFit(chosen, free, distance, fit.leverage, freedom)


class _LinearizedFit:
    """The optimum of the linearized program, as a ``move`` from the point, and its noise scales."""

    curvature: Floats
    leverage: dict[str, Floats]

    def __init__(
        self, point: Linearization, current: Hyperparameters, free: EstimatedHyperparameters
    ) -> None:
        self._point, self._free, self._information = point, free, _Information(point)
        self._priors = point.prior + point.vague() + point.scale_information
        self.scales, self.move = {**current.scales, **point.scales}, np.zeros(len(self._priors))
        # What balances this at the optimum (priors, bounds, constraints) is taken as constant.
        self._balanced = self._score(current.sds)

    def posterior(self, sds: Mapping[str, float]) -> tuple[dict[str, Effects], float]:
        """Move to the optimum under these sds, and update the noise scales there."""
        point = self._point
        self.curvature = self._information.at(self.scales) + point.penalty(sds) + self._priors
        covariance = symmetric_inverse(self.curvature)
        self.move = self.move + point.response(covariance, self._score(sds) - self._balanced)
        self.leverage = self._information.leverage(covariance)
        effects = {}
        for name, (value, slopes) in point.differences.items():
            squares = np.sum((value + slopes @ self.move) ** 2) / sds[name] ** 2
            left = np.vdot(covariance, point.roughness[name]) / sds[name] ** 2
            effects[name] = Effects(squares, max(len(value) - left, 0))
        return effects, self._update_scales()

    def _score(self, sds: Mapping[str, float]) -> Floats:
        """Minus the gradient of the linearized objective."""
        total = -self._priors @ self.move
        for name, term in self._point.terms.items():
            residual = term.residual - term.slopes @ self.move
            total += term.weight(self.scales[name]) * residual @ term.slopes
        for name, (value, slopes) in self._point.differences.items():
            total -= (value + slopes @ self.move) @ slopes / sds[name] ** 2
        return total

    def _update_scales(self) -> float:
        """Gives the largest change in the logarithm of a series' weights."""
        terms, free, old, new = self._point.terms, self._free, self.scales, {}
        for name in (*free.scales, *free.tied):
            term = terms[name]
            mean = term.noise.moved(term.mean, term.slopes @ self.move)
            new[name] = term.better_scale(mean, old[name], free.reml * self.leverage[name])
        if free.tied:
            common = np.sqrt(np.mean([(new[name] / old[name]) ** 2 for name in free.tied]))
            new |= {name: old[name] * float(common) for name in free.tied}
        self.scales = old | new
        ratios = (terms[name].weight(new[name]) / terms[name].weight(old[name]) for name in new)
        return max((abs(np.log(ratio).mean()) for ratio in ratios), default=0.0)


class _Information:
    """Each series' Fisher matrix and leverages, redone only when its weights change shape."""

    def __init__(self, point: Linearization) -> None:
        self._terms = point.terms
        self._weights: dict[str, Floats] = {}
        self._matrices: dict[str, Floats] = {}
        self._shapes: dict[str, Floats] = {}

    def at(self, scales: Mapping[str, float]) -> Floats:
        for name, term in self._terms.items():
            weights = term.weight(scales[name])
            drift = np.log(weights / self._weights[name]) if name in self._weights else None
            if drift is None or np.ptp(drift) > 0.4:
                self._weights[name], self._matrices[name] = weights, term.information(scales[name])
                self._shapes.pop(name, None)
            else:
                factor = np.exp(drift.mean())
                self._weights[name] = self._weights[name] * factor
                self._matrices[name] = self._matrices[name] * factor
        return np.sum(list(self._matrices.values()), axis=0)

    def leverage(self, covariance: Floats) -> dict[str, Floats]:
        found = {}
        for name, term in self._terms.items():
            if name not in self._shapes:
                variances = np.einsum("ij,ij->i", term.slopes @ covariance, term.slopes)
                self._shapes[name] = np.maximum(self._weights[name] * variances, 1e-300)
            shape, total = self._shapes[name], np.vdot(covariance, self._matrices[name])
            found[name] = np.clip(shape * total / shape.sum(), 0, 1)
        return found
