"""The model's constraints, linearized and factorized at many points at once."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from nlpepi.arrays import Floats, Integers
from nlpepi.inference.sampler.forcing import ForcedLinearization
from nlpepi.solver.substitution import ordered_lu

# Small programs are factorized together, as one block diagonal matrix of about this many rows.
_ROWS_AT_ONCE = 3000


class Factors:
    """As ``Definitions``, for each column of ``x``. A singular point gives NaN."""

    def __init__(self, point: ForcedLinearization, x: Floats, p: Floats) -> None:
        self._order, self._shape = point.definitions.order, x.shape
        bounds, square = point.solution.bounds, self._order.square
        self._scale = bounds.row_scale[self._order.defining]
        movable = (bounds.lower < bounds.upper)[self._order.others]
        self._free, self._border = (
            self._order.others[movable],
            self._order.border[:, movable].tocoo(),
        )
        entries = point.functions.jacobian_entries(x, p).T
        finite = np.isfinite(entries[:, square.data - 1]).all(axis=1)
        self._entries = np.ascontiguousarray(entries)

        size, points = square.shape[0], np.flatnonzero(finite)
        together = max(_ROWS_AT_ONCE // size, 1)
        self._factors: list[tuple[Integers, Any]] = []
        for first in range(0, len(points), together):
            group = points[first : first + together]
            data = self._entries[group][:, square.data - 1] * self._scale[square.indices]
            offsets = np.arange(len(group))[:, None]
            rows = square.indices + size * offsets
            starts = np.r_[0, (square.indptr[1:] + square.nnz * offsets).ravel()]
            matrix = sparse.csc_array(
                (data.ravel(), rows.ravel(), starts), (size * len(group),) * 2
            )
            with suppress(RuntimeError):
                self._factors.append((group, ordered_lu(matrix)))

    def response(self, forces: Floats) -> Floats:
        """(variable, point): the change that each point's column of forces makes."""
        right, changes = forces[self._order.defining].T * self._scale, np.zeros(self._shape)
        solved = np.full(right.shape, np.nan)
        for group, factor in self._factors:
            solved[group] = factor.solve(right[group].ravel()).reshape(len(group), -1)
        changes[self._order.dependent] = solved.T
        return changes

    def following(self, steps: Floats) -> Floats:
        """(variable, point): the change that goes with these steps of the free unknowns."""
        border, forces = self._border, np.zeros((len(self._scale), self._shape[1]))
        np.subtract.at(forces, border.row, self._entries.T[border.data - 1] * steps[border.col])
        changes = self.response(forces[np.argsort(self._order.defining)])
        changes[self._free] = steps
        return changes

    def tangent(self, columns: Integers) -> Floats:
        """(point, variable, free unknown): the sensitivities of the variables in ``columns``."""
        border, size = self._border, len(self._scale)
        places = np.full(self._shape[0], -1)
        places[self._order.dependent] = np.arange(size)
        dependent = places[columns] >= 0
        tangent = np.full((self._shape[1], len(columns), len(self._free)), np.nan)
        tangent[:, ~dependent] = columns[~dependent, None] == self._free
        for group, factor in self._factors:
            right = np.zeros((len(self._free), len(group), size))
            entries = self._entries[group][:, border.data - 1] * self._scale[border.row]
            right[border.col, :, border.row] = -entries.T
            solved = factor.solve(right.reshape(len(right), -1).T).T.reshape(right.shape)
            wanted = solved[:, :, places[columns[dependent]]]
            tangent[np.ix_(group, dependent)] = wanted.transpose(1, 2, 0)
        return tangent
