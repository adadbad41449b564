"""The arithmetic in which compartment models are written. No text is ever run as Python.

expression = sum [("<" | "<=" | ">" | ">=") sum]
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = ("-" | "+") signed | atom [("^" | "**") signed]
atom       = number | name | name "(" expression {"," expression} ")" | "(" expression ")"
"""

from __future__ import annotations

import functools
import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

import numpy as np

from trajecta.simulators.base import SimulatorError, hint


@dataclass(frozen=True)
class Operation:
    name: str
    arguments: tuple[Expression, ...]


Expression: TypeAlias = "float | str | Operation"
"""A number, a name, or an operation on expressions."""

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|<=|>=|\S")
_MOST_TOKENS = 400  # Keeps every walk of the tree within Python's recursion limit.

_UNARY = ("exp", "log", "sqrt", "sin", "cos", "abs", "floor")
_FUNCTIONS = (*_UNARY, "min", "max", "piecewise")
_NUMPY: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "min": np.minimum,
    "max": np.maximum,
    "if": np.where,
    **{name: getattr(np, name) for name in _UNARY},
}


def parse(text: str) -> Expression:
    """The tree of an expression. `SimulatorError` says where it departs from the grammar."""
    parser = _Parser(text)
    if len(parser.tokens) > _MOST_TOKENS:
        raise SimulatorError("the expression is too long. Name its parts under define.")
    try:
        tree = parser.expression()
    except RecursionError:
        raise SimulatorError("the expression is nested too deeply.") from None
    if parser.next:
        parser.fail("an operator")
    return tree


def names_in(tree: Expression) -> list[str]:
    """The names that an expression reads, in order, with repeats."""
    if not isinstance(tree, Operation):
        return [tree] if isinstance(tree, str) else []
    names = []
    for argument in tree.arguments:
        names += names_in(argument)
    return names


def evaluate(tree: Expression, values: Mapping[str, float]) -> float:
    """The value of an expression. As in compiled code, 1/0 is infinite and 0/0 is NaN."""
    return float(evaluate_all(tree, values))


def evaluate_all(tree: Expression, values: Mapping[str, Any]) -> Any:
    """`evaluate` over arrays of values, which broadcast."""
    if not isinstance(tree, Operation):
        return values[tree] if isinstance(tree, str) else tree
    arguments = [evaluate_all(argument, values) for argument in tree.arguments]
    with np.errstate(all="ignore"):
        return np.asarray(_NUMPY[tree.name](*arguments), dtype=np.float64)


class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(_TOKEN.finditer(text))
        self.position = 0

    @property
    def next(self) -> str:
        return self.tokens[self.position][0] if self.position < len(self.tokens) else ""

    def take(self, *choices: str) -> str:
        token = self.next
        if token not in choices:
            return ""
        self.position += 1
        return token

    def fail(self, expected: str) -> NoReturn:
        found = "the end"
        if self.next:
            found = f'"{self.next}" at character {self.tokens[self.position].start() + 1}'
        raise SimulatorError(f'cannot read "{self.text}": expected {expected}, but found {found}.')

    def expression(self) -> Expression:
        left = self.sum()
        symbol = self.take("<", "<=", ">", ">=")
        return Operation(symbol, (left, self.sum())) if symbol else left

    def sum(self) -> Expression:
        tree = self.product()
        while symbol := self.take("+", "-"):
            tree = Operation(symbol, (tree, self.product()))
        return tree

    def product(self) -> Expression:
        tree = self.signed()
        while symbol := self.take("*", "/"):
            tree = Operation(symbol, (tree, self.signed()))
        return tree

    def signed(self) -> Expression:
        if symbol := self.take("-", "+"):
            return Operation(symbol, (0.0, self.signed()))
        base = self.atom()
        return Operation("^", (base, self.signed())) if self.take("^", "**") else base

    def atom(self) -> Expression:
        token = self.next
        if self.take("("):
            return self.closed(self.expression())
        if _NUMBER.fullmatch(token):
            return float(self.take(token))
        if not NAME.fullmatch(token):
            self.fail('a number, a name or "("')
        self.take(token)
        if not self.take("("):
            return math.pi if token == "pi" else token
        if token not in _FUNCTIONS:
            raise SimulatorError(f'"{token}" is not a function. {hint(token, _FUNCTIONS)}')
        arguments = [self.expression()]
        while self.take(","):
            arguments.append(self.expression())
        return self.closed(_call(token, arguments))

    def closed(self, tree: Expression) -> Expression:
        if not self.take(")"):
            self.fail('")"')
        return tree


def _call(function: str, arguments: list[Expression]) -> Expression:
    if function in _UNARY:
        if len(arguments) != 1:
            raise SimulatorError(f"{function} takes one argument, not {len(arguments)}.")
        return Operation(function, tuple(arguments))
    if function != "piecewise":
        if len(arguments) < 2:
            raise SimulatorError(f"{function} takes two or more arguments.")
        return functools.reduce(lambda a, b: Operation(function, (a, b)), arguments)
    if len(arguments) < 4 or len(arguments) % 2:
        raise SimulatorError(
            "piecewise takes a variable, a first value, then pairs of a threshold and the value "
            "from there on, as in piecewise(t, 1, 19, 0.7, 24, 0.25)."
        )
    variable, tree = arguments[:2]
    for threshold, value in zip(arguments[2::2], arguments[3::2], strict=True):
        tree = Operation("if", (Operation(">=", (variable, threshold)), value, tree))
    return tree
