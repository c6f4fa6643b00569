"""The LU of a block triangular matrix, and its solves for many right-hand sides at once."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from nlpepi.arrays import Floats, Integers

# The entries of a matrix whose LU must be sparing with memory.
_LARGE = 300_000


def ordered_lu(square: sparse.csc_array, pivoting: float = 0.01) -> Any:
    """Of a matrix that is already block triangular. Raises RuntimeError if it is singular."""
    if not np.isfinite(square.data).all():
        raise RuntimeError("The Jacobian is not finite.")
    controls = {"permc_spec": "NATURAL", "diag_pivot_thresh": pivoting, "panel_size": 4}
    if square.nnz < _LARGE:
        return splu(square, **controls)
    # splu reserves 700 bytes for each entry, ten times what is used, and that counts against a
    # ulimit. The incomplete LU reserves what it is told to, and is exact if it drops nothing.
    as_given = {"Equil": False, "RowPerm": "NOROWPERM"}
    return spilu(square, 0.0, fill_factor=3, drop_rule="basic", options=as_given, **controls)


class Substitution:
    """Forward and back substitution, as a list of operations "add a multiple of row j to row i".

    SuperLU takes right-hand sides one by one. Here each operation runs along a whole row of them,
    in place, which is ten times as fast.

    The ``factor`` is that of the ``rows`` and ``columns`` of a larger matrix of this ``shape``,
    with the rows multiplied by ``scale``. Arguments and results are in the larger matrix's order.
    """

    def __init__(
        self, factor: Any, rows: Integers, columns: Integers, scale: Floats, shape: tuple[int, int]
    ) -> None:
        lower, upper = factor.L, factor.U
        pivots, places = upper.diagonal(), np.empty(len(columns), np.int32)
        places[factor.perm_c] = columns
        # Both triangles get a unit diagonal, and the right-hand side is divided by the pivots.
        i, j, multiples = (
            np.concatenate([forward, backward[::-1]])
            for forward, backward in zip(_off_diagonal(lower), _off_diagonal(upper), strict=True)
        )
        multiples *= np.where(i > j, pivots[j], 1.0) / -pivots[i]
        self._targets, self._sources, self._multiples = places[i], places[j], multiples
        entries = scale / pivots[factor.perm_r], (places[factor.perm_r], rows)
        self._loading = sparse.csr_array(entries, shape=shape[::-1])

    def solve(self, right: Floats | sparse.sparray, amounts: Floats | None = None) -> Floats:
        """(column, side): the solutions, with zeros outside the factor's columns.

        With ``amounts``, the right-hand sides are ``right @ amounts``.
        """
        work = self._loading @ right if amounts is None else self._loading @ right @ amounts
        work = work.toarray(order="C") if sparse.issparse(work) else work
        return _apply(self._targets, self._sources, self._multiples, work)

    def solve_transposed(self, right: Floats | sparse.sparray) -> Floats:
        """(row, side). The transpose has the same operations, reversed."""
        work = right.copy() if isinstance(right, np.ndarray) else right.toarray(order="C")
        operations = self._sources[::-1], self._targets[::-1], self._multiples[::-1]
        return self._loading.T @ _apply(*operations, work)


def _off_diagonal(triangle: sparse.csc_array) -> list[Any]:
    """Rows, columns and values, column by column."""
    columns = np.repeat(np.arange(triangle.shape[1], dtype=np.int32), np.diff(triangle.indptr))
    kept = (triangle.indices != columns) & (triangle.data != 0)
    return [triangle.indices[kept], columns[kept], triangle.data[kept]]


def _apply(targets: Integers, sources: Integers, multiples: Floats, work: Floats) -> Floats:
    work = np.ascontiguousarray(work, dtype=float)
    if kernel := _compiled_loop():
        flat = work.reshape(-1)
        kernel(len(multiples), work.shape[1], targets, sources, multiples, flat, flat)
        return work
    for target, source, multiple in zip(targets, sources, multiples, strict=True):
        work[target] += multiple * work[source]
    return work


@cache
def _compiled_loop() -> Callable[..., None] | None:
    """SciPy's kernel for Y += A X takes the entries of A in turn, so X may be Y itself.

    It is private, so it is used only if it gives the right result for a chain of two operations.
    """
    with suppress(ImportError, AttributeError, TypeError, ValueError):
        kernel = import_module("scipy.sparse._sparsetools").coo_matmat_dense
        rows, work = np.arange(3, dtype=np.int32), np.ones(6)
        kernel(2, 2, rows[1:], rows[:-1], np.array([2.0, 3.0]), work, work)
        if work.tolist() == [1, 1, 3, 3, 10, 10]:
            return kernel
    return None
