"""The marginal likelihood of one curve's smoothness and changepoints, in the latent model.

There everything is Gaussian. So one eigendecomposition serves every smoothness, and a set of
changepoints costs a system of as many equations as it has members.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nlpepi.arrays import Floats, Integers
from nlpepi.inference.latent.variance_components import HalfNormal, VarianceComponent

# The grid of random-walk sds: its spacing in logarithms, and its ends in scales of their prior.
_SPACING, _LEAST, _MOST = 0.15, 0.005, 4.0
# The prior probability that the walk stands still, for which the least of the sds stands.
_STILL = 0.04


@dataclass(frozen=True, eq=False)
class Shapes:
    """Some changes of a curve, one a column.

    ``differences`` are theirs under the curve's penalty. ``slopes`` are their whitened effects on
    the reports.
    """

    differences: Floats
    slopes: Floats


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The latent model at its mode, at which one curve is a random walk with these ``steps``.

    ``moves`` has a shape for each coordinate. ``value`` is the curve's differences, ``residual``
    is whitened, and ``present`` is the one shape of the changepoints that the program holds.
    """

    moves: Shapes
    value: Floats
    residual: Floats
    present: Shapes
    steps: VarianceComponent


class Smoothness:
    """The curve without changepoints, at each sd in ``sds``, which is each result's first axis.

    Successive steps of the walk have this ``correlation``. In the coordinates that ``turn`` takes
    to a move, the posterior has these ``means`` and independent ``variances``. ``log_evidence`` is
    the log of each sd's prior probability times its marginal likelihood, and ``total`` their sum.
    """

    def __init__(self, model: WorkingModel, correlation: float = 0.0) -> None:
        sd, steps, self.correlation = model.steps.sd, model.moves.differences, correlation
        own_steps = innovations(steps, correlation)
        roughness = own_steps.T @ own_steps
        root, log_determinant = np.eye(len(roughness)), 0.0
        if correlation:
            values, vectors = np.linalg.eigh(root + (roughness - steps.T @ steps) / sd**2)
            values = np.maximum(values, 1e-15 * values[-1])
            root, log_determinant = vectors / np.sqrt(values) @ vectors.T, np.log(values).sum()
        stiffness, self._rotation = np.linalg.eigh(root @ roughness @ root)
        self.sds, self.log_prior = _grid(model.steps)
        self.turn, self.weights = root @ self._rotation, self.sds[:, None] ** -2
        curvature = 1 + (self.weights - sd**-2) * np.clip(stiffness, 0, sd**2)
        self.variances = 1 / np.maximum(curvature, 1e-12)
        self.moves = Shapes(own_steps @ self.turn, model.moves.slopes @ self.turn)
        self.residual = model.residual + model.present.slopes[:, 0]
        self.value = innovations(model.value + model.present.differences[:, 0], correlation)

        # At the mode, the score of the data and the priors is what the penalty takes back.
        score = model.present.slopes[:, 0] @ model.moves.slopes + model.value @ steps / sd**2
        score = score @ self.turn - self.weights * (self.value @ self.moves.differences)
        self.means = self.variances * score
        self.log_evidence = (
            self.log_prior
            + log_normalizer(len(self.value), self.sds, correlation)
            - (self.value @ self.value) / self.sds**2 / 2
            + (np.log(self.variances) + self.means * score).sum(axis=1) / 2
            - log_determinant / 2
        )
        self.total = float(log_sum(self.log_evidence))

    def typical(self) -> int:
        """The index of the posterior's root mean square of the sds."""
        square = np.exp(self.log_evidence - self.total) @ self.sds**2
        return int(np.abs(np.log(self.sds**2 / square)).argmin())

    def deviations(self, standard: Floats, levels: Integers) -> Floats:
        """Standard normal moves (coordinate, draw), with the covariance at each draw's sd.

        A direction that the sd does not affect is left as it is.
        """
        return self.turn @ (np.sqrt(self.variances[levels].T) * (self._rotation.T @ standard))


class SizePosterior(NamedTuple):
    """At each sd: a set's log evidence, and the mean and the covariance of its sizes."""

    log_evidence: Floats
    mean: Floats
    covariance: Floats
    members: list[int]
    prior_sds: Floats


class MarginalLikelihood:
    """The random walk with any set of the ``shapes``, whose sizes have the prior sd ``size``.

    A move takes in the part of a changepoint that the basis can follow, which the penalty then
    forgives. So ``shapes`` has the differences of that part, and the slopes of the sharp remainder.
    """

    def __init__(self, walk: Smoothness, shapes: Shapes, size: float) -> None:
        self.walk, self._shapes, self.size = walk, shapes, size
        self._by_data = data = walk.moves.slopes.T @ shapes.slopes
        self._by_penalty = penalty = walk.moves.differences.T @ shapes.differences
        weight, variances = walk.weights, walk.variances
        # The score and the curvature of each size, once the walk has done what it can.
        self._score = walk.residual @ shapes.slopes - walk.means @ data
        self._score += weight * (walk.value @ shapes.differences + walk.means @ penalty)
        own = (shapes.slopes**2).sum(axis=0) + weight * (shapes.differences**2).sum(axis=0)
        own -= variances @ data**2 - 2 * weight * (variances @ (data * penalty))
        self._curvature = np.maximum(own - weight**2 * (variances @ penalty**2), 0) + size**-2
        self._posteriors: dict[Any, SizePosterior] = {}
        self._rows: dict[int, Floats] = {}

    def sizes(self, chosen: Sequence[int], shares: Floats | float = 1.0) -> SizePosterior:
        """``shares`` are the members' prior sds, as multiples of ``size``."""
        members, diagonal = list(chosen), np.arange(len(chosen))
        prior_sds = self.size * shares * np.ones(len(members))
        if (key := (tuple(members), prior_sds.tobytes())) in self._posteriors:
            return self._posteriors[key]
        curvature, score = self._coupling(members, members), self._score[:, members]
        curvature[:, diagonal, diagonal] = self._curvature[:, members]
        curvature[:, diagonal, diagonal] += prior_sds**-2 - self.size**-2
        covariance = np.linalg.inv(curvature)
        mean = np.einsum("sij,sj->si", covariance, score)
        shrinkage = np.linalg.slogdet(curvature)[1] + 2 * np.log(prior_sds).sum()
        log_evidence = self.walk.log_evidence + ((mean * score).sum(axis=1) - shrinkage) / 2
        self._posteriors[key] = SizePosterior(log_evidence, mean, covariance, members, prior_sds)
        return self._posteriors[key]

    def with_each(self, chosen: Sequence[int]) -> Floats:
        """For each shape, the log of the Bayes factor for adding it to the set."""
        log_evidence, mean, covariance, _, _ = self.sizes(chosen)
        for index in set(chosen) - self._rows.keys():
            self._rows[index] = self._coupling([index], slice(None))[:, 0]
        rows = np.reshape([self._rows[i] for i in chosen], (len(chosen), *self._score.shape))
        coupling = rows.transpose(1, 0, 2)
        score = self._score - np.einsum("si,sic->sc", mean, coupling)
        curvature = self._curvature - (coupling * (covariance @ coupling)).sum(axis=1)
        curvature = np.maximum(curvature, self.size**-2)
        gain = score**2 / curvature - np.log(curvature * self.size**2)
        return log_sum(log_evidence[:, None] + gain / 2) - log_sum(log_evidence)

    def mean_moves(self, sizes: Any, levels: Integers) -> Floats:
        """(coordinate, draw): the mean given the sizes (shape, draw) and the index of each sd."""
        walk = self.walk
        pull = self._by_data @ sizes - walk.weights[levels].T * (self._by_penalty @ sizes)
        return walk.turn @ (walk.means[levels].T - walk.variances[levels].T * pull)

    def _coupling(self, rows: list[int], columns: list[int] | slice) -> Floats:
        """(sd, row, column): the curvature between the sizes of two lists of shapes."""
        slopes, differences = self._shapes.slopes, self._shapes.differences
        weight = self.walk.weights[..., None]
        cross = self._by_data[:, rows].T - weight * self._by_penalty[:, rows].T
        cross *= self.walk.variances[:, None]

        def through_moves(matrix: Floats) -> Floats:
            product = cross.reshape(-1, len(matrix)) @ matrix[:, columns]
            return product.reshape(len(weight), len(rows), product.shape[1])

        penalty = differences[:, rows].T @ differences[:, columns] + through_moves(self._by_penalty)
        data = slopes[:, rows].T @ slopes[:, columns] - through_moves(self._by_data)
        return data + weight * penalty


def innovations(steps: Floats, correlation: Any) -> Floats:
    """What is new in each of a walk's steps (the first axis), scaled to the variance of a step."""
    new = (steps[1:] - correlation * steps[:-1]) / np.sqrt(1 - correlation**2)
    return np.concatenate([np.broadcast_to(steps[:1], (1, *new.shape[1:])), new])


def log_normalizer(count: int, sd: Any, correlation: Any) -> Any:
    """The logarithm of the constant in the density of this many steps of a walk."""
    return -count * np.log(sd) - (count - 1) * np.log(1 - correlation**2) / 2


def log_sum(logs: Floats) -> Floats:
    """SciPy's logsumexp along the first axis, in a tenth of its time on small arrays."""
    most = logs.max(axis=0)
    return most + np.log(np.exp(logs - most).sum(axis=0))


def _grid(component: VarianceComponent) -> tuple[Floats, Floats]:
    """Sds through the component's own, with the log of each one's prior probability."""
    sd, prior = component.sd, component.prior
    if not isinstance(prior, HalfNormal):
        return np.array([sd]), np.zeros(1)
    ends = np.log([min(0.5, _LEAST * prior.scale / sd), max(2.0, _MOST * prior.scale / sd)])
    sds = sd * np.exp(_SPACING * np.arange(*np.round(ends / _SPACING)))
    logs = np.log(sds) - (sds / prior.scale) ** 2 / 2
    logs += np.log(1 - _STILL) - log_sum(logs)
    logs[0] = np.logaddexp(logs[0], np.log(_STILL))
    return sds, logs
