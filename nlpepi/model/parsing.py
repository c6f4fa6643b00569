"""Text to expression trees, by precedence climbing. Nothing is ever executed."""

from __future__ import annotations

import math
import re
from functools import lru_cache

from nlpepi.errors import InputError, suggest
from nlpepi.model.expression import FUNCTIONS, Expression, Name, Number, Operation, evaluate

MAX_DEPTH = 200

IDENTIFIER = re.compile(r"[^\W\d][\w\u0300-\u036f]*")
_NUMBER = re.compile(r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{IDENTIFIER.pattern}|\*\*|\S")
_END = ""


@lru_cache(maxsize=4096)
def parse_expression(text: str, functions: tuple[str, ...] = FUNCTIONS) -> Expression:
    """The tree of ``text``, with every constant part folded to a number."""
    if re.search(r"[0-9],[0-9]", text) and "(" not in text:
        cause = f"'{_short(text)}' has a decimal comma or a thousands separator."
        raise InputError(cause, "Write numbers with a decimal point and no commas.")
    return _Parser(text, functions).whole()


def combine(operator: str, *operands: Expression) -> Expression:
    """An operation, or its value if every operand is a number."""
    if operator == "+" and len(operands) == 1:
        return operands[0]
    operation = Operation(operator, operands)
    if operation.depth > MAX_DEPTH:
        raise _too_deep()
    constant = all(isinstance(operand, Number) for operand in operands)
    if not constant or (operator.isidentifier() and operator not in ("neg", *FUNCTIONS)):
        return operation
    try:
        value = evaluate(operation, float, math)
    except (ArithmeticError, ValueError):
        value = math.nan
    return _number(value)


def _number(value: float | complex) -> Number:
    if isinstance(value, complex) or not math.isfinite(value):
        remedy = "Look for a division by zero, a huge power, or a root or log of a negative number."
        raise InputError("A constant in the expression is not a finite number.", remedy)
    return Number(value)


def _too_deep() -> InputError:
    cause = f"The expression is nested more than {MAX_DEPTH} deep."
    return InputError(cause, "Write it with fewer brackets and factors.")


def _short(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."


class _Parser:
    def __init__(self, text: str, functions: tuple[str, ...]) -> None:
        self._text, self._functions = text, functions
        self._tokens = [_END, *reversed(_TOKEN.findall(text))]
        self._nesting = 0

    def whole(self) -> Expression:
        expression = self._sum()
        self._expect(_END)
        return expression

    def _take(self, *wanted: str) -> str | None:
        return self._tokens.pop() if self._tokens[-1] in wanted else None

    def _expect(self, closing: str) -> None:
        token = self._tokens.pop()
        if token == closing:
            return
        if token == _END:
            raise self._error("A bracket is not closed", "Add ')'.")
        if token == "(" or token[0].isalnum():
            raise self._error(f"An operator is missing before '{token}'", "Write products with *.")
        raise self._unexpected(token)

    def _sum(self) -> Expression:
        # One node holds all the terms, so that the length of a sum does not count as depth.
        first, rest = self._product(), []
        while sign := self._take("+", "-"):
            rest.append((sign, self._product()))
        if len(rest) == 1:
            return combine(rest[0][0], first, rest[0][1])
        return combine("+", first, *(t if sign == "+" else combine("neg", t) for sign, t in rest))

    def _product(self) -> Expression:
        product = self._factor()
        while operator := self._take("*", "/"):
            product = combine(operator, product, self._factor())
        return product

    def _factor(self) -> Expression:
        if self._nesting > MAX_DEPTH:
            raise _too_deep()
        self._nesting += 1
        if sign := self._take("+", "-"):
            factor = combine("neg" if sign == "-" else "+", self._factor())
        else:
            # Brackets are opened here and not in _atom, to use less of Python's stack.
            atom = self._atom()
            factor = combine(atom, self._sum()) if isinstance(atom, str) else atom
            if isinstance(atom, str):
                self._expect(")")
            if self._take("^", "**"):
                factor = combine("^", factor, self._factor())
        self._nesting -= 1
        return factor

    def _atom(self) -> Expression | str:
        """A number or a name, or else the function of the bracket that has just opened."""
        token = self._tokens.pop()
        if _NUMBER.fullmatch(token):
            return _number(float(token))
        if token == "(":
            return "+"
        if not IDENTIFIER.fullmatch(token):
            raise self._unexpected(token)
        if self._take("("):
            if token not in self._functions:
                hint = "Did you mean 'log'?" if token == "ln" else suggest(token, self._functions)
                remedy = f"{hint} A name takes no '(t)', and a product needs a *."
                raise self._error(f"Unknown function '{token}'", remedy)
            return token
        if token in self._functions:
            raise self._error(f"'{token}' needs an argument", f"Write {token}(...).")
        return Number(math.pi) if token == "pi" else Name(token)

    def _unexpected(self, token: str) -> InputError:
        remedy = f"Use numbers, names, + - * / ^, brackets and {', '.join(self._functions)}."
        if token == ",":
            remedy = "A function takes one argument, and a decimal comma must be a point."
        return self._error(f"Unexpected '{token}'" if token else "A value is missing", remedy)

    def _error(self, cause: str, remedy: str) -> InputError:
        return InputError(f"{cause} in '{_short(self._text)}'.", remedy)
