"""The two ways from one τ to the next, and the linearized program that they are judged by."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from nlpepi.arrays import Floats
from nlpepi.errors import InputError, NlpepiError, SolveError
from nlpepi.estimators.local import inverse_root
from nlpepi.formulation.projection import Projection
from nlpepi.solver.ipopt import Solution
from nlpepi.solver.kkt import active_bounds

_PATIENCE = 15
_HALVINGS = 12
_ARMIJO = 1e-4
_NEWTON_STEPS = 12


def current_point(projection: Projection) -> Solution:
    """The Pyomo model's values as a point of the program, without multipliers."""
    for series in projection.series.values():
        series.rescale(projection.pyomo.scaling_factor)
    program = projection.program
    x, bounds = program.point(), program.bounds()
    multipliers = np.zeros(len(bounds.row_scale))
    return Solution(x, program.parameters(), bounds, multipliers, 0 * x, 0 * x, np.nan, 0, 0)


class Linearized:
    """The variables are ``point.x + tangent @ z``, and the residuals ``residual + slopes @ z``."""

    def __init__(self, projection: Projection, point: Solution) -> None:
        self.projection, self.point = projection, point
        self.residual = projection.residuals.values(point.x, point.p)

    @cached_property
    def tangent(self) -> Floats:
        try:
            return self.projection.tangent(self.point)
        except RuntimeError:
            remedy = "Check that every fitted series is above zero at the model's guesses."
            raise SolveError("The model's sensitivities do not exist here.", remedy) from None

    @cached_property
    def slopes(self) -> Floats:
        """√λ₁ PΦ' above √λ₂ Ω'."""
        return self.projection.residuals.jacobian(self.point.x, self.point.p) @ self.tangent

    def normal_equations(self, point: Solution | None = None) -> tuple[Floats, Floats]:
        """The matrix and the gradient of (2.10) at the τ of ``point``; without one, at τ = 0."""
        penalties, tangent, x = self.projection.penalties, self.tangent, self.point.x
        p, shares = (point or self.point).p, np.array([1.0, point is not None])
        matrix = self.slopes.T @ self.slopes + tangent.T @ (
            penalties.hessian(x, p, shares) @ tangent
        )
        return matrix, self.residual @ self.slopes + shares @ penalties.jacobian(x, p) @ tangent

    def norms(self) -> dict[str, float]:
        """The weighted norm of each series' residual."""
        return {name: float(linalg.norm(r)) for name, r in self._by_series(self.residual).items()}

    def noise(self) -> dict[str, float]:
        """The norm of each series' noise, estimated from what a step without penalty would leave.

        That takes in the model's own error, which on real data is the larger part. The step keeps
        to the best determined directions if there are enough of them to pass through every report.
        """
        matrix, gradient = self.normal_equations()
        held = np.not_equal(*active_bounds(self.point))
        free = linalg.null_space(self.tangent[held]) if held.any() else np.eye(len(matrix))
        values, vectors = np.linalg.eigh(free.T @ matrix @ free)
        counts = [int(cells.used.sum()) for cells in self.projection.layout.periods.values()]
        kept = np.flatnonzero(values > 1e-13 * values.max(initial=0))[::-1][: 2 * max(counts) // 3]
        directions = free @ vectors[:, kept]
        left = self.residual - self.slopes @ directions @ (gradient @ directions / values[kept])
        found = {}
        for name, part in self._by_series(left).items():
            # The step also takes up noise: one report's worth for each direction, and of running
            # totals nearly all the random walk that the noise of the reports adds up to.
            if self.projection.series[name].cumulative:
                taken = float(np.sum(np.diff(part) ** 2)) * (len(part) + 1) / 2
            else:
                taken = float(part @ part) * len(kept) / (sum(counts) - len(kept))
            found[name] = float(np.sqrt(part @ part + taken))
        return found

    def _by_series(self, residual: Floats) -> dict[str, Floats]:
        periods = self.projection.layout.periods
        parts = np.split(residual, np.cumsum([len(cells.ends) for cells in periods.values()]))
        return {name: part[periods[name].used] for name, part in zip(periods, parts, strict=False)}


class IpoptSteps:
    """Each step solves the program at its τ, from the last solution and its multipliers."""

    def __init__(self, projection: Projection, ipopt: Mapping[str, Any]) -> None:
        self._projection, self._ipopt = projection, ipopt
        self._last: Solution | None = None
        self.iterations = 0

    def take(self, tau: float) -> Linearized:
        self._projection.pyomo.tau.set_value(tau)
        if self._last is None and any(s.cumulative for s in self._projection.series.values()):
            self._approach(tau)
        found = self._solve(self._last, max_iter=min(_PATIENCE, self._ipopt["max_iter"]))
        if not (found.converged or found.out_of_time):
            self._approach(tau)
            found = self._solve(None, mu_init=1e-4)
        if not found.converged:
            raise SolveError(f"The fit did not converge: {found.stopped}.", found.likely_cause)
        self._last = found
        return Linearized(self._projection, found)

    def _solve(self, warm: Solution | None, **options: Any) -> Solution:
        found = self._projection.solve(warm, **{**self._ipopt, **options})
        self.iterations += found.iterations
        return found

    def _approach(self, tau: float) -> None:
        """Ipopt's iterates may leave the model far behind. Gauss-Newton's never leave it."""
        with suppress(NlpepiError):
            steps, before = GaussNewtonSteps(self._projection), None
            for _ in range(min(_PATIENCE, self._ipopt["max_iter"])):
                x = steps.take(tau).point.x
                self._projection.program.move_to(x)
                self.iterations += 1
                if before is not None and np.abs(x - before).max() < 0.02:
                    break
                before = x


class GaussNewtonSteps:
    """Each step is (2.10), shortened by backtracking and kept within the model's bounds.

    Where the papers integrate the model for each θ, this solves the program's constraints.
    """

    def __init__(self, projection: Projection) -> None:
        self._projection, self.iterations = projection, 0
        if len(projection.split[1]) < len(projection.program.constraints):
            raise InputError(
                "A Gauss-Newton step cannot keep a constraint that was added to the program.",
                "Use step=ipopt.",
            )
        point = self._on_the_model(current_point(projection).x)
        if point is None:
            remedy = "Check the guesses with 'nlpepi simulate', or use step=ipopt."
            raise SolveError("The model has no solution at its guesses.", remedy)
        self._here = Linearized(projection, point)

    def take(self, tau: float) -> Linearized:
        projection, here = self._projection, self._here
        projection.pyomo.tau.set_value(tau)
        projection.program.move_to(here.point.x)
        point = current_point(projection)
        matrix, gradient = here.normal_equations(point)
        z = _bounded_step(matrix, gradient, here.tangent, point)
        objective, length = self._objective(point), 1.0
        self.iterations += 1
        for _ in range(_HALVINGS):
            trial = self._on_the_model(point.x + length * here.tangent @ z, point)
            if trial and self._objective(trial) <= objective + _ARMIJO * length * gradient @ z:
                self._here = Linearized(projection, trial)
                break
            length /= 2
        return self._here

    def _objective(self, point: Solution) -> float:
        return float(self._projection.program.functions.values(point.x, point.p)[0])

    def _on_the_model(self, x: Floats, near: Solution | None = None) -> Solution | None:
        """Newton's method for the states and Ψ, with θ as it is in ``x``. None if it fails."""
        near = near or current_point(self._projection)
        functions, (dependent, defining) = (
            self._projection.program.functions,
            self._projection.split,
        )
        x, rows, scale = x.copy(), defining + 1, near.bounds.row_scale[defining]
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                defects = functions.values(x, near.p)[rows] * scale
                square = (functions.jacobian(x, near.p)[rows] * scale[:, None]).tocsc()[
                    :, dependent
                ]
                if not (np.isfinite(defects).all() and np.isfinite(square.data).all()):
                    return None
                try:
                    step = splu(square).solve(defects)
                except RuntimeError:
                    return None
                x[dependent] -= step
                if not np.abs(step).max() < 10:
                    return None
                if np.abs(step).max() < 1e-6:
                    return replace(near, x=x)
        return None


def _bounded_step(matrix: Floats, gradient: Floats, tangent: Floats, point: Solution) -> Floats:
    """The solution z of (2.10), or the nearest step to it that keeps the variables' bounds.

    The latter is a least-distance problem (Lawson and Hanson, Solving Least Squares Problems, 23).
    """
    root, bounds = inverse_root(matrix), point.bounds
    z = -root @ (gradient @ root)
    x, moves = point.x + tangent @ z, bounds.lower < bounds.upper
    below, above = moves & np.isfinite(bounds.lower), moves & np.isfinite(bounds.upper)
    excess = np.r_[(bounds.lower - x)[below], (x - bounds.upper)[above]]
    if (excess <= 0).all():
        return z
    normals = np.concatenate([tangent[below], -tangent[above]]) @ root
    lengths = np.maximum(linalg.norm(normals, axis=1), 1e-300)
    distance = (excess / lengths).max()
    system = np.vstack([normals.T, excess / distance]) / lengths
    target = np.eye(len(system))[-1]
    miss = system @ nnls(system, target, maxiter=50 * len(excess))[0] - target
    return z - distance * root @ miss[:-1] / miss[-1] if miss[-1] else 0 * z
