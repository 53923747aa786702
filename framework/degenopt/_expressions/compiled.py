"""CasADi functions called through buffers, and their nonzeros laid out as matrices."""

import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from degenopt._arrays import Indices, Matrix, Vector, distinct, totals, with_entries


class Compiled:
    """A function's nonzeros, some 50 times faster than by an ordinary call.

    An evaluation that fails, as an integrator's may, gives NaN.
    """

    def __init__(self, function: Any) -> None:
        self._function, self._local = function, threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self._function,)

    def __call__(self, *arguments: ArrayLike) -> Vector:
        """The result lives in a buffer that this thread's next call overwrites."""
        try:
            inputs, output, evaluate, _ = self._local.buffers
        except AttributeError:
            inputs, output, evaluate, _ = self._local.buffers = self._allocate()
        for at, argument in enumerate(arguments):
            inputs[at][:] = argument
        try:
            evaluate()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            output[:] = np.nan
        return output  # type: ignore[no-any-return]

    def _allocate(self) -> tuple[list[Vector], Vector, Any, Any]:
        function = self._function
        owner, evaluate = function.buffer()
        inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        output = np.zeros(function.nnz_out(0))
        for i, buffer in enumerate(inputs):
            owner.set_arg(i, buffer.data)
        owner.set_res(0, output.data)
        return inputs, output, evaluate, owner


class Layout:
    """A matrix's entries, given as row·columns + column in ascending order."""

    def __init__(self, keys: Indices, shape: tuple[int, int], is_dense: bool) -> None:
        self.size, self._shape, self._keys = keys.size, shape, keys if is_dense else None
        if not is_dense:
            starts = keys.searchsorted(np.arange(shape[0] + 1) * shape[1])
            layout = (
                np.zeros(keys.size),
                (keys % shape[1]).astype(np.int32),
                starts.astype(np.int32),
            )
            self._pattern = sparse.csr_array(layout, shape=shape)

    def matrix(self, values: Vector) -> Matrix:
        """A matrix that shares nothing with `values` or with another."""
        if self._keys is None:
            matrix = with_entries(self._pattern, values.copy())
            matrix.indices, matrix.indptr = matrix.indices.copy(), matrix.indptr.copy()
            return matrix
        result = np.zeros(self._shape)
        result.put(self._keys, values)
        return result


class SymmetricLayout:
    """A symmetric matrix from entries in either triangle, which are added where they coincide."""

    def __init__(self, rows: Indices, columns: Indices, n: int, is_dense: bool) -> None:
        keys, self._slots = distinct(np.minimum(rows, columns) * n + np.maximum(rows, columns))
        self._triangle_size, (rows, columns) = keys.size, np.divmod(keys, n)
        below = (rows != columns).nonzero()[0]
        keys = np.concatenate((keys, columns[below] * n + rows[below]))
        order = keys.argsort()
        self._mirrored = np.concatenate((np.arange(rows.size), below))[order]
        self._layout = Layout(keys[order], (n, n), is_dense)

    def matrix(self, values: Vector) -> Matrix:
        return self._layout.matrix(totals(self._slots, values, self._triangle_size)[self._mirrored])
