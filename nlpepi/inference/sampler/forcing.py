"""The leading components of process noise, as further unknowns that push on the model's equations.

Early process noise shifts a whole outbreak in time, as a change in a rate does, and the data see
only the sum. The two offset each other far from the estimate only if both pass through the
nonlinear model. So the components with the largest effects are variables, after the program's own.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from nlpepi.arrays import Floats
from nlpepi.formulation.linearization import Linearization
from nlpepi.formulation.problem import Problem
from nlpepi.solver.functions import Functions, numbered
from nlpepi.solver.ipopt import Solution
from nlpepi.solver.tangent import Definitions


class ForcedFunctions:
    """As ``Functions``, with ``forces`` (constraint, component) on the right of the constraints."""

    def __init__(self, own: Functions, forces: Floats) -> None:
        self._own, self._pushes = own, sparse.coo_array(np.pad(forces, ((1, 0), (0, 0))))
        self.shape = own.shape[0], own.shape[1] + forces.shape[1]
        rows, columns = own.jacobian_pattern
        self.jacobian_pattern = (
            np.r_[rows, self._pushes.row],
            np.r_[columns, own.shape[1] + self._pushes.col],
        )
        self.jacobian_places = numbered(self.jacobian_pattern, self.shape)

    def values(self, x: Floats, p: Floats) -> Floats:
        own, components = np.split(x, [self._own.shape[1]])
        return self._own.values(own, p) - self._pushes @ components

    def jacobian_entries(self, x: Floats, p: Floats) -> Floats:
        entries = self._own.jacobian_entries(x[: self._own.shape[1]], p)
        constant = np.multiply.outer(-self._pushes.data, np.ones(entries.shape[1:]))
        return np.concatenate([entries, constant])


class ForcedLinearization(Linearization):
    """The last variables are the components. Without process noise there are none."""

    def __init__(self, problem: Problem, solution: Solution, forces: Floats) -> None:
        super().__init__(problem, solution)
        self.forces, own = forces, problem.program.functions
        self.functions: Any = ForcedFunctions(own, forces) if forces.size else own

    @classmethod
    def of(cls, point: Linearization, forces: Floats) -> Self:
        """At a point of the program, where every component is zero."""
        bounds, zeros = point.solution.bounds, np.zeros(forces.shape[1])
        lower, upper = np.r_[bounds.lower, zeros - np.inf], np.r_[bounds.upper, zeros + np.inf]
        bounds = replace(bounds, lower=lower, upper=upper)
        solution = Solution.at(np.r_[point.solution.x, zeros], point.solution.p, bounds)
        return cls(point.problem, solution, forces)

    def moved_to(self, x: Floats) -> Self:
        return type(self)(self.problem, replace(self.solution, x=x), self.forces)

    @cached_property
    def definitions(self) -> Definitions:
        return Definitions(self.functions, self.solution, *self.problem.split)
