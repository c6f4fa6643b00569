"""The negative log posterior as half a sum of squares, for many draws at once.

The residuals are the reports' signed deviance residuals, each curve's standardized steps, and each
prior's normal score. Variables are (variable, draw), and residuals (draw, residual).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from nlpepi.arrays import Floats, Integers
from nlpepi.formulation.linearization import Linearization
from nlpepi.inference.latent.marginal_likelihood import innovations, log_normalizer
from nlpepi.inference.sampler.conditions import PINNED_SD, Conditions
from nlpepi.inference.sampler.coordinates import Coordinates

_NUDGE = 1e-3


class _Reports:
    """The fitted cells of one series. Some residuals are linear in the log of the expectation.

    Those are the censored cells', and under ``process_noise`` all. Process noise
    multiplies whole stretches of a series by a factor, which only a logarithm makes a plain shift.
    """

    def __init__(self, point: Linearization, name: str, *, process_noise: bool) -> None:
        self._series, self._term = point.problem.series[name], point.terms[name]
        self._periods = point.discretization.periods[name]
        self._kept = self._periods.used | self._periods.censored
        every = point.problem.program.columns(self._series.target.values())
        self.columns, self._centre = every[self._kept], point.solution.x[every]
        self._slope = self._series.means(self._periods, self._centre)[1][self._kept]
        self._precision = np.sqrt(self._term.weight(point.problem.hyperparameters.scales[name]))
        self._linear = self._term.censored | process_noise

    def residuals(self, values: Floats, scales: Floats) -> Floats:
        term = self._term
        found = term.noise.deviance_residual(
            term.y, self._means(values), scales[:, None], term.spans
        )
        if not self._linear.any():
            return found
        change = self._slope * (values - self._centre[self._kept])
        return np.where(self._linear, self._precision * (change - term.residual), found)

    def log_likelihood(self, values: Floats, scales: Floats) -> Floats:
        term, means, within = self._term, self._means(values), self._term.censored
        # The families take a column of scales as well as one.
        column: Any = scales[:, None]
        seen = term.noise.log_density(
            term.y[~within], means[:, ~within], column, term.spans[~within]
        )
        total = seen.sum(axis=1)
        if within.any():
            limits, spans = (
                np.tile(term.limits, (len(means), 1)),
                np.tile(term.spans[within], len(means)),
            )
            each: Any = np.repeat(scales, within.sum())
            censored = term.noise.log_censored(limits, means[:, within].ravel(), each, spans)
            total += censored.reshape(len(means), -1).sum(axis=1)
        return total

    def _means(self, values: Floats) -> Floats:
        every = np.tile(self._centre, (len(values), 1))
        every[:, self._kept] = values
        return self._series.means(self._periods, every)[0][:, self._kept]


class Residuals:
    """Under process noise, ``decorrelation`` whitens the reports' residuals. Its further columns
    are the direct effects of the leading components, which are the last of the coordinates.

    ``columns`` are the variables that the residuals read, other than through a coordinate.
    """

    def __init__(
        self, point: Linearization, coordinates: Coordinates, decorrelation: Floats | None
    ) -> None:
        self._coordinates, self._decorrelation = coordinates, decorrelation
        self._reports = {
            name: _Reports(point, name, process_noise=decorrelation is not None)
            for name in point.terms
        }
        self._pinned = point.log_scales if decorrelation is None else {}
        program, penalties = point.problem.program, point.problem.priors.penalties
        self._penalties = {
            name: (program.columns(penalty.variables), penalty.matrix.toarray())
            for name, penalty in penalties.items()
        }
        report_columns = np.concatenate([each.columns for each in self._reports.values()])
        self._report_count = len(report_columns)
        priors = [*coordinates.levels, *coordinates.columns, *self._pinned.values()]
        self.columns: Integers = np.r_[report_columns, priors].astype(int)

    def values(self, x: Floats, z: Floats, conditions: Conditions) -> Floats:
        """``z`` are the coordinates."""
        single = self._decorrelated(self._single(x[self.columns].T, conditions)[..., None])[..., 0]
        steps = [
            innovations(matrix @ x[columns], conditions.correlations[name]) / conditions.sds[name]
            for name, (columns, matrix) in self._penalties.items()
        ]
        return np.hstack([single, np.vstack([*steps, z[list(self._coordinates.scored)]]).T])

    def jacobian(self, x: Floats, z: Floats, conditions: Conditions, tangent: Floats) -> Floats:
        """(draw, residual, coordinate). ``tangent`` is (draw, column, free unknown).

        A point or a tangent that all draws share may be given once.
        """
        coordinates, count = self._coordinates, len(conditions)
        parts = [self.of_columns(x, conditions, tangent)]
        for name, (columns, matrix) in self._penalties.items():
            differences = (matrix @ (columns[:, None] == coordinates.free))[:, None]
            steps = innovations(differences, conditions.correlations[name][:, None])
            parts.append(steps.transpose(1, 0, 2) / conditions.sds[name][:, None, None])
        scores = np.eye(len(z))[list(coordinates.scored)]
        parts.append(np.broadcast_to(scores, (count, *scores.shape)))
        jacobian = np.concatenate(parts, axis=1)
        jacobian[:, : jacobian.shape[1] - len(scores)] *= coordinates.slopes(z).T[:, None]
        return jacobian

    def of_columns(self, x: Floats, conditions: Conditions, tangent: Floats) -> Floats:
        """The first rows of ``jacobian``: those that read ``columns``, by any directions."""
        values = np.broadcast_to(x[self.columns].T, (len(conditions), len(self.columns)))
        slopes = _derivative(lambda moved: self._single(moved, conditions), values)
        return self._decorrelated(slopes[..., None] * tangent)

    def of_reports(self, residuals: Floats) -> Floats:
        """The part of ``values`` that belongs to the reports."""
        rows = self._report_count if self._decorrelation is None else len(self._decorrelation)
        return residuals[:, :rows]

    def log_posterior(self, x: Floats, z: Floats, conditions: Conditions) -> Floats:
        """The density of the data and the coordinates given the conditions, up to a constant."""
        squares = self.values(x, z, conditions) ** 2
        if self._decorrelation is None:
            self.of_reports(squares)[:] = 0
        total = -squares.sum(axis=1) / 2
        for name, reports in self._reports.items() if self._decorrelation is None else ():
            total += reports.log_likelihood(x[reports.columns].T, conditions.scales[name])
        for name, (_, matrix) in self._penalties.items():
            total += log_normalizer(
                len(matrix), conditions.sds[name], conditions.correlations[name]
            )
        for column, level in self._coordinates.levels.items():
            total += np.log(_derivative(level.score, x[column]))
        return total

    def _single(self, values: Floats, conditions: Conditions) -> Floats:
        """The residuals that each read one of the ``columns``, for values (draw, column)."""
        coordinates = self._coordinates
        sizes = [len(reports.columns) for reports in self._reports.values()]
        ends = np.cumsum([*sizes, len(coordinates.levels), len(coordinates.columns)])
        *cells, levels, normal, log_scales = np.split(values, ends, axis=1)
        parts = [
            reports.residuals(own, conditions.scales[name])
            for (name, reports), own in zip(self._reports.items(), cells, strict=True)
        ]
        for level, own in zip(coordinates.levels.values(), levels.T, strict=True):
            parts.append(level.score(own)[:, None])
        parts.append((normal - coordinates.centres) / coordinates.sds)
        for name, own in zip(self._pinned, log_scales.T, strict=True):
            parts.append((own - np.log(conditions.scales[name]))[:, None] / PINNED_SD)
        return np.hstack(parts)

    def _decorrelated(self, rows: Floats) -> Floats:
        if self._decorrelation is None:
            return rows
        reports, others = np.split(rows, [self._report_count], axis=1)
        components = self._decorrelation.shape[1] - self._report_count
        inputs = np.concatenate([reports, rows[:, rows.shape[1] - components :]], axis=1)
        return np.concatenate([self._decorrelation @ inputs, others], axis=1)


def _derivative(function: Callable[[Floats], Floats], values: Floats) -> Floats:
    """Of a function that acts on each value alone."""
    return (function(values + _NUDGE) - function(values - _NUDGE)) / (2 * _NUDGE)
