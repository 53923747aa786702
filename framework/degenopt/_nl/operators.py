"""The operators of a .nl file: how many operands each has, and its form in CasADi."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import casadi as ca

from degenopt._expressions.graphs import power

COUNTED = -1  # the number of operands follows the operator
PLUS, MINUS, TIMES, DIVIDE, POWER, NEGATE, SUM = 0, 1, 2, 3, 5, 16, 54


def _unary(code: int) -> tuple[int, Callable[..., Any]]:
    return 1, partial(ca.SX.unary, code)


def _binary(code: int) -> tuple[int, Callable[..., Any]]:
    return 2, partial(ca.SX.binary, code)


def _fold(operation: Callable[..., Any]) -> tuple[int, Callable[..., Any]]:
    return COUNTED, lambda *operands: reduce(operation, operands)


def _undefined_with(result: Any, *operands: Any) -> Any:
    """The result, or NaN where an operand is. Floating point alone has max(NaN, 0) = 0."""
    for operand in operands:
        if not (operand.is_symbolic() or (operand.is_constant() and operand.is_regular())):
            result = result + ca.SX.binary(ca.OP_IF_ELSE_ZERO, operand != operand, operand)
    return result


def _strict(code: int, is_swapped: bool = False) -> Callable[..., Any]:
    """An operation that would hide an undefined operand, made to show it."""
    return lambda *operands: _undefined_with(
        ca.SX.binary(code, *operands[:: -1 if is_swapped else 1]), *operands
    )


def _power(base: Any, exponent: Any) -> Any:
    """In floating point NaN⁰ and 1^NaN are 1."""
    if exponent.is_constant() and not exponent.is_zero():
        return power(base, exponent)
    return _strict(ca.OP_POW)(base, exponent)


def _if(condition: Any, then: Any, otherwise: Any) -> Any:
    """As in AMPL, the branch that is not taken may be undefined."""
    return _undefined_with(ca.if_else(condition, then, otherwise), condition)


def _truth(operand: Any) -> Any:
    return _strict(ca.OP_NE)(operand, ca.SX(0))


OPERATORS: dict[int, tuple[int, Callable[..., Any]]] = {
    0: _binary(ca.OP_ADD),
    1: _binary(ca.OP_SUB),
    2: _binary(ca.OP_MUL),
    3: _binary(ca.OP_DIV),
    4: _binary(ca.OP_FMOD),
    5: (2, _power),
    6: (2, lambda a, b: _strict(ca.OP_FMAX)(a - b, ca.SX(0))),
    11: _fold(_strict(ca.OP_FMIN)),
    12: _fold(_strict(ca.OP_FMAX)),
    13: _unary(ca.OP_FLOOR),
    14: _unary(ca.OP_CEIL),
    15: _unary(ca.OP_FABS),
    16: _unary(ca.OP_NEG),
    20: (2, lambda a, b: _if(a, 1, _truth(b))),  # as in AMPL, b matters only if a leaves it open
    21: (2, lambda a, b: _if(a, _truth(b), 0)),
    22: (2, _strict(ca.OP_LT)),
    23: (2, _strict(ca.OP_LE)),
    24: (2, _strict(ca.OP_EQ)),
    28: (2, _strict(ca.OP_LE, is_swapped=True)),
    29: (2, _strict(ca.OP_LT, is_swapped=True)),
    30: (2, _strict(ca.OP_NE)),
    34: (1, lambda a: 1 - _truth(a)),
    35: (3, _if),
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
    54: _fold(partial(ca.SX.binary, ca.OP_ADD)),
}
UNSUPPORTED = {
    55: "div",
    56: "precision",
    57: "round",
    58: "trunc",
    59: "count",
    60: "numberof",
    64: "piecewise-linear term",
    74: "alldiff",
}
