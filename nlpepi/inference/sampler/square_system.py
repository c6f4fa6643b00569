"""One draw's equations as a program for Ipopt, for ``solver=ipopt``.

The program has as many constraints as variables, and no objective. Its variables are the fit's,
with the sampler's coordinates in place of the free unknowns.
"""

from __future__ import annotations

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.inference.sampler.conditions import Conditions
from nlpepi.inference.sampler.coordinates import Coordinates
from nlpepi.inference.sampler.forcing import ForcedLinearization
from nlpepi.inference.sampler.residuals import Residuals
from nlpepi.solver.ipopt import Bounds, minimize

_TOLERANCE, _MOST_ITERATIONS = 1e-6, 50


class SquareSystem:
    """The model's constraints, and then ``projection`` times the residuals less ``standard``."""

    hessian_pattern = np.zeros(1, dtype=int), np.zeros(1, dtype=int)

    def __init__(
        self,
        point: ForcedLinearization,
        coordinates: Coordinates,
        residuals: Residuals,
        conditions: Conditions,
        projection: Floats,
        standard: Floats,
    ) -> None:
        self._point, self._coordinates, self._residuals = point, coordinates, residuals
        self._conditions, self._projection, self._standard = conditions, projection, standard
        self._functions = point.functions
        self._dependent = np.setdiff1d(residuals.columns, coordinates.free)
        rows, columns = self._functions.jacobian_pattern
        self._constraints, read = rows > 0, np.r_[coordinates.free, self._dependent]
        own_rows = self._functions.shape[0] + np.repeat(np.arange(len(standard)), len(read))
        self.jacobian_pattern = (
            np.r_[rows[self._constraints], own_rows],
            np.r_[columns[self._constraints], np.tile(read, len(standard))],
        )

    def solve(self, x: Floats, z: Floats, p: Floats) -> tuple[Floats, Floats, bool]:
        """The variables, the coordinates, and whether Ipopt converged."""
        own, start, free = self._point.solution.bounds, x.copy(), self._coordinates.free
        start[free], fixed = z, own.lower == own.upper
        lower, upper = np.where(fixed, x, -np.inf), np.where(fixed, x, np.inf)
        scale = np.r_[own.row_scale, np.ones(len(z))]
        bounds = Bounds(lower, upper, 0 * scale, 0 * scale, scale)
        options = self._point.problem.solver.options(tol=_TOLERANCE, max_iter=_MOST_ITERATIONS)
        found = minimize(self, start, p, bounds, None, options)
        x, z = self._split(found.x)
        return x[:, 0], z[:, 0], found.converged

    def values(self, x: Floats, p: Floats) -> Floats:
        x, z = self._split(x)
        gap = self._projection @ self._residuals.values(x, z, self._conditions)[0] - self._standard
        return np.r_[0.0, self._functions.values(x[:, 0], p)[1:], gap]

    def jacobian_entries(self, x: Floats, p: Floats) -> Floats:
        (x, z), free, residuals = self._split(x), self._coordinates.free, self._residuals
        slopes = np.ones(len(x))
        slopes[free] = self._coordinates.slopes(z)[:, 0]
        entries = self._functions.jacobian_entries(x[:, 0], p)
        entries = (entries * slopes[self._functions.jacobian_pattern[1]])[self._constraints]
        by_free = residuals.jacobian(x, z, self._conditions, residuals.columns[:, None] == free)[0]
        selection = residuals.columns[:, None] == self._dependent
        by_dependent = residuals.of_columns(x, self._conditions, selection)[0]
        through = self._projection[:, : len(by_dependent)] @ by_dependent
        return np.r_[entries, np.hstack([self._projection @ by_free, through]).ravel()]

    def hessian_entries(self, x: Floats, p: Floats, weights: Floats) -> Floats:
        """The constraints alone determine each step."""
        return np.zeros(1)

    def _split(self, variables: Floats) -> tuple[Floats, Floats]:
        x, z = variables[:, None].copy(), variables[self._coordinates.free, None]
        x[self._coordinates.free] = self._coordinates.variables(z)
        return x, z
