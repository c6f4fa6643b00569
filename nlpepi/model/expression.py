"""Arithmetic as a tree, evaluated alike on floats, arrays, CasADi symbols and Pyomo variables."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tanh")

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
}


@dataclass(frozen=True)
class Number:
    value: float
    depth: ClassVar[int] = 0

    @property
    def names(self) -> frozenset[str]:
        return frozenset()


@dataclass(frozen=True)
class Name:
    name: str
    depth: ClassVar[int] = 0

    @property
    def names(self) -> frozenset[str]:
        return frozenset([self.name])


@dataclass(frozen=True)
class Operation:
    """An operator (``+ - * / ^ neg``) or one of FUNCTIONS. Only ``+`` takes more than two."""

    operator: str
    operands: tuple[Expression, ...]

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(operand.names for operand in self.operands))

    @cached_property
    def depth(self) -> int:
        return 1 + max(operand.depth for operand in self.operands)


Expression = Number | Name | Operation


def evaluate(expression: Expression, lookup: Callable[[str], Any], library: Any) -> Any:
    """The value of an expression. ``library`` holds FUNCTIONS: numpy, casadi or pyomo.environ."""
    if isinstance(expression, Name):
        return lookup(expression.name)
    if isinstance(expression, Number):
        return expression.value
    operands = [evaluate(operand, lookup, library) for operand in expression.operands]
    if expression.operator == "+":
        return sum(operands[1:], start=operands[0])
    function = _OPERATORS.get(expression.operator) or getattr(library, expression.operator)
    return function(*operands)
