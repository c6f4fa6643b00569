"""Gauss-Newton steps on a least-squares program, which never leave its constraints."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nlpepi.arrays import Floats
from nlpepi.errors import InputError, SolveError
from nlpepi.solver.active import forces_within
from nlpepi.solver.effort import Effort, record
from nlpepi.solver.factorization import DEEPEST, Condensed, Reduced, factorized
from nlpepi.solver.functions import Functions
from nlpepi.solver.ipopt import Bounds, Solution
from nlpepi.solver.tangent import Definitions, Split

NAME = "Gauss-Newton"
_MOST_HALVINGS = 30
_SUFFICIENT = 1e-4
_NO_STEP = "A Gauss-Newton step could not be computed.", "Raise tau, or use step=ipopt."
# The fall in the objective, relative to it or to 1, that is not worth another step.
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True, eq=False)
class GaussNewton:
    """The rows of ``split`` determine its dependent variables, and steps move the others.

    By default the residuals are variables of their own, and each row gives one variable from
    earlier ones: leaving out the rows' curvature then turns Newton's step into Gauss and Newton's.
    Otherwise ``curvature`` gives their matrix at (x, p), and the rows may be implicit.
    A variable with equal bounds is held.
    """

    functions: Functions
    split: Split
    curvature: Callable[[Floats, Floats], sparse.csr_array] | None = None

    def objective(self, x: Floats, p: Floats) -> float:
        return float(self.functions.values(x, p)[0])

    @np.errstate(all="ignore")
    def restored(self, x: Floats, p: Floats, bounds: Bounds) -> Floats:
        """With the dependent variables put right by Newton's method; NaN if that fails."""
        for round_ in range(DEEPEST):
            # Explicit rows are triangular with a constant diagonal, so one factor serves them.
            if self.curvature or not round_:
                definitions = Definitions(self.functions, Solution.at(x, p, bounds), *self.split)
            try:
                change = definitions.response(self.functions.values(x, p)[1:, None])[:, 0]
            except RuntimeError:
                break
            x = x - change
            if not np.abs(change).max() > 1e-6:
                return x
            if self.curvature and np.abs(change).max() > 10:
                break
        return x * np.nan

    def direction(self, x: Floats, p: Floats, bounds: Bounds) -> Floats:
        """The full step from a restored point, within the bounds."""
        dependent, defining = self.split
        if len(defining) < len(bounds.row_scale):
            cause = "A Gauss-Newton step cannot keep a constraint that was added to the program."
            raise InputError(cause, "Use step=ipopt.")
        held, first = bounds.lower == bounds.upper, np.eye(1, self.functions.shape[0]).T
        held[dependent] = False
        hessian = (
            self.curvature(x, p) if self.curvature else self.functions.hessian(x, p, first[:, 0])
        )
        definitions = Definitions(self.functions, Solution.at(x, p, bounds), *self.split)
        rows, reduction = np.ones(len(defining), bool), Reduced if self.curvature else Condensed
        try:
            solve = factorized(hessian, definitions, held, rows, reduction)
        except RuntimeError:
            raise SolveError(*_NO_STEP) from None

        def response(forces: Floats) -> Floats:
            return solve(forces, np.zeros((len(rows), forces.shape[1])))[0]

        step = response(-self.functions.values_and_gradient(x[:, None], p[:, None], first)[1])[:, 0]
        if (forces := forces_within(step, bounds.lower - x, bounds.upper - x, response)).any():
            step += response(forces[:, None])[:, 0]
        if not np.isfinite(step).all():
            raise SolveError(*_NO_STEP)
        record(Effort(newton_steps=1))
        return step

    def advance(
        self, x: Floats, p: Floats, step: Floats, bounds: Bounds, *, search: bool = True
    ) -> Floats:
        """x + step, restored. ``search`` halves it until Armijo's rule holds, or drops it."""
        here = self.objective(x, p)
        # A step back inside the bounds may have to climb.
        outside = (np.maximum(bounds.lower - x, x - bounds.upper) > 1e-6).any()
        slope = min(float((self.functions.jacobian(x, p)[[0]] @ step)[0]), 0.0)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = self.restored(x + length * step, p, bounds)
            there = self.objective(trial, p)
            enough = there <= here + _SUFFICIENT * length * slope
            if not search or enough or (outside and there < 2 * here):
                return trial
        return x

    def minimize(self, start: Solution, steps: int, seconds: float, *, search: bool) -> Solution:
        """Step until the objective stops falling."""
        x, p, bounds = start.x, start.p, start.bounds
        deadline, code, count = time.monotonic() + seconds, -1, 0
        try:
            x = self.restored(x, p, bounds)
            while code == -1 and count < steps:
                before, count = self.objective(x, p), count + 1
                x = self.advance(x, p, self.direction(x, p, bounds), bounds, search=search)
                if not np.isfinite(after := self.objective(x, p)):
                    code = 4
                elif abs(before - after) < _NEGLIGIBLE * max(abs(after), 1):
                    code = 0
                elif time.monotonic() > deadline:
                    code = -5
        except SolveError:
            code = -3
        record(Effort(solves=1))
        return Solution.at(x, p, bounds, self.objective(x, p), count, code, NAME)
