"""How every variable moves when the independent ones do, with the constraints kept."""

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from nlpepi.arrays import Floats, Integers, column_blocks
from nlpepi.solver.active import active_set
from nlpepi.solver.functions import Functions, filled
from nlpepi.solver.ipopt import Solution
from nlpepi.solver.substitution import Substitution, ordered_lu

_ROUNDING = 1e-12
# From this number of directions on, a product with the basis costs more than a substitution.
_WIDE = 150
_AT_ONCE = 32

Split = tuple[Integers, Integers]
"""Dependent variables, and the constraints that define them."""


class TriangularOrder(NamedTuple):
    """A split in block triangular order, and its Jacobian's pattern: the square and the rest.

    ``bases`` are those that are held somewhere, by the entries that they were made from.
    """

    dependent: Integers
    defining: Integers
    others: Integers
    square: sparse.csc_array
    border: sparse.csc_array
    bases: WeakValueDictionary[tuple[bytes, bytes], Floats]


_orders: WeakKeyDictionary[Functions, dict[bytes, TriangularOrder]] = WeakKeyDictionary()


class Definitions:
    """The ``defining`` constraints at a point, which determine its ``dependent`` variables.

    A force on a constraint is an amount by which its left side exceeds its right. Forces have a
    row for each of the program's constraints, and changes one for each variable. Whatever needs
    the factorization raises RuntimeError if that is singular.
    """

    def __init__(
        self, functions: Functions, solution: Solution, dependent: Integers, defining: Integers
    ) -> None:
        self._functions, self.bounds = functions, solution.bounds
        self.dependent, self.defining = dependent, defining
        self._entries = functions.jacobian_entries(solution.x, solution.p)

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """Of all the constraints."""
        return filled(self._functions.jacobian_places, self._entries)[1:]

    def response(self, forces: Floats | sparse.sparray, amounts: Floats | None = None) -> Floats:
        """The change that each column of forces makes, with the other variables held.

        With ``amounts``, the forces are ``forces @ amounts``.
        """
        return self._substitution.solve(forces, amounts)

    def influence(self, gradients: Floats | sparse.sparray) -> Floats:
        """The adjoint: how each of some functions of the variables moves with each force."""
        return self._substitution.solve_transposed(gradients)

    @cached_property
    def basis(self) -> Floats:
        """(variable, direction): the changes that keep them.

        Every other variable that is not fixed gives one direction, in order.
        """
        # A solve under other weights starts from the last solution, whose basis is still in use.
        constraints = self._entries[self._functions.jacobian_places.indptr[1] :]
        key, bases = (constraints.tobytes(), self._free.tobytes()), self.order.bases
        if (known := bases.get(key)) is not None:
            return known
        basis = self.response(self._free_forces)
        basis[self._free, np.arange(len(self._free))] = 1.0
        bases[key], basis.flags.writeable = basis, False
        return basis

    def combined(self, basis: Floats, steps: Floats) -> Floats:
        """``basis @ steps``. For a wide ``basis`` of its own, solving again is quicker."""
        if basis is not vars(self).get("basis") or basis.shape[1] < _WIDE:
            return basis @ steps
        changes = self.response(self._free_forces, steps)
        changes[self._free] = steps
        return changes

    def curvature(self, hessian: sparse.csr_array) -> Floats:
        """``basis.T @ hessian @ basis``. For a wide basis, the adjoint is quicker."""
        if self.basis.shape[1] < _WIDE:
            return self.basis.T @ (hessian @ self.basis)
        bent = (hessian @ block for block in column_blocks(self.basis, _AT_ONCE))
        total = np.hstack([g[self._free] + self._free_forces.T @ self.influence(g) for g in bent])
        return (total + total.T) / 2

    @cached_property
    def order(self) -> TriangularOrder:
        known = _orders.setdefault(self._functions, {})
        if (key := self.dependent.tobytes() + self.defining.tobytes()) not in known:
            known[key] = block_triangular(
                self._functions.jacobian_places, self.dependent, self.defining
            )
        return known[key]

    @cached_property
    def _free(self) -> Integers:
        others = self.order.others
        return others[self.bounds.lower[others] < self.bounds.upper[others]]

    @cached_property
    def _free_forces(self) -> sparse.csr_array:
        """(constraint, direction): those that undo a unit change in each free variable."""
        return -self.jacobian[:, self._free]

    @cached_property
    def _substitution(self) -> Substitution:
        order, (rows, columns) = self.order, self._functions.shape
        scale, square = self.bounds.row_scale[order.defining], filled(order.square, self._entries)
        square.data *= scale[square.indices]
        factor = ordered_lu(square)
        return Substitution(factor, order.defining, order.dependent, scale, (rows - 1, columns))


def block_triangular(
    places: sparse.csr_array, dependent: Integers, defining: Integers
) -> TriangularOrder:
    """Collocated states then follow each other through time, and their LU has next to no fill."""
    square = places[defining + 1][:, dependent]
    matched = maximum_bipartite_matching(square, "column")
    if len(dependent) != len(defining) or (matched < 0).any():
        raise RuntimeError("The definitions leave a variable out.")
    # SciPy numbers each block after those that it needs. In any other order this is only slower.
    blocks = connected_components(square[:, matched], connection="strong")[1]
    order = np.argsort(blocks, kind="stable")
    dependent, defining = dependent[matched[order]], defining[order]
    others, rows = np.setdiff1d(np.arange(places.shape[1]), dependent), places[defining + 1].tocsc()
    return TriangularOrder(
        dependent, defining, others, rows[:, dependent], rows[:, others], WeakValueDictionary()
    )


def narrowed(
    basis: Floats,
    functions: Functions,
    solution: Solution,
    kept: Integers,
    bounded: Integers | None = None,
) -> Floats:
    """The combinations of ``basis`` that keep the active rows besides ``kept``, which it keeps.

    They also keep the fixed variables, and the binding bounds of those that ``bounded`` lists.
    """
    pinned = solution.bounds.lower == solution.bounds.upper
    unbounded = bounded is None or not len(bounded)
    if unbounded and len(kept) == len(solution.multipliers) and not basis[pinned].any():
        return basis
    active = active_set(functions, solution)
    if bounded is not None:
        pinned[bounded] = (active.at_lower | active.at_upper)[bounded]
    further = np.setdiff1d(np.flatnonzero(active.rows), kept)
    rows = functions.jacobian(solution.x, solution.p)[further + 1]
    gradients = sparse.vstack([rows, sparse.eye_array(len(basis), format="csr")[pinned]])
    held = gradients @ basis
    # Each row counts alike, whatever its units. One that the basis keeps already is only rounding,
    # which would take away an arbitrary direction.
    lengths = np.linalg.norm(held, axis=1)
    new = lengths > _ROUNDING * abs(gradients).sum(axis=1)
    if not new.any():
        return basis
    return basis @ linalg.null_space(held[new] / lengths[new, None], rcond=1e-10)
