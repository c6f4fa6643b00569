"""Gauss-Newton steps on a least-squares program whose residuals are variables of their own."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from nlpepi.arrays import Floats, Integers
from nlpepi.solver.condensed import DEEPEST, Condensed
from nlpepi.solver.functions import Functions
from nlpepi.solver.ipopt import Bounds, Solution

_MOST_HALVINGS, _MOST_CUTS = 30, 20
_SUFFICIENT = 1e-4
# The fall in the objective, relative to it or to 1, that is not worth another step.
_NEGLIGIBLE = 1e-8


class Iterate(Solution):
    """A point that these steps reached. It has no multipliers, and borrows Ipopt's codes."""

    @property
    def stopped(self) -> str:
        return super().stopped.replace("Ipopt", "Gauss-Newton")


@dataclass(frozen=True, eq=False)
class Lifted:
    """Each of the ``defining`` rows gives one ``dependent`` variable from earlier ones.

    Leaving out the curvature of those rows then turns Newton's step into Gauss and Newton's on the
    other variables. There must be no other rows. A variable with equal bounds is held.
    """

    functions: Functions
    dependent: Integers
    defining: Integers

    def objective(self, x: Floats, p: Floats) -> float:
        return float(self.functions.values(x, p)[0])

    def restorer(self, x: Floats, p: Floats) -> _Restorer:
        """A function that puts the dependent variables right, at any point."""
        square = self.functions.jacobian(x, p)[self.defining + 1][:, self.dependent]
        return _Restorer(self, p, splu(square.tocsc()))

    def factorize(
        self, hessian: sparse.csr_array, jacobian: sparse.csr_array, columns: Integers
    ) -> Condensed:
        """The KKT matrix of the defining rows in these columns, which must be in order."""
        places = np.searchsorted(columns, self.dependent)
        return Condensed(hessian, jacobian, places, np.arange(len(self.defining)))

    def direction(self, x: Floats, p: Floats, bounds: Bounds) -> Floats:
        """The full step from a restored point, within the bounds. RuntimeError if there is none."""
        free = np.union1d(np.flatnonzero(bounds.lower < bounds.upper), self.dependent)
        rows = self.functions.jacobian(x, p)
        only_objective = np.eye(1, self.functions.shape[0])[0]
        hessian = self.functions.hessian(x, p, only_objective)[free][:, free]
        jacobian = rows[self.defining + 1][:, free] * bounds.row_scale[self.defining, None]
        factor = self.factorize(hessian, jacobian.tocsr(), free)

        def response(forces: Floats) -> Floats:
            padding = np.zeros((len(self.defining), forces.shape[1]))
            return factor.solve(np.vstack([forces, padding]))[: len(free)]

        step = np.zeros(len(x))
        room = (bounds.lower - x)[free], (bounds.upper - x)[free]
        step[free] = _within(response(-rows[[0]][:, free].toarray().T)[:, 0], *room, response)
        if not np.isfinite(step).all():
            raise RuntimeError("The step is not a number.")
        return step

    def advance(
        self, x: Floats, p: Floats, step: Floats, bounds: Bounds, *, search: bool
    ) -> Floats:
        """x + step, restored. ``search`` halves it until Armijo's rule holds, or drops it."""
        restore, here = self.restorer(x, p), self.objective(x, p)
        # A step back inside the bounds may have to climb.
        outside = (np.maximum(bounds.lower - x, x - bounds.upper) > 1e-6).any()
        slope = min(float((self.functions.jacobian(x, p)[[0]] @ step)[0]), 0.0)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = restore(x + length * step)
            there = self.objective(trial, p)
            enough = there <= here + _SUFFICIENT * length * slope
            if not search or enough or (outside and there < 2 * here):
                return trial
        return x

    def minimize(
        self, x: Floats, p: Floats, bounds: Bounds, steps: int, seconds: float, *, search: bool
    ) -> Iterate:
        """Step until the objective stops falling."""
        deadline, code, count = time.monotonic() + seconds, -1, 0
        try:
            x = self.restorer(x, p)(x)
            while code == -1 and count < steps:
                before, count = self.objective(x, p), count + 1
                x = self.advance(x, p, self.direction(x, p, bounds), bounds, search=search)
                if not np.isfinite(after := self.objective(x, p)):
                    code = 4
                elif abs(before - after) < _NEGLIGIBLE * max(abs(after), 1):
                    code = 0
                elif time.monotonic() > deadline:
                    code = -5
        except RuntimeError:
            code = -3
        return self.iterate(x, p, bounds, count, code)

    def iterate(self, x: Floats, p: Floats, bounds: Bounds, steps: int, code: int) -> Iterate:
        rows, columns = np.zeros(len(bounds.row_scale)), np.zeros(len(x))
        return Iterate(x, p, bounds, rows, columns, columns, self.objective(x, p), steps, code)


@dataclass(frozen=True, eq=False)
class _Restorer:
    """The rows' Jacobian is triangular with a constant diagonal, so that chord iterations on it
    are exact after as many rounds as the longest chain of definitions."""

    lifted: Lifted
    p: Floats
    factor: sparse.linalg.SuperLU

    def __call__(self, x: Floats) -> Floats:
        x, lifted = x.copy(), self.lifted
        with np.errstate(all="ignore"):
            for _ in range(DEEPEST):
                change = self.factor.solve(lifted.functions.values(x, self.p)[lifted.defining + 1])
                x[lifted.dependent] -= change
                if not np.abs(change).max() > 1e-7:
                    break
        return x


def _within(
    step: Floats, lower: Floats, upper: Floats, response: Callable[[Floats], Floats]
) -> Floats:
    """The minimum of a convex quadratic within bounds, from its free minimum ``step``.

    ``response`` gives the move that each column of forces causes. The bounds that are crossed are
    collected round by round, and their forces found from the dual problem.
    """
    places, signs = np.empty(0, dtype=int), np.empty(0)
    moves, bounded = np.empty((len(step), 0)), step
    for _ in range(_MOST_CUTS):
        excess = np.maximum(lower - bounded, bounded - upper)
        excess[places] = 0
        crossed = np.flatnonzero(excess > 1e-9)
        if not len(crossed):
            break
        # Neighbouring nodes cross together, and holding a few of them holds the rest.
        crossed = np.union1d(crossed[:: len(crossed) // 40 + 1], [excess.argmax()])
        side = np.where(bounded[crossed] < lower[crossed], 1.0, -1.0)
        forces = np.zeros((len(step), len(crossed)))
        forces[crossed, np.arange(len(crossed))] = side
        places, signs = np.r_[places, crossed], np.r_[signs, side]
        moves = np.column_stack([moves, response(forces)])

        gram = signs[:, None] * moves[places]
        short = signs * (np.where(signs > 0, lower[places], upper[places]) - step[places])
        scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-30))
        values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
        roots = np.sqrt(np.maximum(values, 1e-12))
        target = vectors.T @ (scale * short) / roots
        pushes = nnls(roots[:, None] * vectors.T, target, maxiter=100 * len(places))[0]
        bounded = step + moves @ (scale * pushes)
    return bounded
