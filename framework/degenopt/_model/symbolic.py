"""Problems from CasADi expressions, with exact sparse derivatives."""

import threading
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from degenopt._arrays import Matrix, Vector, is_small
from degenopt._model.problem import Problem


def symbolic_problem(x: Any, f: Any, c: Any, x0: ArrayLike, **arguments: Any) -> Problem:
    """The problem with objective f and constraints c, which are expressions in the symbol x."""
    y = type(x).sym("y", c.numel())
    f, c = ca.densify(f), ca.densify(c)
    small = is_small(x.numel(), c.numel())
    hessian, _ = ca.hessian(f + ca.dot(y, c), x)
    return Problem(
        _Scalar([x], f),
        x0,
        gradient=_Compiled([x], ca.densify(ca.gradient(f, x))),
        constraints=_Compiled([x], c),
        jacobian=_Matrix([x], ca.jacobian(c, x), small),
        hessian=_Matrix([x, y], hessian, small),
        **arguments,
    )


class _Compiled:
    """An expression's nonzeros, through buffers: some 50 times faster than an ordinary call."""

    def __init__(self, symbols: list[Any], expression: Any) -> None:
        self._function = ca.Function("compiled", symbols, [expression])
        self._local = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def __call__(self, *arguments: Vector) -> Any:
        """The result lives in a buffer that this thread's next call overwrites."""
        try:
            inputs, output, evaluate, _ = self._local.buffers
        except AttributeError:
            inputs, output, evaluate, _ = self._local.buffers = self._allocate()
        for buffer, argument in zip(inputs, arguments, strict=True):
            buffer[:] = argument
        evaluate()
        return output

    def _allocate(self) -> tuple[list[Vector], Vector, Any, Any]:
        function = self._function
        owner, evaluate = function.buffer()
        inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        output = np.zeros(function.nnz_out(0))
        for i, buffer in enumerate(inputs):
            owner.set_arg(i, buffer.data)
        owner.set_res(0, output.data)
        return inputs, output, evaluate, owner


class _Scalar(_Compiled):
    def __call__(self, *arguments: Vector) -> float:
        return float(super().__call__(*arguments)[0])


class _Matrix(_Compiled):
    def __init__(self, symbols: list[Any], expression: Any, small: bool) -> None:
        by_rows = expression.T  # CasADi stores columns, so the transpose is in CSR order
        super().__init__(symbols, by_rows)
        self._shape, self._small = expression.shape, small
        self._indices = np.array(by_rows.sparsity().row(), dtype=np.int32)
        self._indptr = np.array(by_rows.sparsity().colind(), dtype=np.int32)
        rows = np.repeat(np.arange(self._shape[0]), np.diff(self._indptr))
        self._flat = rows * self._shape[1] + self._indices

    def __call__(self, *arguments: Vector) -> Matrix:
        values = super().__call__(*arguments)
        if not self._small:
            return sparse.csr_array((values, self._indices, self._indptr), shape=self._shape)
        result = np.zeros(self._shape)
        result.put(self._flat, values)
        return result
