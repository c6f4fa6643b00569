"""A Pyomo model, compiled once and solved as often as its parameters change."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core import Constraint, Expression, Objective, Var, value

from nlpepi.arrays import Floats, Integers
from nlpepi.errors import InputError
from nlpepi.solver.effort import Effort, record, timing
from nlpepi.solver.elimination import Elimination
from nlpepi.solver.expressions.tracing import Symbols, Terms, UntraceableError
from nlpepi.solver.functions import Functions
from nlpepi.solver.ipopt import Bounds, Solution, Watch, minimize
from nlpepi.solver.kkt import STEP_TOLERANCE
from nlpepi.solver.newton import newton
from nlpepi.solver.options import Solver
from nlpepi.solver.tangent import Split

# A row that is smaller than this is at a stationary point, which says nothing of its units.
_NO_SIZE = 1e-9
_SHORTEST_FINAL_STEP = 1e-10
# The kinds of component that Ipopt takes, and those that ask nothing of a solver by themselves.
_TAKEN = {
    *(Objective, Constraint, Var, Expression, pyo.Param, pyo.Block),
    *(pyo.Set, pyo.SetOf, pyo.RangeSet, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck),
    *(pyo.BooleanVar, pyo.ExternalFunction),
}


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
    ``solver`` chooses between Ipopt and Newton's method. The latter needs a ``split``, which a
    program has if all its constraints are definitions that leave few variables free. With an
    ``elimination``, Ipopt works on the remaining variables alone.
    """

    split: Split | None = None
    elimination: Elimination | None = None
    solver = Solver()

    @timing("build")
    def __init__(self, model: Any) -> None:
        self.model = model
        self.symbols = Symbols(model)
        self._refuse_what_ipopt_cannot_take()
        self._objective = self._only_objective()
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        self._inequalities = [(i, c) for i, c in enumerate(self.constraints) if not c.equality]
        self._row_index = {id(constraint): i for i, constraint in enumerate(self.constraints)}
        try:
            self.functions = Functions(self._rows(), self.symbols)
        except UntraceableError as error:
            where = _place([self._objective, *self.constraints][error.row])
            raise InputError(error.cause, error.remedy, where) from None
        used = np.zeros(len(self.symbols.variables), dtype=bool)
        used[self.functions.jacobian_pattern[1]] = True
        self._unused = ~used
        # Differentiating now keeps that time out of the first solve's.
        self.functions.hessian_pattern  # noqa: B018

    def _foreign(self) -> list[Any]:
        """The active components that are no part of a nonlinear program."""
        kinds = self.model.collect_ctypes(active=True) - _TAKEN
        found = self.model.component_data_objects(tuple(kinds), active=True) if kinds else ()
        return sorted(found, key=lambda component: component.name)

    def _refuse_what_ipopt_cannot_take(self) -> None:
        for component in self._foreign():
            raise InputError(
                f"Ipopt cannot take a {component.ctype.__name__}.",
                "Write it as smooth constraints, or solve once for each case.",
                _place(component),
            )
        for variable in self.symbols.variables:
            if not variable.is_continuous():
                raise InputError(
                    "Ipopt cannot solve for integer or binary variables.",
                    "Give it a continuous domain, and fix it at each value in turn.",
                    _place(variable),
                )

    def _only_objective(self) -> Any:
        objectives = list(self.model.component_data_objects(Objective, active=True))
        if len(objectives) != 1:
            names = "".join(f", '{objective.name}'" for objective in objectives)
            cause = f"The Pyomo model has {len(objectives)} active objectives{names}."
            raise InputError(cause, "Keep exactly one.")
        return objectives[0]

    def _rows(self) -> Iterator[Terms]:
        yield [(float(self._objective.sense), self._objective)]
        inequalities = dict(self._inequalities)
        for row, constraint in enumerate(self.constraints):
            if row in inequalities:
                yield [(1.0, _body(constraint))]
            elif constraint.expr.nargs() == 2:
                yield zip((1.0, -1.0), constraint.expr.args, strict=True)
            else:
                yield [(1.0, constraint.body), (-1.0, constraint.upper)]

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

    def size(self, bounds: Bounds) -> tuple[int, int]:
        """The numbers of variables and of constraints that Ipopt is given."""
        eliminated = self.elimination.count(bounds) if self.elimination else 0
        return len(bounds.lower) - eliminated, len(self.constraints) - eliminated

    def move_to(self, x: Floats, p: Floats | None = None) -> None:
        """Write a point, and parameters if given, into the model."""
        assign(self.symbols.variables, x)
        if p is not None:
            assign(self.symbols.parameters, p)

    def bounds(self) -> Bounds:
        variables = self.symbols.variables
        limits = np.array([each for v in variables for each in v.bounds], float).reshape(-1, 2)
        lower = np.where(np.isnan(limits[:, 0]), -np.inf, limits[:, 0])
        upper = np.where(np.isnan(limits[:, 1]), np.inf, limits[:, 1])
        held = self._unused | [variable.fixed for variable in variables]
        lower[held] = upper[held] = self.point()[held]

        row_lower, row_upper = np.zeros((2, len(self.constraints)))
        for row, constraint in self._inequalities:
            row_lower[row] = value(constraint.lower) if constraint.has_lb() else -np.inf
            row_upper[row] = value(constraint.upper) if constraint.has_ub() else np.inf
        row_scale = self._natural_scale(row_lower, row_upper)
        for component, factor in getattr(self.model, "scaling_factor", {}).items():
            if id(component) in self._row_index:
                row_scale[self._row_index[id(component)]] = factor
        return Bounds(lower, upper, row_lower, row_upper, row_scale)

    def _natural_scale(self, row_lower: Floats, row_upper: Floats) -> Floats:
        """One over the size of each inequality, since Ipopt's tolerances are absolute.

        Left in people, a limit on a large compartment moves the solution even if it is idle.
        """
        scale, rows = np.ones(len(row_lower)), np.flatnonzero(row_lower < row_upper)
        if len(rows):
            x = self.point()
            reach = abs(self.functions.jacobian(x, self.parameters())[rows + 1]) @ np.maximum(
                abs(x), 1
            )
            sizes = np.abs([reach, row_lower[rows], row_upper[rows]])
            size = np.where(np.isfinite(sizes), sizes, 0).max(axis=0)
            scale[rows] = 1 / np.where(size > _NO_SIZE, size, 1.0)
        return scale

    def solve(
        self,
        warm: Solution | None = None,
        *,
        watch: Watch | None = None,
        bounds: Bounds | None = None,
        **options: Any,
    ) -> Solution:
        """Solve from the model's current values, and from the multipliers of ``warm`` if given.

        ``bounds`` replace the model's own, and ``options`` are Ipopt's, for this solve only. The
        model moves to the solution only if it converged.
        """
        start = Solution.at(self.point(), self.parameters(), bounds or self.bounds())
        if warm:
            start = replace(
                start,
                multipliers=warm.multipliers,
                lower_multipliers=warm.lower_multipliers,
                upper_multipliers=warm.upper_multipliers,
            )
        solution = self.solve_near(
            start, start.p, warm=bool(warm), final=True, watch=watch, **options
        )
        if solution.converged:
            self.move_to(solution.x)
        return solution

    def solve_near(
        self,
        near: Solution,
        p: Floats,
        *,
        warm: bool = True,
        final: bool = False,
        watch: Watch | None = None,
        **options: Any,
    ) -> Solution:
        """Solve for other parameters from a solution's point and bounds. The model stays put.

        A ``warm`` start has the solution's multipliers too. Where Newton steps converge, they are
        enough for a replicate or a point of a profile. A ``final`` solve gives an estimate: unless
        the solver is ``newton``, Ipopt then applies its own test of optimality to their end, and
        goes on if that fails.
        """
        record(Effort(solves=1))
        options, start = self.solver.options(**options), replace(near, p=p)
        # A cold start that is not final is a retry, after Newton steps have failed. And those steps
        # treat every variable as free, so from a cold start they would undo shooting.
        suits_newton = warm or (final and not (self.elimination and self.elimination.complete))
        stepped = None
        if self.split and suits_newton and self.solver.tries_newton(nearby=warm):
            shortest = _SHORTEST_FINAL_STEP if final else STEP_TOLERANCE
            stepped = newton(self.functions, start, self.split, options, shortest)
        if stepped is None:
            return self._ipopt(start, warm, options, watch)
        if not final or self.solver.name == "newton":
            return stepped
        solution = self._ipopt(stepped, True, options, watch)
        return replace(solution, iterations=stepped.iterations + solution.iterations)

    def _ipopt(
        self, start: Solution, warm: bool, options: dict[str, Any], watch: Watch | None
    ) -> Solution:
        if self.elimination:
            found = self.elimination.minimize(self.functions, start, warm, options, watch)
            # Implicit rows may have no solution near the start, which the whole program can leave.
            if self.elimination.complete or not found.stuck:
                return found
        multipliers = start if warm else None
        return minimize(self.functions, start.x, start.p, start.bounds, multipliers, options, watch)


def _place(component: Any) -> str:
    return f"Pyomo component '{component.name}'"


def _body(inequality: Any) -> Any:
    try:
        return inequality.to_bounded_expression(evaluate_bounds=True)[1]
    except ValueError:
        raise InputError(
            "The limits of this inequality are not numbers.",
            "Write a range whose limits vary as two constraints.",
            _place(inequality),
        ) from None
