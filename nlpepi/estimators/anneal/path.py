"""One annealing path: from a random start, up the levels, on one compiled program."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.estimators.anneal.plan import Plan
from nlpepi.estimators.anneal.start import random_start
from nlpepi.formulation.readout import Paths
from nlpepi.solver.ipopt import Solution, minimize

# The noise starts so high that the measurements are held only to this share of their size, and
# falls by steps to what the cost implies. The first solves therefore see a smooth problem.
_FIRST_SD, _FASTEST_FALL, _MOST_ROUNDS = 0.1, 10.0, 20
# A level is solved again until the logarithm of the noise changes by less than this.
_SETTLED_ON_THE_WAY, _SETTLED_AT_THE_TOP = 0.7, 0.02
_MOST_FAILURES = 3
# While one part of the cost is below this share, a new level does not move the path.
_NEGLIGIBLE = 0.003
# In typical sizes: how loosely each unknown is held where it was, which keeps paths apart
# where the data do not bring them together.
_TETHER = 3.0
# The barrier stays at one weight, so that each solution is an interior start for the next. A larger
# one saves iterations, but pushes every path to the same point and so hides what is undetermined.
_BARRIER = 1e-5
_IPOPT = {
    "mu_target": _BARRIER,
    "bound_relax_factor": 0.0,
    "mumps_pivot_order": 2,
    "fast_step_computation": "yes",
    "tol": 1e-4,
    "compl_inf_tol": _BARRIER,
    # Where weights span ten orders, the objective measures progress better than its gradient.
    "acceptable_tol": 1e20,
    "acceptable_dual_inf_tol": 1e20,
}
# A warm start that takes longer than this, on the way and at the top, is jammed against bounds.
_WARM_ITERATIONS = 25, 75
_WARM = {"mu_init": _BARRIER} | dict.fromkeys(
    ["warm_start_bound_push", "warm_start_bound_frac", "warm_start_mult_bound_push"], 1e-16
)


@dataclass(frozen=True, eq=False)
class Level:
    """``costs`` are the measurement error and the model error, with their weights."""

    costs: Floats
    constants: Mapping[str, float]
    iterations: int
    converged: bool


@dataclass(frozen=True, eq=False)
class Climb:
    """A path's levels as far as it came, and its end: the top, if ``solution`` converged."""

    levels: tuple[Level, ...]
    solution: Solution
    paths: Paths
    noise: float

    @property
    def iterations(self) -> int:
        return sum(level.iterations for level in self.levels)

    @property
    def costs(self) -> Floats:
        return self.levels[-1].costs


def climb(plan: Plan, rng: np.random.Generator) -> Climb:
    """A level that fails is passed over, unless several in a row do or time has run out."""
    climber = _Climber(plan, random_start(plan.layout, plan.form.unit, rng))
    levels = [climber.solve(0)]
    for rung in range(1, len(plan.levels)):
        failures = sum(not level.converged for level in levels[-_MOST_FAILURES:])
        if failures == _MOST_FAILURES or climber.solution.out_of_time:
            break
        levels.append(_unmoved(plan, levels[-1], rung) or climber.solve(rung))
    paths = climber.action.paths(climber.solution.x)
    return Climb(tuple(levels), climber.solution, paths, climber.noise)


def _unmoved(plan: Plan, below: Level, rung: int) -> Level | None:
    """A level without a solve, where the heavier side is met so closely that nothing would move.

    The residuals of that side are then its multipliers over its weight, and the others stay.
    """
    ratio = plan.model_weights[rung] / plan.model_weights[rung - 1]
    met = plan.weights(rung - 1).argmax()
    costs = below.costs * [(ratio**2, ratio), (1, 1 / ratio)][met]
    still = all(each[met] < _NEGLIGIBLE * each.sum() for each in (costs, below.costs))
    if still and below.converged and rung < plan.top:
        return replace(below, costs=costs, iterations=0)
    return None


class _Climber:
    solution: Solution

    def __init__(self, plan: Plan, start: Paths) -> None:
        self._plan, self.action = plan, plan.load()
        self.action.start(start)
        self.noise = _FIRST_SD * plan.size / plan.form.unit / float(plan.error_sds(1.0, 0)[0])
        self._noisy = False
        program = self.action.program
        self._x, self._p, self._bounds = program.point(), program.parameters(), program.bounds()
        self._p[self.action.sd_places] = plan.error_sds(self.noise, 0)
        self.action.tether(self._x, self._p, _TETHER * plan.typical_sizes)
        self._warm: Solution | None = None

    def solve(self, rung: int) -> Level:
        """Solve one level and estimate the noise by turns."""
        plan, action, iterations = self._plan, self.action, 0
        settled = _SETTLED_AT_THE_TOP if rung == plan.top else _SETTLED_ON_THE_WAY
        for _ in range(_MOST_ROUNDS):
            iterations += self._minimize(rung)
            costs = action.costs(self.solution.x, self.solution.p) * plan.weights(rung)
            if not self.solution.converged:
                break
            before, implied = self.noise, plan.noise(costs, rung)
            self._noisy = implied > before / 2
            self.noise = max(implied, before / _FASTEST_FALL, plan.least_noise)
            if abs(math.log(self.noise / before)) < settled:
                break
        constants = {n: float(v[0]) for n, v in action.paths(self.solution.x).values.items()}
        return Level(costs, constants, iterations, self.solution.converged)

    def _minimize(self, rung: int) -> int:
        """From the last solution, with its multipliers and failing that without."""
        plan, action = self._plan, self.action
        x, p, sds = self._x.copy(), self._p.copy(), plan.error_sds(self.noise, rung)
        # With the multipliers held, each lifted error is proportional to its sd.
        for columns, change in zip(action.error_columns, sds / p[action.sd_places], strict=True):
            x[columns] *= change
        p[action.sd_places] = sds
        if self._noisy:
            # Against noise the tether has some pull, so it follows the path and leaves no bias.
            action.tether(x, p, _TETHER * plan.typical_sizes)

        options, iterations = {**_IPOPT, **self._tolerances(rung), **plan.ipopt}, 0
        for warm in dict.fromkeys([self._warm, None]):
            patience = min(options["max_iter"], _WARM_ITERATIONS[rung == plan.top])
            settings = {**options, **_WARM, "max_iter": patience} if warm else options
            self.solution = minimize(action.program.functions, x, p, self._bounds, warm, settings)
            iterations += self.solution.iterations
            if self.solution.converged or self.solution.out_of_time:
                break
        self._warm = self.solution if self.solution.converged else None
        if np.isfinite(self.solution.x).all():
            self._x, self._p = self.solution.x, p
        return iterations

    def _tolerances(self, rung: int) -> dict[str, Any]:
        """A level on the way need only be solved well enough to start the next."""
        top = rung == self._plan.top
        violation = (1e-4 if top else 0.1) * self.noise / self._plan.form.unit
        return {
            "constr_viol_tol": violation,
            "acceptable_constr_viol_tol": violation,
            "acceptable_obj_change_tol": 1e-6 if top else 0.02,
            "acceptable_compl_inf_tol": (1 if top else 100) * _BARRIER,
            "acceptable_iter": 2 if top else 1,
        }
