"""Prefix-notation expressions to CasADi, without recursion."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import casadi as ca

from degenopt._nl.source import Source

MAX_DEPTH = 1_000_000
_COUNTED = -1  # the number of operands follows the operator


def _unary(code: int) -> tuple[int, Callable[..., Any]]:
    return 1, partial(ca.SX.unary, code)


def _binary(code: int) -> tuple[int, Callable[..., Any]]:
    return 2, partial(ca.SX.binary, code)


def _fold(code: int) -> tuple[int, Callable[..., Any]]:
    return _COUNTED, lambda *operands: reduce(partial(ca.SX.binary, code), operands)


_OPERATORS: dict[int, tuple[int, Callable[..., Any]]] = {
    0: _binary(ca.OP_ADD),
    1: _binary(ca.OP_SUB),
    2: _binary(ca.OP_MUL),
    3: _binary(ca.OP_DIV),
    4: _binary(ca.OP_FMOD),
    5: (2, ca.power),
    6: (2, lambda a, b: ca.fmax(a - b, 0)),
    11: _fold(ca.OP_FMIN),
    12: _fold(ca.OP_FMAX),
    13: _unary(ca.OP_FLOOR),
    14: _unary(ca.OP_CEIL),
    15: _unary(ca.OP_FABS),
    16: _unary(ca.OP_NEG),
    20: _binary(ca.OP_OR),
    21: _binary(ca.OP_AND),
    22: _binary(ca.OP_LT),
    23: _binary(ca.OP_LE),
    24: _binary(ca.OP_EQ),
    28: (2, ca.ge),
    29: (2, ca.gt),
    30: _binary(ca.OP_NE),
    34: _unary(ca.OP_NOT),
    35: (3, ca.if_else),
    37: _unary(ca.OP_TANH),
    38: _unary(ca.OP_TAN),
    39: _unary(ca.OP_SQRT),
    40: _unary(ca.OP_SINH),
    41: _unary(ca.OP_SIN),
    42: (1, ca.log10),
    43: _unary(ca.OP_LOG),
    44: _unary(ca.OP_EXP),
    45: _unary(ca.OP_COSH),
    46: _unary(ca.OP_COS),
    47: _unary(ca.OP_ATANH),
    48: _binary(ca.OP_ATAN2),
    49: _unary(ca.OP_ATAN),
    50: _unary(ca.OP_ASINH),
    51: _unary(ca.OP_ASIN),
    52: _unary(ca.OP_ACOSH),
    53: _unary(ca.OP_ACOS),
    54: _fold(ca.OP_ADD),
}
_UNSUPPORTED = {
    55: "div",
    56: "precision",
    57: "round",
    58: "trunc",
    59: "count",
    60: "numberof",
    64: "piecewise-linear term",
    74: "alldiff",
}
_CONSTANTS = {"n": "d", "l": "i", "s": "h"}


class Expressions:
    """Reads expressions over the variables and the defined variables met so far."""

    def __init__(self, source: Source, x: Any) -> None:
        self._source = source
        self._constants: dict[float, Any] = {}
        self.variables: dict[int, Any] = dict(enumerate(ca.vertsplit(x)))

    def variable(self, index: int) -> Any:
        if index not in self.variables:
            raise self._source.error(f"variable {index} does not exist or is not yet defined")
        return self.variables[index]

    def read(self) -> Any:
        source = self._source
        waiting: list[tuple[int, Callable[..., Any], list[Any]]] = []
        while True:
            tag = source.tag()
            if tag == "o":
                if len(waiting) >= MAX_DEPTH:
                    raise source.error(f"an expression is nested over {MAX_DEPTH:,} levels deep")
                waiting.append((*self._operator(), []))
                continue
            value = self._leaf(tag)
            while waiting:
                count, apply, operands = waiting[-1]
                operands.append(value)
                if len(operands) < count:
                    break
                value = apply(*operands)
                waiting.pop()
            else:
                return value

    def _operator(self) -> tuple[int, Callable[..., Any]]:
        [code] = self._source.fields("i")
        if code not in _OPERATORS:
            name = f" ({_UNSUPPORTED[code]})" if code in _UNSUPPORTED else ""
            raise self._source.error(f"operator o{code}{name} is not supported")
        count, apply = _OPERATORS[code]
        if count == _COUNTED:
            [count] = self._source.record("i")
            if count < 1:
                raise self._source.error(f"operator o{code} cannot have {count} operands")
        return count, apply

    def _leaf(self, tag: str) -> Any:
        source = self._source
        if tag == "v":
            return self.variable(*source.fields("i"))
        if tag not in _CONSTANTS:
            raise source.error(
                f"expected an operator, variable or number, found {tag!r}"
                if tag
                else "the file is cut off in an expression"
            )
        [number] = source.fields(_CONSTANTS[tag])
        if number not in self._constants:
            if math.isnan(number):
                raise source.error("a constant is NaN")
            self._constants[number] = ca.SX(float(number))
        return self._constants[number]
