"""The iteration (3.12)-(3.13) of Luo et al.: the parameters and the states, moved by turns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nlpepi.arrays import Floats, Integers
from nlpepi.errors import SolveError
from nlpepi.execution.progress import progress
from nlpepi.formulation.spectral import Spectral
from nlpepi.solver.ipopt import Bounds, Solution, minimize

_ADVICE = (
    "Keep line_search on, lower damping, raise tau, or take fewer terms. updates=both is the "
    "sturdiest."
)


class Sweep(NamedTuple):
    """Where one iteration ended. The last two are the sums of squares of the objective."""

    iteration: int
    tau: float
    ode_residual: float
    misfit: float


@dataclass(frozen=True, eq=False)
class Sweeps:
    """One iteration for each of ``taus``, which are in the units of the program's objective.

    Each moves θ and then u, or with ``together`` both at once. A move is Ipopt's solution for
    those unknowns, or one Gauss-Newton step. ``damping`` is the share that u takes of its move.
    """

    taus: Sequence[float]
    gauss_newton: bool
    together: bool
    damping: float
    line_search: bool
    ipopt: Mapping[str, Any]

    def run(self, spectral: Spectral, x: Floats, p: Floats) -> tuple[Solution, list[Sweep]]:
        """From the point x, with the program's parameters p. The Pyomo model stays put."""
        bounds, lifted, p = spectral.program.bounds(), spectral.lifted, p.copy()
        theta, states = spectral.blocks()
        moves = [(states, 1.0), (theta, self.damping)]
        [place], history = spectral.program.places([spectral.pyomo.tau]), []
        x, count = lifted.restorer(x, p)(x), 0
        with progress("iterations", total=len(self.taus)) as done:
            for number, tau in enumerate(self.taus, 1):
                p[place] = tau
                for held, share in [(None, 1.0)] if self.together else moves:
                    limits = _holding(bounds, x, *held) if held else bounds
                    step, spent = self._step(spectral, x, p, limits)
                    x = lifted.advance(x, p, share * step, limits, search=self.line_search)
                    count += spent
                    if not np.isfinite(lifted.objective(x, p)):
                        raise SolveError(f"The fit diverged in iteration {number}.", _ADVICE)
                history.append(Sweep(number, tau, *2 * spectral.parts.values(x, p)))
                done()
        return lifted.iterate(x, p, bounds, count, 0), history

    def _step(self, spectral: Spectral, x: Floats, p: Floats, limits: Bounds) -> tuple[Floats, int]:
        """The full move, and the number of linear systems that it took."""
        if self.gauss_newton:
            try:
                return spectral.lifted.direction(x, p, limits), 1
            except RuntimeError:
                raise SolveError("A Gauss-Newton step could not be computed.", _ADVICE) from None
        found = minimize(spectral.program.functions, x, p, limits, None, self.ipopt)
        if not found.converged:
            raise SolveError(f"A step did not converge: {found.stopped}.", found.likely_cause)
        return found.x - x, found.iterations


def _holding(bounds: Bounds, x: Floats, held: Integers, curves: Integers) -> Bounds:
    """The ``curves`` that the held unknowns make up cannot move either, so they need no bounds."""
    lower, upper = bounds.lower.copy(), bounds.upper.copy()
    lower[held] = upper[held] = x[held]
    lower[curves], upper[curves] = -np.inf, np.inf
    return replace(bounds, lower=lower, upper=upper)
