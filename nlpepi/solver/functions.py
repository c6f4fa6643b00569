"""Pyomo expressions compiled to values and exact sparse first and second derivatives."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from nlpepi.arrays import Flags, Floats, Integers
from nlpepi.solver.expressions.tracing import Family, Symbols, Terms, Trace, symbolic
from nlpepi.tape import Tape, column

_SLOTS = {"variable": int, "parameter": int, "constant": float}


class _Kernel:
    """The families of one size, differentiated by CasADi and evaluated for all elements at once.

    A slot that several families fill alike, such as a compartment at every node, is one input.
    So what their formulas have in common is worked out once.
    """

    def __init__(self, families: Mapping[Family, Integers]) -> None:
        inputs: dict[str, dict[bytes, tuple[Any, Any]]] = {kind: {} for kind in _SLOTS}

        def symbol(kind: str, numbers: Floats) -> Any:
            row: Any = (numbers if kind == "variable" else _shared(numbers)).astype(_SLOTS[kind])
            if kind == "constant" and len(row) == 1:
                return float(row[0])
            return inputs[kind].setdefault(row.tobytes(), (casadi.SX.sym(kind), row))[0]

        known: dict[Any, Any] = {}
        formulas = [symbolic(family, each, symbol, known) for family, each in families.items()]
        self.shape = len(families), len(next(iter(families.values())))
        variables, self._parameters, constants = (
            [row for _, row in inputs[kind].values()] for kind in _SLOTS
        )
        self.variables = np.array(variables, dtype=int).reshape(-1, self.shape[1])
        self._singles = _join(rows for rows in self._parameters if len(rows) == 1)
        self._constants = [row[:, None] for row in constants]
        self._x, p, c = (column(each for each, _ in inputs[kind].values()) for kind in _SLOTS)
        self._formulas, weights = column(formulas), casadi.SX.sym("weight", len(formulas))
        self._symbols = casadi.vertcat(self._x, p, c, weights)
        self._sum = casadi.dot(weights, self._formulas)

    @cached_property
    def value(self) -> Tape:
        return Tape(self._symbols, self._formulas.elements())

    @cached_property
    def gradient(self) -> Tape:
        """The values, and then the derivative of their weighted sum by each variable."""
        slopes = casadi.gradient(self._sum, self._x).elements() if self._x.numel() else []
        return Tape(self._symbols, [*self._formulas.elements(), *slopes])

    @cached_property
    def jacobian(self) -> tuple[Tape, Integers, Integers]:
        """The nonzeros, and the family and the variables of each."""
        slopes = casadi.jacobian(self._formulas, self._x)
        families, columns = slopes.sparsity().get_triplet()
        return (
            Tape(self._symbols, slopes.nonzeros()),
            np.array(families, int),
            self.variables[columns],
        )

    @cached_property
    def hessian(self) -> tuple[Tape, Integers, Integers, Flags]:
        """The nonzeros of one triangle for the weighted sum, and the two variables of each.

        The last says which count twice: those of two slots that an element fills alike.
        """
        lower = casadi.tril(casadi.hessian(self._sum, self._x)[0])
        rows, columns = np.array(lower.sparsity().get_triplet(), int)
        first, second = self.variables[rows], self.variables[columns]
        twice = (first == second) & (rows != columns)[:, None]
        return Tape(self._symbols, lower.nonzeros()), first, second, twice

    def run(self, tape: Tape, x: Floats, p: Floats, weights: Floats | None = None) -> Floats:
        """The tape's outputs as (output, element, point). ``weights`` have a row an element."""
        # NumPy multiplies by one number several times as fast as by a short row of them.
        alike = p.shape[1] > 1 and (p[self._singles] == p[self._singles, :1]).all()
        parameters = (p[r, :1] if alike and len(r) == 1 else p[r] for r in self._parameters)
        inputs = [*x[self.variables], *parameters, *self._constants]
        if weights is not None:
            inputs.extend(weights.reshape(*self.shape, -1))
        out = np.empty((tape.size, self.shape[1], max(x.shape[1], p.shape[1])))
        tape.run(inputs, out)
        return out


def _shared(row: Any) -> Any:
    """One entry where all elements agree, so that it is broadcast instead of gathered."""
    return row[:1] if (row == row[0]).all() else row


def _join(arrays: Iterable[Any], dtype: type = int) -> Any:
    return np.concatenate([np.empty(0, dtype), *(array.ravel() for array in arrays)])


def _rows(x: Floats, outputs: Iterable[Floats]) -> Floats:
    """The outputs of several kernels, with a row for each element of each."""
    return np.concatenate([x[:0], *(output.reshape(-1, x.shape[1]) for output in outputs)])


def numbered(pattern: tuple[Integers, Integers], shape: tuple[int, int]) -> sparse.csr_array:
    """The places of a pattern's entries, for ``filled``."""
    return sparse.csr_array((np.arange(1, len(pattern[0]) + 1), pattern), shape)


def filled(places: Any, entries: Floats) -> Any:
    """The sparse matrix that has ``entries[k - 1]`` wherever ``places`` has k."""
    arrays = entries[places.data - 1], places.indices.copy(), places.indptr.copy()
    return type(places)(arrays, places.shape)


def _columns(array: Floats) -> Floats:
    return array[:, None] if array.ndim == 1 else array


class Functions:
    """A vector of expressions in the variables ``x`` and mutable parameters ``p`` of a model.

    ``values``, ``values_and_gradient`` and ``jacobian_entries`` also take many points, as columns.
    """

    def __init__(self, rows: Iterable[Terms], symbols: Symbols) -> None:
        with PauseGC():
            trace = Trace(rows, symbols)
        self.shape = len(trace.constant), len(symbols.variables)
        self._constant = trace.constant[:, None]
        rows, columns, weights = trace.linear.entries()
        self._linear = sparse.csr_array((weights, (rows, columns)), shape=self.shape)
        # The elements of a family are those of its members that some row has as a term.
        by_size: dict[int, dict[Family, Integers]] = {}
        terms = {family: table.entries() for family, table in trace.nonlinear.items()}
        for family, (_, members, _) in terms.items():
            elements = np.unique(members)
            by_size.setdefault(len(elements), {})[family] = elements
        self._kernels = [_Kernel(families) for families in by_size.values()]
        # They are numbered family by family, and so are the entries of their gradients.
        count, parts = 0, []
        for family, elements in (pair for each in by_size.values() for pair in each.items()):
            rows, members, weights = terms[family]
            parts.append((rows, count + np.searchsorted(elements, members), weights))
            count += len(elements)
        rows, columns, weights = (_join(part[k] for part in parts) for k in range(3))
        shape = self.shape[0], count
        self._nonlinear = sparse.csr_array((weights, (rows, columns)), shape, float)
        edges = np.cumsum([0, *(np.prod(kernel.shape) for kernel in self._kernels)])
        self._spans = [slice(*edges[k : k + 2]) for k in range(len(self._kernels))]

    @classmethod
    def of(cls, expressions: Sequence[Any], symbols: Symbols) -> "Functions":
        return cls(([(1.0, expression)] for expression in expressions), symbols)

    @np.errstate(all="ignore")
    def values(self, x: Floats, p: Floats) -> Floats:
        points, parameters = _columns(x), _columns(p)
        outputs = [kernel.run(kernel.value, points, parameters) for kernel in self._kernels]
        result = self._constant + self._linear @ points + self._nonlinear @ _rows(points, outputs)
        return result[:, 0] if x.ndim == 1 else result

    @np.errstate(all="ignore")
    def values_and_gradient(self, x: Floats, p: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The rows, and the gradient of their weighted sum, at points given as columns."""
        linear, nonlinear, scatter = self._transposes
        element_weights, values, slopes = nonlinear @ weights, [], []
        for kernel, span in zip(self._kernels, self._spans, strict=True):
            output = kernel.run(kernel.gradient, x, p, element_weights[span])
            values.append(output[: kernel.shape[0]])
            slopes.append(output[kernel.shape[0] :])
        return (
            self._constant + self._linear @ x + self._nonlinear @ _rows(x, values),
            linear @ weights + scatter @ _rows(x, slopes),
        )

    @np.errstate(all="ignore")
    def jacobian_entries(self, x: Floats, p: Floats) -> Floats:
        """The nonzeros at ``jacobian_pattern``."""
        _, constant, gather = self._jacobian_plan
        points, parameters = _columns(x), _columns(p)
        slopes = _rows(points, (k.run(k.jacobian[0], points, parameters) for k, _ in self._curved))
        return (
            constant + gather @ slopes[:, 0] if x.ndim == 1 else constant[:, None] + gather @ slopes
        )

    @np.errstate(all="ignore")
    def hessian_entries(self, x: Floats, p: Floats, weights: Floats) -> Floats:
        """The nonzeros at ``hessian_pattern``, for the weighted sum of the rows."""
        pattern, places, counts = self._hessian_plan
        element_weights = self._transposes[1] @ weights
        curvatures = (
            kernel.run(kernel.hessian[0], x[:, None], p[:, None], element_weights[span])
            for kernel, span in self._curved
        )
        entries = counts * _join(curvatures, float)
        return np.bincount(places, entries, len(pattern[0])).astype(float)

    def jacobian(self, x: Floats, p: Floats) -> sparse.csr_array:
        return filled(self.jacobian_places, self.jacobian_entries(x, p))

    def hessian(self, x: Floats, p: Floats, weights: Floats) -> sparse.csr_array:
        return filled(self._hessian_places, self.hessian_entries(x, p, weights))

    @cached_property
    def jacobian_places(self) -> sparse.csr_array:
        """The Jacobian's pattern for ``filled``, which may be sliced first."""
        return numbered(self.jacobian_pattern, self.shape)

    @property
    def jacobian_pattern(self) -> tuple[Integers, Integers]:
        """Rows and columns, sorted by row."""
        return self._jacobian_plan[0]

    @property
    def hessian_pattern(self) -> tuple[Integers, Integers]:
        """Rows and columns of the lower triangle."""
        return self._hessian_plan[0]

    @cached_property
    def _hessian_places(self) -> sparse.csr_array:
        lower = numbered(self.hessian_pattern, (self.shape[1], self.shape[1]))
        return sparse.csr_array(lower + sparse.tril(lower, -1).T)

    @cached_property
    def _curved(self) -> list[tuple[_Kernel, slice]]:
        pairs = zip(self._kernels, self._spans, strict=True)
        return [(kernel, span) for kernel, span in pairs if len(kernel.variables)]

    @cached_property
    def _transposes(self) -> tuple[Any, Any, Any]:
        variables = _join(kernel.variables for kernel in self._kernels)
        scatter = sparse.eye_array(self.shape[1], format="csc")[:, variables].tocsr()
        return self._linear.T.tocsr(), self._nonlinear.T.tocsr(), scatter

    @cached_property
    def _jacobian_plan(self) -> tuple[Any, Floats, Any]:
        owners = _join(np.r_[span].reshape(k.shape)[k.jacobian[1]] for k, span in self._curved)
        variables = _join(kernel.jacobian[2] for kernel, _ in self._curved)
        chained, linear = self._nonlinear[:, owners].tocoo(), self._linear.tocoo()
        pattern, places = self._merge(
            _join([linear.row, chained.row]),
            _join([linear.col, variables[chained.col]]),
        )
        size = len(pattern[0])
        constant = np.bincount(places[: linear.nnz], linear.data, size).astype(float)
        entries = chained.data, (places[linear.nnz :], chained.col)
        return pattern, constant, sparse.csr_array(entries, shape=(size, len(owners)))

    @cached_property
    def _hessian_plan(self) -> tuple[Any, Integers, Floats]:
        first, second, twice = (
            _join(kernel.hessian[part] for kernel, _ in self._curved) for part in (1, 2, 3)
        )
        return *self._merge(np.maximum(first, second), np.minimum(first, second)), 1.0 + twice

    def _merge(self, rows: Integers, columns: Integers) -> tuple[Any, Integers]:
        """The distinct positions, and where each given one falls among them."""
        keys, places = np.unique(rows * self.shape[1] + columns, return_inverse=True)
        return np.divmod(keys, self.shape[1]), places
