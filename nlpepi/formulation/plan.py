"""The program of a plan: one ``Problem`` for each scenario, all under the same levers.

    minimize    effort, or the total of the first scenario
    subject to  each scenario's collocated model, with 0 ≤ use ≤ 1
                excess(t) ≤ 0 for each limit, in each scenario, at all times
                effort ≤ budget

The limits are elastic: each may be broken at a high price, which no plan pays if it can avoid it.
So the program always has a solution, and where no plan meets the limits it gives the nearest.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo

from nlpepi.arrays import Floats
from nlpepi.formulation.blocks.unknowns import combinations
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.grid.mesh import Mesh
from nlpepi.formulation.problem import Problem
from nlpepi.formulation.trajectory import Paths
from nlpepi.simulation.simulator import INSTANT
from nlpepi.solver.ipopt import Solution, Watch
from nlpepi.solver.program import Program, assign

# Among plans that are equally good, these choose the lighter and the steadier one.
_IDLE_EFFORT, _STEADINESS = 1e-4, 2e-3
# A plan for a few draws could gain a trifle by following their every turn, which fresh ones lack.
_STEADINESS_FOR_DRAWS = 2.0
# The barrier leaves a smaller share of the multipliers than this on limits that do not bind.
_IDLE_PRICE = 0.01
# The rows are scaled already. A small barrier keeps each solve near its own start.
_OPTIONS = {
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "fast_step_computation": "yes",
}
_COLD = {"mu_init": 1e-2, "bound_push": 1e-3, "bound_frac": 1e-3}


@dataclass(frozen=True, eq=False)
class Aim:
    """What is asked of a plan. ``uses`` are curves of steps that last ``days`` each.

    ``excesses`` are observables, each a limit's relative excess. Effort is Σ days · use^``power``.
    ``total`` is the observable to minimize, if not the effort.
    """

    uses: tuple[str, ...]
    days: Floats
    excesses: tuple[str, ...]
    power: int
    budget: float | None
    total: str | None

    def effort(self, use: Floats) -> Floats:
        """Of plans (..., lever, step)."""
        return (use**self.power @ self.days).sum(axis=-1)

    def afforded(self, use: Floats) -> Floats:
        """The same plans, scaled down if they are beyond the budget."""
        if self.budget is None:
            return use
        shares = self.budget / np.maximum(self.effort(use), self.budget)
        return use * shares[..., None, None] ** (1 / self.power)

    @property
    def most_effort(self) -> float:
        return len(self.uses) * float(self.days.sum())


def hull(mesh: Mesh, values: Sequence[Any]) -> Iterator[Any]:
    """Points whose largest is at least the largest of the interpolant, between the nodes too.

    They are the Bézier control points of each half of each element's parabola.
    """
    yield values[0]
    for length, (first, middle, last) in zip(mesh.lengths, mesh.elements.tolist(), strict=True):
        if length > 2 * INSTANT:
            tilt = (values[last] - values[first]) / 4
            yield from (values[middle] - tilt, values[middle] + tilt)
        yield values[last]


class PlanProgram:
    """The objective is in days of effort, and ``size`` is the total that counts as all of them."""

    def __init__(
        self,
        discretizations: Sequence[Discretization],
        aim: Aim,
        size: float,
        options: Mapping[str, float],
    ) -> None:
        self.aim = aim
        self.scenarios = [Problem(discretization) for discretization in discretizations]
        self._size, self._options = size, {**_OPTIONS, **options}
        self.pyomo = m = pyo.ConcreteModel()
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.slack = pyo.Var(aim.excesses, bounds=(0, None))
        m.margin = pyo.Param(aim.excesses, mutable=True, initialize=0.0)
        m.price = pyo.Param(mutable=True, initialize=1.0)
        m.same_use, m.limit = pyo.ConstraintList(), pyo.Constraint(pyo.Any)
        self._use = list(self.scenarios[0].pyomo.coefficient.values())
        for k, scenario in enumerate(self.scenarios):
            scenario.load(scenario.discretization)
            m.add_component(f"scenario_{k}", scenario.pyomo)
            for own, use in zip(scenario.pyomo.coefficient.values(), self._use, strict=True):
                if own is not use:
                    own.bounds = None, None
                    m.same_use.add(own == use)
            for name in aim.excesses:
                points = hull(scenario.discretization.mesh, scenario.at_nodes(name).entries())
                for i, point in enumerate(points):
                    m.limit[k, name, i] = point + m.margin[name] - m.slack[name] <= 0
                    m.scaling_factor[m.limit[k, name, i]] = 1.0

        first, days = self.scenarios[0], aim.days.tolist()
        levers = [first.unknowns.coefficients[name] for name in aim.uses]
        cost = sum(d * u**aim.power for use in levers for d, u in zip(days, use, strict=True))
        m.budget = pyo.Constraint(
            expr=pyo.Constraint.Skip if aim.budget is None else cost <= aim.budget
        )
        self.unit = size / aim.most_effort if aim.total else 1.0
        if aim.total:
            mesh = first.discretization.mesh
            whole = mesh.quadrature(mesh.edges[:1], mesh.edges[-1:])
            [self._total] = combinations(whole, first.at_nodes(aim.total).entries())
            cost = self._total / self.unit + _IDLE_EFFORT * cost
        changes = sum((b - a) ** 2 for use in levers for a, b in pairwise(use))
        broken = m.price * aim.most_effort * sum(m.slack.values())
        steadiness = _STEADINESS_FOR_DRAWS if discretizations[1:] else _STEADINESS
        m.objective = pyo.Objective(expr=cost + broken + steadiness * changes)
        self.program = Program(m)

    def start(
        self, use: Floats, states: Sequence[Floats], offsets: Floats, excess: Floats, price: float
    ) -> None:
        """From a plan, each scenario's states under it at the nodes, and each limit's excess.

        An excess of 100 % then costs ``price`` times the full use of all levers.
        """
        self.pyomo.price.set_value(price)
        coefficients = dict(zip(self.aim.uses, use[:, None], strict=True))
        for scenario, path in zip(self.scenarios, states, strict=True):
            scenario.start(Paths(path[None], {}, coefficients), offsets)
        assign(self.pyomo.slack.values(), np.maximum(excess, 0))

    def solve(self, warm: Solution | None = None, watch: Watch | None = None) -> Solution:
        options: dict[str, Any] = {**self._options, **({} if warm else _COLD)}
        return self.program.solve(warm, watch=watch, **options)

    def margins(self) -> Floats:
        return np.array([margin.value for margin in self.pyomo.margin.values()])

    def tighten(self, by: Floats) -> None:
        assign(self.pyomo.margin.values(), self.margins() + by)

    def use(self) -> Floats:
        """(lever, step)."""
        use = np.clip([u.value for u in self._use], 0, 1).reshape(len(self.aim.uses), -1)
        # An interior point stops just short of its bounds.
        return self.aim.afforded(np.where(np.minimum(use, 1 - use) < 1e-4, use.round(), use))

    def error_of_total(self, exact: float) -> float:
        return abs(pyo.value(self._total) - exact) / self._size if self.aim.total else 0.0

    def slack(self) -> Floats:
        return np.array([slack.value for slack in self.pyomo.slack.values()])

    def prices(self, solution: Solution) -> tuple[Floats, float]:
        """What is saved by a unit more of each excess (scenario, limit), and of the budget."""
        m, multipliers = self.pyomo, self.unit * solution.multipliers
        prices = np.zeros((len(self.scenarios), len(self.aim.excesses)))
        for (k, name, _), row in zip(m.limit, self.program.rows(m.limit.values()), strict=True):
            prices[k, self.aim.excesses.index(name)] += multipliers[row]
        prices[prices < _IDLE_PRICE * max(prices.sum(), self.unit)] = 0
        return prices, float(multipliers[self.program.rows(m.budget.values())].sum())
