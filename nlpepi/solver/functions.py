"""Pyomo expressions compiled to values and exact sparse first and second derivatives."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from nlpepi.arrays import Floats, Integers
from nlpepi.solver.tape import Tape
from nlpepi.solver.tracing import Family, Symbols, Terms, Trace, symbolic


class _Kernel:
    """One shape of element, differentiated by CasADi and evaluated for all its elements at once."""

    def __init__(self, shape: tuple[Any, ...], family: Family) -> None:
        self.elements = np.array(family.elements)
        self.variables = np.array(family.variables, dtype=int).T
        self._parameters = [_shared(row) for row in np.array(family.parameters, dtype=int).T]
        constants = [_shared(row) for row in np.array(family.constants, dtype=float).T]
        self._constants = [row[:, None] for row in constants if len(row) > 1]

        self._x = casadi.SX.sym("x", len(self.variables))
        p = casadi.SX.sym("p", len(self._parameters))
        c = casadi.SX.sym("c", len(self._constants))
        varying = iter(c.elements())
        slots = {
            "variable": self._x.elements(),
            "parameter": p.elements(),
            "constant": [next(varying) if len(row) > 1 else float(row[0]) for row in constants],
        }
        self._symbols = casadi.vertcat(self._x, p, c)
        self._formula = symbolic(shape, slots)

    @cached_property
    def value(self) -> Tape:
        return Tape(self._symbols, [self._formula])

    @cached_property
    def gradient(self) -> Tape:
        """The value, and then its derivative by each variable."""
        slopes = casadi.gradient(self._formula, self._x).elements() if self._x.numel() else []
        return Tape(self._symbols, [self._formula, *slopes])

    @cached_property
    def hessian(self) -> tuple[Tape, Integers, Integers]:
        """The nonzeros of one triangle, and the two variables of each."""
        lower = casadi.tril(casadi.hessian(self._formula, self._x)[0])
        rows, columns = lower.sparsity().get_triplet()
        return Tape(self._symbols, lower.nonzeros()), self.variables[rows], self.variables[columns]

    def run(self, tape: Tape, x: Floats, p: Floats) -> Floats:
        """The tape's outputs as (output, element, point)."""
        inputs = [*x[self.variables], *(p[rows] for rows in self._parameters), *self._constants]
        out = np.empty((tape.size, len(self.elements), max(x.shape[1], p.shape[1])))
        with np.errstate(all="ignore"):
            tape.run(inputs, out)
        return out


def _shared(row: Any) -> Any:
    """One entry where all elements agree, so that it is broadcast instead of gathered."""
    return row[:1] if (row == row[0]).all() else row


def _matrix(entries: list[tuple[int, int, float]], shape: tuple[int, int]) -> sparse.csr_array:
    table = np.array(entries, dtype=float).reshape(-1, 3)
    return sparse.csr_array((table[:, 2], table[:, :2].T.astype(int)), shape=shape)


def _join(arrays: Iterable[Any], dtype: type = int) -> Any:
    return np.concatenate([np.empty(0, dtype), *(array.ravel() for array in arrays)])


def _columns(array: Floats) -> Floats:
    return array[:, None] if array.ndim == 1 else array


class Functions:
    """A vector of expressions in the variables ``x`` and mutable parameters ``p`` of a model.

    ``values`` and ``values_and_gradient`` also take many points at once, one a column.
    """

    def __init__(self, rows: Iterable[Terms], symbols: Symbols) -> None:
        with PauseGC():
            trace = Trace(rows, symbols)
        self.shape = len(trace.constant), len(symbols.variables)
        self._constant = np.array(trace.constant)[:, None]
        self._linear = _matrix(trace.linear, self.shape)
        self._kernels = [_Kernel(shape, family) for shape, family in trace.families.items()]
        # Elements are renumbered family by family, and so are the entries of their gradients.
        order = _join(kernel.elements for kernel in self._kernels)
        self._nonlinear = _matrix(trace.nonlinear, (self.shape[0], len(order)))[:, order]
        edges = np.cumsum([0, *(len(kernel.elements) for kernel in self._kernels)])
        self._spans = [slice(*edges[k : k + 2]) for k in range(len(self._kernels))]

    @classmethod
    def of(cls, expressions: Sequence[Any], symbols: Symbols) -> "Functions":
        return cls(([(1.0, expression)] for expression in expressions), symbols)

    def values(self, x: Floats, p: Floats) -> Floats:
        points, parameters = _columns(x), _columns(p)
        outputs = [kernel.run(kernel.value, points, parameters) for kernel in self._kernels]
        result = self._assemble(points, outputs)
        return result[:, 0] if x.ndim == 1 else result

    def values_and_gradient(self, x: Floats, p: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The rows, and the gradient of their weighted sum, at points given as columns."""
        outputs = [kernel.run(kernel.gradient, x, p) for kernel in self._kernels]
        linear, nonlinear, scatter = self._transposes
        element_weights = nonlinear @ weights
        slopes = [
            (output[1:] * element_weights[span]).reshape(-1, x.shape[1])
            for output, span in zip(outputs, self._spans, strict=True)
        ]
        gradient = linear @ weights + scatter @ np.concatenate([x[:0], *slopes])
        return self._assemble(x, outputs), gradient

    def jacobian_entries(self, x: Floats, p: Floats) -> Floats:
        """The nonzeros at ``jacobian_pattern``."""
        _, constant, gather = self._jacobian_plan
        slopes = (k.run(k.gradient, x[:, None], p[:, None])[1:] for k in self._kernels)
        return constant + gather @ _join(slopes, float)

    def hessian_entries(self, x: Floats, p: Floats, weights: Floats) -> Floats:
        """The nonzeros at ``hessian_pattern``, for the weighted sum of the rows."""
        pattern, places = self._hessian_plan
        element_weights = self._transposes[1] @ weights
        curvatures = (
            kernel.run(kernel.hessian[0], x[:, None], p[:, None])[..., 0] * element_weights[span]
            for kernel, span in self._curved
        )
        return np.bincount(places, _join(curvatures, float), len(pattern[0])).astype(float)

    def jacobian(self, x: Floats, p: Floats) -> sparse.csr_array:
        return sparse.csr_array((self.jacobian_entries(x, p), self.jacobian_pattern), self.shape)

    def hessian(self, x: Floats, p: Floats, weights: Floats) -> sparse.csr_array:
        entries = self.hessian_entries(x, p, weights)
        lower = sparse.csr_array((entries, self.hessian_pattern), (len(x), len(x)))
        return sparse.csr_array(lower + sparse.tril(lower, -1).T)

    @property
    def jacobian_pattern(self) -> tuple[Integers, Integers]:
        """Rows and columns, sorted by row."""
        return self._jacobian_plan[0]

    @property
    def hessian_pattern(self) -> tuple[Integers, Integers]:
        """Rows and columns of the lower triangle."""
        return self._hessian_plan[0]

    def _assemble(self, x: Floats, outputs: list[Floats]) -> Floats:
        elements = np.concatenate([x[:0], *(output[0] for output in outputs)])
        return self._constant + self._linear @ x + self._nonlinear @ elements

    @cached_property
    def _slope_variables(self) -> Integers:
        return _join(kernel.variables for kernel in self._kernels)

    @cached_property
    def _curved(self) -> list[tuple[_Kernel, slice]]:
        pairs = zip(self._kernels, self._spans, strict=True)
        return [(kernel, span) for kernel, span in pairs if len(kernel.variables)]

    @cached_property
    def _transposes(self) -> tuple[Any, Any, Any]:
        count = len(self._slope_variables)
        entries = np.ones(count), (self._slope_variables, np.arange(count))
        scatter = sparse.csr_array(entries, shape=(self.shape[1], count))
        return self._linear.T.tocsr(), self._nonlinear.T.tocsr(), scatter

    @cached_property
    def _jacobian_plan(self) -> tuple[Any, Floats, Any]:
        owners = _join(np.tile(np.r_[span], len(k.variables)) for k, span in self._curved)
        chained, linear = self._nonlinear[:, owners].tocoo(), self._linear.tocoo()
        pattern, places = self._merge(
            _join([linear.row, chained.row]),
            _join([linear.col, self._slope_variables[chained.col]]),
        )
        size = len(pattern[0])
        constant = np.bincount(places[: linear.nnz], linear.data, size).astype(float)
        entries = chained.data, (places[linear.nnz :], chained.col)
        return pattern, constant, sparse.csr_array(entries, shape=(size, len(owners)))

    @cached_property
    def _hessian_plan(self) -> tuple[Any, Integers]:
        first = _join(kernel.hessian[1] for kernel, _ in self._curved)
        second = _join(kernel.hessian[2] for kernel, _ in self._curved)
        return self._merge(np.maximum(first, second), np.minimum(first, second))

    def _merge(self, rows: Integers, columns: Integers) -> tuple[Any, Integers]:
        """The distinct positions, and where each given one falls among them."""
        keys, places = np.unique(rows * self.shape[1] + columns, return_inverse=True)
        return np.divmod(keys, self.shape[1]), places
