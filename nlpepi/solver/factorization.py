"""Factorizations of the KKT matrix [[H, A'], [A, 0]]."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nlpepi.arrays import Floats, Integers


class Whole:
    """A sparse LU of the whole matrix, for a program of which nothing is known."""

    def __init__(self, hessian: sparse.csr_array, jacobian: sparse.csr_array) -> None:
        matrix = sparse.block_array([[hessian, jacobian.T], [jacobian, None]], format="csc")
        self.solve = splu(matrix, diag_pivot_thresh=0.1).solve


class Reduced:
    """For a program whose ``defining`` rows determine its ``dependent`` variables, one for one.

    Only the square Jacobian C of those is factorized. For a collocated ODE it is block triangular
    and has next to no fill, where the LU of the whole matrix has some thirty times its entries.
    The other variables and rows, which must be few, go into a dense Schur complement.
    """

    def __init__(
        self,
        hessian: sparse.csr_array,
        jacobian: sparse.csr_array,
        dependent: Integers,
        defining: Integers,
    ) -> None:
        matrix = sparse.block_array([[hessian, jacobian.T], [jacobian, None]], format="csr")
        self._dependent, self._defining = dependent, defining + hessian.shape[0]
        inner = np.r_[self._dependent, self._defining]
        self._outer = np.setdiff1d(np.arange(matrix.shape[0]), inner)
        square = jacobian[defining][:, dependent]
        # SuperLU takes many right-hand sides at once only for the matrix itself.
        self._forward, self._backward = splu(square.tocsc()), splu(square.T.tocsc())
        self._curvature = hessian[dependent][:, dependent]

        border = matrix[self._outer]
        self._border = border[:, self._dependent], border[:, self._defining]
        self._response = np.zeros((matrix.shape[0], len(self._outer)))
        self._response[self._outer, np.arange(len(self._outer))] = 1.0
        for first in range(0, len(self._outer), 64):
            block = slice(first, first + 64)
            moved = self._inner(*(-part[block].toarray().T for part in self._border))
            self._response[self._dependent, block], self._response[self._defining, block] = moved
        try:
            self._inverse = np.linalg.inv(border @ self._response)
        except np.linalg.LinAlgError as error:
            raise RuntimeError("The KKT matrix is singular.") from error

    def solve(self, right: Floats) -> Floats:
        primal, dual = self._inner(right[self._dependent], right[self._defining])
        left_over = right[self._outer] - self._border[0] @ primal - self._border[1] @ dual
        result = self._response @ (self._inverse @ left_over)
        result[self._dependent] += primal
        result[self._defining] += dual
        return result

    def _inner(self, stationarity: Floats, feasibility: Floats) -> tuple[Floats, Floats]:
        primal = self._forward.solve(feasibility)
        return primal, self._backward.solve(stationarity - self._curvature @ primal)
