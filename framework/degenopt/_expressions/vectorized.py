"""A small CasADi function, run on whole arrays by NumPy."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from degenopt._arrays import Vector


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: 1.0 * test(*operands)


_SAME_NAME = "exp log sqrt sin cos tan sinh cosh tanh floor ceil fmod fabs sign fmin fmax copysign"
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{f"a{it}": getattr(np, f"arc{it}") for it in "sin cos tan tan2 sinh cosh tanh".split()},
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "sq": np.square,
    "pow": np.power,
    "constpow": np.power,
    "lt": _truth(np.less),
    "le": _truth(np.less_equal),
    "eq": _truth(np.equal),
    "ne": _truth(np.not_equal),
    **{it: _truth(getattr(np, f"logical_{it}")) for it in ("not", "and", "or")},
    "twice": lambda a: a + a,
    "inv": lambda a: np.divide(1.0, a),
    "if_else_zero": lambda condition, a: np.where(condition != 0, a, 0.0),
}
_BY_CODE = {getattr(ca, f"OP_{name.upper()}"): it for name, it in _OPERATIONS.items()}
_TWO_OPERANDS = "add sub mul div pow constpow fmod fmin fmax copysign atan2 lt le eq ne and or"
_BINARY = {getattr(ca, f"OP_{it.upper()}") for it in (*_TWO_OPERANDS.split(), "if_else_zero")}
# CasADi's codes for the instructions that read an input, write a result and load a constant.
_INPUT, _OUTPUT, _CONSTANT = ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST


class Vectorized:
    """Each argument, and the result, has all applications of one nonzero and then of the next."""

    def __init__(self, function: Any, applications: int) -> None:
        self._shape, self._cells = (function.nnz_out(0), applications), function.sz_w()
        self._steps: list[tuple[int, int, Any]] = []
        for at in range(function.n_instructions()):
            code, target = function.instruction_id(at), function.instruction_output(at)[-1]
            read = (
                function.instruction_constant if code == ca.OP_CONST else function.instruction_input
            )
            self._steps.append((code, target, read(at)))

    def __call__(self, *arguments: Vector) -> Vector:
        result, count = np.empty(self._shape), self._shape[1]
        cells: list[Any] = [None] * self._cells
        for code, target, source in self._steps:
            if code == _INPUT:
                cells[target] = arguments[source[0]][source[1] * count : (source[1] + 1) * count]
            elif code == _OUTPUT:
                result[target] = cells[source[0]]
            elif code == _CONSTANT:
                cells[target] = source
            elif code in _BINARY:
                cells[target] = _BY_CODE[code](cells[source[0]], cells[source[1]])
            else:
                cells[target] = _BY_CODE[code](cells[source[0]])
        return result.ravel()
