"""Pyomo expressions that are written once, and stand for one at every node or cell.

A discretized program repeats a few formulas thousands of times. Pyomo takes tens of microseconds to
build each copy, and as long again goes into reading it. So a formula is written once, with an
``Each`` in the place of whatever differs between the copies:

    growth = repeat(pyo.exp(Each(rates)) * m.size, len(rates))
    m.limit = pyo.Constraint(range(len(rates)), rule=lambda _, i: growth.at(i) <= 1)

``spell_out`` turns such a model into plain Pyomo, for a user to read, edit or solve by other means.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr.numeric_expr import NumericExpression, NumericValue
from scipy import sparse

from nlpepi.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Template:
    """A ``formula`` in which every ``Each`` has ``size`` entries."""

    formula: Any
    size: int

    def __len__(self) -> int:
        return self.size


class Each(NumericValue):
    """The ``members`` of a ``source``, as one operand of Pyomo's arithmetic.

    The source is an array of numbers, a list of variables, a list of mutable Params, or a template.
    """

    __slots__ = ("members", "source")

    def __init__(
        self, source: Floats | Sequence[Any] | Template, members: Integers | None = None
    ) -> None:
        self.source = source
        self.members = np.arange(len(source)) if members is None else members

    @property
    def size(self) -> int:
        return len(self.members)

    def take(self, places: Integers | slice) -> Each:
        return Each(self.source, self.members[places])

    def at(self, place: int) -> Any:
        """One entry, as an ordinary operand."""
        source, member = self.source, self.members.item(place)
        if isinstance(source, Template):
            return Instance(source, member)
        return source.item(member) if isinstance(source, np.ndarray) else source[member]

    def entries(self) -> list[Any]:
        return list(map(self.at, range(self.size)))

    def is_potentially_variable(self) -> bool:
        return True


class Instance(NumericExpression):
    """One ``member`` of a ``template``. To Pyomo, its one argument is that member's expression."""

    __slots__ = ("member", "template")
    PRECEDENCE = None

    def __init__(self, template: Template, member: int) -> None:
        self.template, self.member = template, member

    @property
    def args(self) -> tuple[Any]:
        return (_substituted(self.template.formula, self.member, lambda each: each),)

    def nargs(self) -> int:
        return 1

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        return args[0]

    def _apply_operation(self, result: Sequence[Any]) -> Any:
        return result[0]

    def _to_string(self, values: Sequence[str], *_: Any) -> str:
        return f"({values[0]})"


def repeat(formula: Any, size: int) -> Each:
    """The formula for each of ``size`` members. It is worked out once, however often it is used."""
    return formula if isinstance(formula, Each) else Each(Template(formula, size))


def combination(matrix: sparse.csr_array, terms: Each) -> Each:
    """``matrix @ terms``. Short rows are filled up with zero weights, so that all are alike."""
    counts, total = np.diff(matrix.indptr), 0
    for k in range(counts.max(initial=0)):
        places = np.maximum(matrix.indptr[:-1] + np.minimum(k, counts - 1), 0)
        weights = np.where(k < counts, matrix.data[places], 0.0)
        total = total + Each(weights) * terms.take(matrix.indices[places])
    return repeat(total, len(counts))


def spell_out(m: Any) -> None:
    """Replace every ``Instance`` in a model by plain Pyomo, which is kept in ``m.instance``."""
    formulas = list(m.component_data_objects((pyo.Expression, pyo.Constraint, pyo.Objective)))
    m.instance, known = pyo.Expression(pyo.Any), dict[tuple[Template, int], Any]()

    def named(instance: Instance) -> Any:
        if (key := (instance.template, instance.member)) not in known:
            expression = _substituted(instance.template.formula, instance.member, named)
            known[key] = m.instance.add(len(known), expression)
        return known[key]

    with PauseGC():
        for formula in formulas:
            if (plain := _substituted(formula.expr, 0, named)) is not formula.expr:
                formula.set_value(plain)


def _substituted(node: Any, member: int, replacement: Callable[[Instance], Any]) -> Any:
    """With each ``Each`` at this member, and with the replacement of each ``Instance``."""
    if node.__class__ is Each:
        node = node.at(member)
    if node.__class__ is Instance:
        return replacement(node)
    if node is None or node.__class__ in native_numeric_types:
        return node
    if not node.is_expression_type() or node.is_named_expression_type():
        return node
    arguments = [_substituted(argument, member, replacement) for argument in node.args]
    unchanged = all(map(operator.is_, arguments, node.args))
    return node if unchanged else node.create_node_with_local_data(tuple(arguments))
