"""Take Pyomo expressions apart into linear terms and small nonlinear elements.

A discretized program repeats a few formulas at every node. Each row is written here as
``constant + A x + B φ(x, p)``, and the elements φ are sorted by their shape, so that each shape
is differentiated once however long the series is.
"""

import operator
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import Param, Var, value
from pyomo.core.expr import numeric_expr as nodes

from nlpepi.arrays import Floats, Integers
from nlpepi.errors import InputError
from nlpepi.solver.expressions.templates import Each, Instance, Template

Terms = Iterable[tuple[float, Any]]
"""A row, as a sum of coefficients times Pyomo expressions."""

_BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "prod": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
}
_UNARY: dict[str, Callable[[Any], Any]] = {
    "neg": operator.neg,
    "abs": casadi.fabs,
    "log10": lambda x: casadi.log(x) / casadi.log(10),
    **{
        name: getattr(casadi, name)
        for name in "exp log sqrt sin cos tan asin acos atan sinh cosh tanh".split()  # noqa: SIM905
    },
}


_OPERATORS = {
    nodes.SumExpression: "sum",
    nodes.ProductExpression: "prod",
    nodes.DivisionExpression: "div",
    nodes.PowExpression: "pow",
    nodes.NegationExpression: "neg",
}
# Most nodes are of these classes, and a lookup is much quicker than asking each what it is.
_ARITHMETIC = {
    kind: name
    for kind in vars(nodes).values()
    for base, name in _OPERATORS.items()
    if isinstance(kind, type) and issubclass(kind, base)
}
_SMOOTH = "Write it with arithmetic, powers, exp, log, sqrt or trigonometric functions."


class UntraceableError(InputError):
    """A row holds something that cannot be compiled. ``row`` is its number."""

    row = 0


class Symbols:
    """The variables and mutable parameters of a Pyomo model, each with its place in a vector."""

    def __init__(self, model: Any) -> None:
        self.variables = list(model.component_data_objects(Var, descend_into=True))
        self.parameters = [
            entry
            for component in model.component_objects(Param, descend_into=True)
            if component.mutable
            for entry in component.values()
        ]
        self.variable_index = {id(entry): i for i, entry in enumerate(self.variables)}
        self.parameter_index = {id(entry): i for i, entry in enumerate(self.parameters)}


class Table:
    """Rows of numbers, added one at a time or as columns."""

    def __init__(self) -> None:
        self._numbers, self.size = array("d"), 0

    def add(self, *cells: Any) -> None:
        """Among arrays, a number is repeated."""
        if np.ndarray in map(type, cells):
            rows = np.stack(np.broadcast_arrays(*cells), axis=1, dtype=float)
            self._numbers.frombytes(rows.tobytes())
            self.size += len(rows)
        else:
            self._numbers.extend(cells)
            self.size += 1

    def columns(self, count: int = -1) -> Floats:
        return np.array(self._numbers).reshape(self.size, count).T

    def entries(self) -> tuple[Integers, Integers, Floats]:
        """Of a table with a row, a column and a weight in each of its rows."""
        rows, columns, weights = self.columns(3)
        return rows.astype(int), columns.astype(int), weights


@dataclass(eq=False)
class Family:
    """The expressions of one ``shape``, which is their formula in postfix.

    Its slots are variables, parameters, constants, and members of other families. ``filling`` has,
    member after member, the number in each slot: a place, a value, or which member.
    """

    shape: tuple[Any, ...]
    filling: Table = field(default_factory=Table)

    @cached_property
    def slots(self) -> Floats:
        """(slot, member), once all are traced."""
        return self.filling.columns()


class Trace:
    """The decomposition of some rows. A named expression or a template is read once.

    Attributes:
        constant: that of each row.
        linear: the row, the variable and the weight of each linear term.
        nonlinear: for each family, the row, the member and the weight of each term.
    """

    def __init__(self, rows: Iterable[Terms], symbols: Symbols) -> None:
        self._variables, self._parameters = symbols.variable_index, symbols.parameter_index
        self.linear, self.nonlinear = Table(), defaultdict[Family, Table](Table)
        self._constants, self._instances = Table(), defaultdict[Template, list[float]](list)
        self._families: dict[tuple[Any, ...], Family] = {}
        # By the id of what was read: its family, and its member, or one for each of a template's.
        self._read_as: dict[int, tuple[Family, Any]] = {}
        self._places: dict[int, Integers] = {}
        # Holding each expression keeps its id from being reused.
        self._held: list[Any] = []
        row = -1
        try:
            for row, terms in enumerate(rows):
                for weight, expression in terms:
                    self._split(row, weight, expression, 0)
            count = row + 1
            while self._instances:
                template, uses = self._instances.popitem()
                using, members, weights = np.reshape(uses, (-1, 3)).T
                row = int(using[0])
                self._split(using.astype(int), weights, template.formula, members.astype(int))
        except UntraceableError as error:
            error.row = row
            raise
        owners, _, constants = self._constants.entries()
        self.constant = np.bincount(owners, constants, count).astype(float)

    def _split(self, row: Any, weight: Any, node: Any, member: Any) -> None:
        """Add weight · node to a row. In a template, each of several rows takes one member."""
        operation = _ARITHMETIC.get(kind := node.__class__)
        if kind in native_numeric_types:
            if node:
                self._constants.add(row, 0, weight * node)
        elif kind is Instance and row.__class__ is int:
            self._instances[node.template] += row, node.member, weight
        elif kind is Instance:
            self._split(row, weight, node.template.formula, np.full(len(row), node.member))
        elif kind is Each and isinstance(node.source, Template):
            self._split(row, weight, node.source.formula, node.members[member])
        elif kind is Each and self._slot(node.source) == "variable":
            self.linear.add(row, self._numbers(node)[member], weight)
        elif (key := id(node)) in self._variables:
            self.linear.add(row, self._variables[key], weight)
        elif operation == "sum":
            for term in node.args:
                self._split(row, weight, term, member)
        elif operation == "neg":
            self._split(row, -weight, node.args[0], member)
        elif operation == "prod" and (factor := node.args[0]).__class__ in native_numeric_types:
            self._split(row, weight * factor, node.args[1], member)
        elif operation == "prod" and factor.__class__ is Each and _is_numbers(factor):
            kept = (weight := weight * self._numbers(factor)[member]) != 0
            self._split(row[kept], weight[kept], node.args[1], member[kept])
        elif operation == "div" and (divisor := node.args[1]).__class__ in native_numeric_types:
            self._split(row, weight / divisor, node.args[0], member)
        elif not operation and node.is_named_expression_type():
            self._split(row, weight, _content(node), member)
        elif row.__class__ is int or len(row):
            family, members = self._read(node, node, member)
            self.nonlinear[family].add(row, members, weight)

    def _read(self, node: Any, content: Any, member: Any) -> tuple[Family, Any]:
        """The family that has the shape of the node's content, and the node's number in it."""
        if id(node) not in self._read_as:
            tokens: list[Any] = []
            filling: list[Any] = []
            self._walk((content,), tokens, filling)
            if (shape := tuple(tokens)) not in self._families:
                self._families[shape] = Family(shape)
            table = self._families[shape].filling
            first = table.size
            table.add(*filling)
            members = first if table.size == first + 1 else np.arange(first, table.size)
            self._read_as[id(node)] = self._families[shape], members
            self._held.append(node)
        family, members = self._read_as[id(node)]
        return family, members if members.__class__ is int else members[member]

    def _walk(self, arguments: Iterable[Any], shape: list[Any], filling: list[Any]) -> None:
        for node in arguments:
            if operation := _ARITHMETIC.get(kind := node.__class__):
                self._walk(terms := node.args, shape, filling)
                shape.append(len(terms) if operation == "sum" else operation)
                continue
            token: str | Family
            if kind in native_numeric_types:
                token, number = "constant", node
            elif (key := id(node)) in self._parameters:
                token, number = "parameter", self._parameters[key]
            elif key in self._variables:
                token, number = "variable", self._variables[key]
            elif kind is Instance:
                token, number = self._read(node.template, node.template.formula, node.member)
            elif kind is Each and isinstance(node.source, Template):
                token, number = self._read(node.source, node.source.formula, node.members)
            elif kind is Each:
                token, number = self._slot(node.source), self._numbers(node)
            elif node.is_named_expression_type():
                token, number = self._read(node, _content(node), 0)
            elif node.is_expression_type():
                function = _function(node)
                self._walk(node.args, shape, filling)
                shape.append(function)
                continue
            elif node.is_constant():
                token, number = "constant", value(node)
            else:
                raise UntraceableError(f"'{node}' is no variable or parameter of this model.")
            shape.append(token)
            filling.append(number)

    def _slot(self, source: Any) -> str:
        if isinstance(source, np.ndarray):
            return "constant"
        return "variable" if id(source[0]) in self._variables else "parameter"

    def _numbers(self, each: Each) -> Any:
        """The values of its entries, or their places among the variables or the parameters."""
        source: Any = each.source
        if isinstance(source, np.ndarray):
            return source[each.members]
        if id(source) not in self._places:
            index = self._variables if self._slot(source) == "variable" else self._parameters
            self._places[id(source)] = np.array([index[id(entry)] for entry in source])
            self._held.append(source)
        return self._places[id(source)][each.members]


def _is_numbers(each: Each) -> bool:
    return isinstance(each.source, np.ndarray)


def _content(named: Any) -> Any:
    if (content := named.arg(0)) is None:
        raise UntraceableError(f"'{named.name}' is empty.", "Give it an expression.")
    return content


def _function(node: Any) -> str:
    name = node.getname() if isinstance(node, nodes.NumericExpression) else type(node).__name__
    # An external function may be called anything, "exp" too.
    if isinstance(node, nodes.UnaryFunctionExpression) and name in _UNARY:
        return name
    raise UntraceableError(f"'{name}' cannot be differentiated for Ipopt.", _SMOOTH)


def symbolic(
    family: Family,
    members: Integers,
    symbol: Callable[[str, Floats], Any],
    known: dict[tuple[Family, bytes], Any],
) -> Any:
    """The CasADi expression that stands for all of these members, which is kept in ``known``.

    ``symbol`` gives the one for a kind of slot and the members' numbers in it.
    """
    if (key := (family, members.tobytes())) in known:
        return known[key]
    slots, stack = iter(family.slots[:, members]), list[Any]()
    for token in family.shape:
        if isinstance(token, Family):
            stack.append(symbolic(token, next(slots).astype(int), symbol, known))
        elif isinstance(token, int):
            terms = [stack.pop() for _ in range(token)]
            stack.append(sum(reversed(terms), start=casadi.SX(0)))
        elif token in _UNARY:
            stack.append(_UNARY[token](stack.pop()))
        elif token in _BINARY:
            right, left = stack.pop(), stack.pop()
            stack.append(_BINARY[token](left, right))
        else:
            stack.append(casadi.SX(symbol(token, next(slots))))
    return known.setdefault(key, stack[0])
