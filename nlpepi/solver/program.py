"""A Pyomo model, compiled once and solved as often as its parameters change."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Objective, Var, value

from nlpepi.arrays import Floats, Integers
from nlpepi.errors import InputError
from nlpepi.solver.functions import Functions
from nlpepi.solver.ipopt import Bounds, Solution, minimize
from nlpepi.solver.tracing import Symbols, Terms


def assign(entries: Iterable[Any], values: Any) -> None:
    """Set mutable parameters, or variables that are not fixed, from an array or a number."""
    entries = list(entries)
    numbers = np.broadcast_to(np.asarray(values, dtype=float), len(entries)).tolist()
    if entries and entries[0].is_variable_type():
        for entry, number in zip(entries, numbers, strict=True):
            if not entry.fixed:
                entry.set_value(number, skip_validation=True)
    else:
        for entry, number in zip(entries, numbers, strict=True):
            if entry(exception=False) != number:
                entry.set_value(number)


class Program:
    """The active objective and constraints of a model.

    The model stays the one source of values, bounds, fixed variables, mutable parameters and the
    constraints' ``scaling_factor`` suffix: each solve reads them afresh, and writes its point back.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.symbols = Symbols(model)
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        self._structure = self._current_structure()
        self._inequalities = [(i, c) for i, c in enumerate(self.constraints) if not c.equality]
        self._row_index = {id(constraint): i for i, constraint in enumerate(self.constraints)}
        self.functions = Functions(self._rows(), self.symbols)
        used = np.zeros(len(self.symbols.variables), dtype=bool)
        used[self.functions.jacobian_pattern[1]] = True
        self._unused = ~used
        if any(not variable.is_continuous() for variable in self.symbols.variables):
            raise InputError("Ipopt cannot solve for integer or binary variables.")

    def _rows(self) -> Iterator[Terms]:
        objectives = list(self.model.component_data_objects(Objective, active=True))
        if len(objectives) != 1:
            raise InputError(
                f"The Pyomo model has {len(objectives)} active objectives.", "Keep exactly one."
            )
        yield [(float(objectives[0].sense), objectives[0].expr)]
        for constraint in self.constraints:
            if not constraint.equality:
                yield [(1.0, constraint.body)]
            elif constraint.expr.nargs() == 2:
                yield zip((1.0, -1.0), constraint.expr.args, strict=True)
            else:
                yield [(1.0, constraint.body), (-1.0, constraint.upper)]

    def _current_structure(self) -> list[Any]:
        kinds = (Objective, Constraint, Expression)
        return [
            *(entry.expr for entry in self.model.component_data_objects(kinds, active=True)),
            *self.model.component_data_objects(Var),
        ]

    @property
    def stale(self) -> bool:
        """Whether expressions or variables were added, changed or deactivated since compiling."""
        return list(map(id, self._current_structure())) != list(map(id, self._structure))

    def compile(self, expressions: Sequence[Any]) -> Functions:
        """Other expressions of the same model, as functions of the same ``x`` and ``p``."""
        return Functions.of(expressions, self.symbols)

    def columns(self, variables: Iterable[Any]) -> Integers:
        """The places of variables in ``x``."""
        return np.array([self.symbols.variable_index[id(v)] for v in variables], dtype=int)

    def places(self, parameters: Iterable[Any]) -> Integers:
        """The places of mutable parameters in ``p``."""
        return np.array([self.symbols.parameter_index[id(p)] for p in parameters], dtype=int)

    def rows(self, constraints: Iterable[Any]) -> Integers:
        """The places of constraints among the active ones."""
        return np.array([self._row_index[id(c)] for c in constraints if c.active], dtype=int)

    def point(self) -> Floats:
        return np.array([variable.value or 0.0 for variable in self.symbols.variables], dtype=float)

    def parameters(self) -> Floats:
        return np.array([entry.value for entry in self.symbols.parameters], dtype=float)

    def move_to(self, x: Floats, p: Floats | None = None) -> None:
        """Write a point, and parameters if given, into the model."""
        assign(self.symbols.variables, x)
        if p is not None:
            assign(self.symbols.parameters, p)

    def bounds(self) -> Bounds:
        variables = self.symbols.variables
        limits = np.array([variable.bounds for variable in variables], dtype=float)
        lower = np.where(np.isnan(limits[:, 0]), -np.inf, limits[:, 0])
        upper = np.where(np.isnan(limits[:, 1]), np.inf, limits[:, 1])
        held = self._unused | [variable.fixed for variable in variables]
        lower[held] = upper[held] = self.point()[held]

        row_lower, row_upper = np.zeros((2, len(self.constraints)))
        for row, constraint in self._inequalities:
            row_lower[row] = value(constraint.lower) if constraint.has_lb() else -np.inf
            row_upper[row] = value(constraint.upper) if constraint.has_ub() else np.inf
        row_scale = np.ones(len(self.constraints))
        for component, factor in getattr(self.model, "scaling_factor", {}).items():
            if id(component) in self._row_index:
                row_scale[self._row_index[id(component)]] = factor
        return Bounds(lower, upper, row_lower, row_upper, row_scale)

    def solve(self, warm: Solution | None = None, **options: Any) -> Solution:
        """Solve from the model's current values, and from the multipliers of ``warm`` if given.

        ``options`` are Ipopt's. The model moves to the solution only if it converged.
        """
        solution = minimize(
            self.functions, self.point(), self.parameters(), self.bounds(), warm, options
        )
        if solution.converged:
            self.move_to(solution.x)
        return solution

    def solve_near(
        self, near: Solution, p: Floats, *, warm: bool = True, **options: Any
    ) -> Solution:
        """Solve for other parameters from a solution's point and bounds. The model stays put."""
        return minimize(self.functions, near.x, p, near.bounds, near if warm else None, options)
