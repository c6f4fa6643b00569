"""Ipopt on a program from which defined variables are eliminated.

At each point that Ipopt tries, the eliminated variables are computed from the others, so their
defining rows always hold. With Z the derivative of all variables by those that are kept, Ipopt is
given the exact Jacobian J Z and Hessian ZᵀH Z, where H has the adjoints of the defining rows as
their multipliers.

Shooting eliminates states by explicit steps. A collocation with many compartments eliminates them
by solving its own equations, since their LU in order of time is far smaller than Ipopt's
factorization of the whole KKT matrix: with ten age groups, it is about fifty times as fast.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nlpepi.arrays import Flags, Floats, Integers
from nlpepi.solver.functions import Functions
from nlpepi.solver.ipopt import Bounds, Solution, Watch, minimize
from nlpepi.solver.substitution import Substitution, ordered_lu
from nlpepi.solver.tangent import Split, block_triangular

Complete = Callable[[Floats, Floats, Flags], Floats]
"""(x, p, eliminated) -> x, with the variables that are flagged computed from the others."""


@dataclass(frozen=True)
class ImplicitOptions:
    """Newton's method on implicit rows, whose variables are of order one, such as logarithms.

    Attributes:
        max_steps: for one point.
        furthest: a point at which a variable is predicted to move further is rejected at once.
        longest_move: of any variable in one step.
        contraction: the LU is renewed after a step that is more than this share of the last.
        tolerance: the size of the last step.
        rounding: a step below this that no longer shrinks is rounding error.
    """

    max_steps: int = 50
    furthest: float = 5.0
    longest_move: float = 2.0
    contraction: float = 0.4
    tolerance: float = 1e-13
    rounding: float = 1e-9


IMPLICIT = ImplicitOptions()


@dataclass(frozen=True, eq=False)
class Elimination:
    """Each of ``rows`` reads: its one of ``variables`` = a function of earlier ones and the rest.

    Without ``complete`` the rows are implicit, and Newton's method solves them.
    A variable that has a bound, or is fixed, is kept, and its row stays a constraint.
    """

    variables: Integers
    rows: Integers
    complete: Complete | None = None
    _known: dict[bytes, _ReducedFunctions] = field(default_factory=dict)

    @classmethod
    def implicit(cls, functions: Functions, split: Split) -> Elimination:
        order = block_triangular(functions.jacobian_places, *split)
        return cls(order.dependent, order.defining)

    def minimize(
        self,
        functions: Functions,
        start: Solution,
        warm: bool,
        options: Mapping[str, Any],
        watch: Watch | None,
    ) -> Solution:
        """As ``ipopt.minimize``. The solution has every variable and multiplier of the program."""
        reduced = self._reduced(functions, start.bounds)
        near = reduced.restrict(start)
        found = minimize(
            reduced, near.x, near.p, near.bounds, near if warm else None, options, watch
        )
        solution = reduced.extend(found, start.bounds)
        reduced.release()
        return solution

    def count(self, bounds: Bounds) -> int:
        """How many variables, and so how many rows, the explicit steps take from the program."""
        return int(self._unbounded(bounds).sum()) if self.complete else 0

    def _unbounded(self, bounds: Bounds) -> Flags:
        return np.isinf(bounds.lower[self.variables]) & np.isinf(bounds.upper[self.variables])

    def _reduced(self, functions: Functions, bounds: Bounds) -> _ReducedFunctions:
        chosen = self._unbounded(bounds)
        if (key := chosen.tobytes()) not in self._known:
            pairs = self.variables[chosen], self.rows[chosen]
            self._known[key] = _ReducedFunctions(functions, *pairs, self.complete)
        return self._known[key]


class _Linearized(NamedTuple):
    """A point, its Jacobian, the LU of the defining square, and Z's columns of the drivers."""

    x: Floats
    jacobian: sparse.csr_array
    factor: Any
    basis: Floats


class _ReducedFunctions:
    """The remaining rows as functions of the kept variables, in the form that Ipopt is given.

    The kept variables begin with the ``driving`` ones, on which the eliminated ones depend.
    """

    def __init__(
        self, functions: Functions, eliminated: Integers, rows: Integers, complete: Complete | None
    ) -> None:
        self._functions, self._complete, self._eliminated = functions, complete, eliminated
        row_count, size = functions.shape
        self._is_eliminated = np.isin(np.arange(size), eliminated)
        # Among the functions, the objective comes before the constraints.
        self._defining = rows + 1
        self._remaining = np.setdiff1d(np.arange(row_count), self._defining)

        jacobian = functions.jacobian_places.astype(bool)
        self._driving = np.setdiff1d(jacobian[self._defining].indices, eliminated)
        others = np.setdiff1d(np.flatnonzero(~self._is_eliminated), self._driving)
        self._kept = np.r_[self._driving, others]

        # Z's pattern is groups @ reach. Implicit variables form one group that all drivers reach.
        identity = sparse.eye_array(size, dtype=bool, format="csc")
        if complete:
            grouped = identity[:, eliminated]
            reached = _reached(jacobian[self._defining], eliminated, self._kept)
        else:
            grouped = sparse.csc_array(self._is_eliminated[:, None])
            reached = sparse.csr_array(np.isin(self._kept, self._driving)[None])
        groups = sparse.hstack([identity[:, self._kept], grouped], format="csr")
        reach = sparse.vstack([sparse.eye_array(len(self._kept), dtype=bool), reached], "csr")
        ones = np.ones(len(functions.hessian_pattern[0]), dtype=bool)
        lower = sparse.csr_array((ones, functions.hessian_pattern), shape=(size, size))
        coupled = groups.T @ ((lower + lower.T) @ groups)
        self.jacobian_pattern = _pattern(jacobian[self._remaining] @ groups @ reach)
        self.hessian_pattern = _pattern(sparse.tril(reach.T @ (coupled @ reach)))
        self.release()

    def release(self) -> None:
        """Free what was kept from the last solve."""
        self._p: Floats | None = None
        self._linearized: _Linearized | None = None
        self._last_linearized: _Linearized | None = None

    def restrict(self, point: Solution) -> Solution:
        """A point of the whole program, as one of this."""
        kept, rows, bounds = self._kept, self._remaining[1:] - 1, point.bounds
        self._x, self._first, self._p = point.x.copy(), point.x, None
        self._row_scale = bounds.row_scale[self._defining - 1, None]
        row_limits = bounds.row_lower[rows], bounds.row_upper[rows], bounds.row_scale[rows]
        return replace(
            point,
            x=point.x[kept],
            bounds=Bounds(bounds.lower[kept], bounds.upper[kept], *row_limits),
            multipliers=point.multipliers[rows],
            lower_multipliers=point.lower_multipliers[kept],
            upper_multipliers=point.upper_multipliers[kept],
        )

    @np.errstate(all="ignore")
    def extend(self, point: Solution, bounds: Bounds) -> Solution:
        """A point of this program, as one of the whole."""
        self._move_to(point.x, point.p)
        on_bounds = np.zeros((2, len(self._x)))
        on_bounds[:, self._kept] = point.lower_multipliers, point.upper_multipliers
        return replace(
            point,
            x=self._x.copy(),
            bounds=bounds,
            multipliers=self._with_adjoints(np.r_[1.0, point.multipliers], point.p)[1:],
            lower_multipliers=on_bounds[0],
            upper_multipliers=on_bounds[1],
        )

    def values(self, x: Floats, p: Floats) -> Floats:
        self._move_to(x, p)
        return self._functions.values(self._x, p)[self._remaining]

    def jacobian_entries(self, x: Floats, p: Floats) -> Floats:
        self._move_to(x, p)
        _, jacobian, _, basis = self._linearize(p)
        rows = jacobian[self._remaining]
        return self._entries(rows @ basis, rows[:, self._kept], self.jacobian_pattern)

    def hessian_entries(self, x: Floats, p: Floats, weights: Floats) -> Floats:
        self._move_to(x, p)
        basis = self._linearize(p).basis
        hessian = self._functions.hessian(self._x, p, self._with_adjoints(weights, p))
        bent = hessian @ basis
        driven = np.vstack([basis.T @ bent, bent[self._kept[len(self._driving) :]]])
        return self._entries(driven, hessian[self._kept][:, self._kept], self.hessian_pattern)

    def _move_to(self, x: Floats, p: Floats) -> None:
        if p is self._p and np.array_equal(x, self._x[self._kept]):
            return
        self._x[self._kept] = x
        if self._complete:
            self._x = self._complete(self._x, p, self._is_eliminated)
        else:
            self._x[self._eliminated] = self._solved(p)
        self._p, self._linearized = p, None

    def _solved(self, p: Floats) -> Floats | float:
        """The eliminated variables, or NaN. One LU serves for as long as its steps shrink quickly.

        The iteration starts from their first-order prediction, or else from the solve's start.
        """
        x, eliminated, near = self._x.copy(), self._eliminated, self._last_linearized
        x[eliminated], factor, last = self._first[eliminated], None, np.inf
        if near:
            predicted = (near.basis @ (x - near.x)[self._driving])[eliminated]
            if np.abs(predicted).max() > IMPLICIT.furthest:
                return np.nan
            x[eliminated], factor = near.x[eliminated] + predicted, near.factor
        for _ in range(IMPLICIT.max_steps):
            factor = factor or self._factor(self._functions.jacobian(x, p))[1]
            residuals = self._functions.values(x, p)[self._defining] * self._row_scale[:, 0]
            if factor is None or not np.isfinite(step := factor.solve(residuals)).all():
                break
            size = np.abs(step).max()
            slow = size > IMPLICIT.contraction * last
            x[eliminated] -= np.clip(step, -IMPLICIT.longest_move, IMPLICIT.longest_move)
            if size < IMPLICIT.tolerance or (slow and size < IMPLICIT.rounding):
                return x[eliminated]
            factor, last = None if slow or size > IMPLICIT.longest_move else factor, size
        return np.nan

    def _factor(self, jacobian: sparse.csr_array) -> tuple[sparse.csc_array, Any]:
        """The scaled defining rows, and the LU of their square, or None if that is singular."""
        defining = (jacobian[self._defining] * self._row_scale).tocsc()
        with suppress(RuntimeError):
            return defining, ordered_lu(
                defining[:, self._eliminated], 0 if self._complete else 0.01
            )
        return defining, None

    def _linearize(self, p: Floats) -> _Linearized:
        if self._linearized is None:
            jacobian = self._functions.jacobian(self._x, p)
            defining, factor = self._factor(jacobian)
            if factor:
                rows, shape = np.arange(defining.shape[0]), defining.shape
                solver = Substitution(factor, rows, self._eliminated, np.ones(len(rows)), shape)
                basis = solver.solve(-defining[:, self._driving])
                basis[self._kept] = np.eye(len(self._kept), len(self._driving))
            else:
                basis = np.full((len(self._x), len(self._driving)), np.nan)
            self._linearized = _Linearized(self._x.copy(), jacobian, factor, basis)
            if factor:
                self._last_linearized = self._linearized
        return self._linearized

    def _with_adjoints(self, weights: Floats, p: Floats) -> Floats:
        """Weights for all rows, such that their sum is stationary in the eliminated variables."""
        _, jacobian, factor, _ = self._linearize(p)
        every = np.zeros(self._functions.shape[0])
        every[self._remaining] = weights
        gradient = (every @ jacobian)[self._eliminated]
        every[self._defining] = np.nan
        if factor:
            every[self._defining] = -factor.solve(gradient, "T") * self._row_scale[:, 0]
        return every

    def _entries(
        self, driven: Floats, direct: sparse.csr_array, pattern: tuple[Integers, Integers]
    ) -> Floats:
        """From ``driven`` in the columns of the driving variables, and else from ``direct``."""
        rows, columns = pattern
        drives, entries = columns < len(self._driving), np.empty(len(rows))
        entries[drives] = driven[rows[drives], columns[drives]]
        if not drives.all():
            entries[~drives] = direct[rows[~drives], columns[~drives]]
        return entries


def _reached(definitions: sparse.csr_array, eliminated: Integers, kept: Integers) -> Any:
    """(eliminated, kept): which depends on which. Each round doubles the length of the chains."""
    links = sparse.csr_array(sparse.tril(definitions[:, eliminated], -1))
    reached = definitions[:, kept]
    while links.nnz:
        reached = reached + links @ reached
        links = links @ links
    return reached


def _pattern(matrix: Any) -> tuple[Integers, Integers]:
    """Rows and columns of the nonzeros, sorted by row."""
    entries = sparse.csr_array(matrix).tocoo()
    return entries.row.astype(int), entries.col.astype(int)
