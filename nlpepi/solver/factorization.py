"""Factorizations of the KKT matrix [[H, A'], [A, 0]]."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching
from scipy.sparse.linalg import splu

from nlpepi.arrays import Flags, Floats, Integers
from nlpepi.solver.tangent import Definitions

DEEPEST = 12
"""The longest chain of definitions that is allowed for."""
_LARGEST_BLOCK = 200
_DEPENDENT = 1e-10


class Whole:
    """A sparse LU of the whole matrix, for a program of which nothing is known."""

    def __init__(self, hessian: sparse.csr_array, jacobian: sparse.csr_array) -> None:
        matrix = sparse.block_array([[hessian, jacobian.T], [jacobian, None]], format="csc")
        self.solve = splu(matrix, diag_pivot_thresh=0.1).solve


class Reduced:
    """For a program whose definitions determine all but a few of its variables.

    Only their square Jacobian is factorized. For a collocated ODE that has next to no fill, where
    the LU of the whole matrix has some thirty times its entries. The curvature along their basis
    is a small dense matrix. If that is not ``positive``, ``convex`` turns its negative part over.
    """

    def __init__(
        self,
        hessian: sparse.csr_array,
        definitions: Definitions,
        held: Flags,
        active: Flags,
        *,
        convex: bool = False,
    ) -> None:
        self._hessian, self._definitions, self.basis = hessian, definitions, definitions.basis
        self._curvature = definitions.curvature(hessian)
        if not np.isfinite(self._curvature).all():
            raise RuntimeError("The KKT matrix is not finite.")
        further, pinned = active.copy(), held & self.basis.any(axis=1) if held.any() else held
        further[definitions.defining] = False
        self._further, self._limits = np.flatnonzero(further), None
        if not (further.any() or pinned.any()):
            self.inverse, self.positive = _inverse(self._curvature, convex)
            return
        bounds = sparse.eye_array(len(held), format="csr")[pinned]
        self._limits = sparse.vstack([definitions.jacobian[further], bounds], format="csr")
        # Neighbouring nodes on a bound say the same thing, so these rows may be dependent.
        rows = self._limits @ self.basis
        lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
        self._meeting = np.linalg.pinv(rows / lengths[:, None], _DEPENDENT) / lengths
        along = linalg.null_space(rows / lengths[:, None], _DEPENDENT)
        inverse, self.positive = _inverse(along.T @ self._curvature @ along, convex)
        self.inverse = along @ inverse @ along.T

    def solve(self, forces: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """The changes in the variables and in the multipliers."""
        changes = self._definitions.response(targets)
        left = self.basis.T @ (forces - self._hessian @ changes)
        if self._limits is None:
            changes += self.basis @ (self.inverse @ left)
            return changes, self._definitions.influence(forces - self._hessian @ changes)
        short = -(self._limits @ changes)
        short[: len(self._further)] += targets[self._further]
        move = self._meeting @ short
        move += self.inverse @ (left - self._curvature @ move)
        changes += self.basis @ move
        pushes = self._meeting.T @ (left - self._curvature @ move)
        unbalanced = forces - self._hessian @ changes - self._limits.T @ pushes
        multipliers = self._definitions.influence(unbalanced)
        multipliers[self._further] = pushes[: len(self._further)]
        return changes, multipliers


class Condensed:
    """Each of the ``defining`` rows gives one ``dependent`` variable from earlier ones.

    Their square Jacobian C then has a sparse inverse, and so the Hessian in the other variables is
    sparse too, however many those are. Raises RuntimeError if it is singular.
    """

    def __init__(
        self,
        hessian: sparse.csr_array,
        jacobian: sparse.csr_array,
        dependent: Integers,
        defining: Integers,
    ) -> None:
        rows, size = jacobian.shape
        self._hessian, self._defining = hessian, defining
        self._further = np.setdiff1d(np.arange(rows), defining)
        self._constraints = jacobian[self._further]
        identity, definitions = sparse.eye_array(size, format="csc"), jacobian[defining]
        others = identity[:, np.setdiff1d(np.arange(size), dependent)]
        self._inverse = identity[:, dependent] @ _sparse_inverse(definitions[:, dependent])
        self._tangent = sparse.csr_array(others - self._inverse @ (definitions @ others))

        reduced = self._tangent.T @ (hessian @ self._tangent)
        scale = 1 / np.sqrt(np.where(reduced.diagonal() > 0, reduced.diagonal(), 1.0))
        self._tangent = self._tangent * scale
        border = self._constraints @ self._tangent
        blocks = [[reduced * scale * scale[:, None], border.T], [border, None]]
        matrix = sparse.block_array(blocks, format="csc")
        self._factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.001)

    def solve(self, right: Floats) -> Floats:
        size, free = self._tangent.shape
        forces, targets = right[:size], right[size:]
        primal = self._inverse @ targets[self._defining]
        left_over = [
            self._tangent.T @ (forces - self._hessian @ primal),
            targets[self._further] - self._constraints @ primal,
        ]
        found = self._factor.solve(np.concatenate(left_over))
        primal, dual = primal + self._tangent @ found[:free], np.empty_like(targets)
        dual[self._further] = found[free:]
        unbalanced = forces - self._hessian @ primal - self._constraints.T @ found[free:]
        dual[self._defining] = self._inverse.T @ unbalanced
        return np.concatenate([primal, dual])


Reduction = type[Reduced] | type[Condensed] | None


def factorized(
    hessian: sparse.csr_array,
    definitions: Definitions,
    held: Flags,
    active: Flags,
    reduction: Reduction,
) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
    """A solver like ``Reduced.solve``, that keeps the ``held`` variables and the ``active`` rows.

    Raises RuntimeError if the matrix is singular.
    """
    dependent, defining = definitions.dependent, definitions.defining
    square = len(dependent) == len(defining)
    if reduction is Reduced and square:
        return Reduced(hessian, definitions, held, active).solve
    free, rows = np.flatnonzero(~held), np.flatnonzero(active)
    scale = definitions.bounds.row_scale[rows, None]
    blocks = hessian[free][:, free], (definitions.jacobian[rows][:, free] * scale).tocsr()
    factor: Condensed | Whole
    if reduction and square and not held[dependent].any():
        factor = Condensed(
            *blocks, np.searchsorted(free, dependent), np.searchsorted(rows, defining)
        )
    else:
        factor = Whole(*blocks)

    def solve(forces: Floats, targets: Floats) -> tuple[Floats, Floats]:
        found = factor.solve(np.concatenate([forces[free], targets[rows] * scale]))
        changes, multipliers = np.zeros_like(forces), np.zeros_like(targets)
        changes[free], multipliers[rows] = found[: len(free)], found[len(free) :] * scale
        return changes, multipliers

    return solve


def _inverse(curvature: Floats, convex: bool) -> tuple[Floats, bool]:
    """Its inverse, and whether it is positive definite."""
    if not len(curvature):
        return curvature, True
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-300))
    scaled = curvature * scale * scale[:, None]
    factor, failed = linalg.lapack.dpotrf(scaled, clean=True)
    if not failed:
        root = scale[:, None] * linalg.lapack.dtrtri(factor)[0]
        return root @ root.T, True
    values, vectors = np.linalg.eigh(scaled)
    if not (values.all() and np.isfinite(values).all()):
        raise RuntimeError("The KKT matrix is singular.")
    vectors = scale[:, None] * vectors
    return vectors / (np.abs(values) if convex else values) @ vectors.T, False


def _sparse_inverse(square: sparse.csr_array) -> sparse.csr_array:
    """Of a matrix that is triangular in some order: (D - L)⁻¹ = Σ (D⁻¹L)ᵏ D⁻¹, a finite sum.

    D may have small blocks, such as that of the equations of a steady state.
    """
    square = sparse.csr_array(square)
    square.eliminate_zeros()
    order = maximum_bipartite_matching(square)
    if (order < 0).any():
        raise RuntimeError("The definitions leave a variable out.")
    size, ordered = len(order), square[order].tocoo()
    block = connected_components(ordered, connection="strong")[1]
    if np.bincount(block).max(initial=0) > _LARGEST_BLOCK:
        raise RuntimeError("The definitions are circular.")
    inside = ordered.data * (block[ordered.row] == block[ordered.col])
    within = sparse.csr_array((inside, (ordered.row, ordered.col)), shape=square.shape)
    within.eliminate_zeros()
    pivots = sparse.diags_array(1 / within.diagonal()).tolil()
    for members in (
        np.flatnonzero(block == each) for each in np.flatnonzero(np.bincount(block) > 1)
    ):
        pivots[np.ix_(members, members)] = np.linalg.inv(within[members][:, members].toarray())
    term = total = sparse.csr_array(pivots) @ sparse.eye_array(size, format="csr")[order]
    lower = sparse.csr_array(pivots) @ (within - ordered)
    for _ in range(DEEPEST):
        if not (term := lower @ term).nnz:
            return total
        total = total + term
    raise RuntimeError("The definitions are circular.")
