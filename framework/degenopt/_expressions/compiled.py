"""CasADi functions called through buffers."""

import threading
from typing import Any

import numpy as np

from degenopt._arrays import Vector


class Compiled(threading.local):
    """A function's nonzeros, some 50 times faster than by an ordinary call.

    Each thread has its own buffers. An evaluation that fails, as an integrator's may, gives NaN.
    """

    def __init__(self, function: Any) -> None:
        self._function, (owner, evaluate) = function, function.buffer()
        inputs = [np.zeros(function.nnz_in(at)) for at in range(function.n_in())]
        output = np.zeros(function.nnz_out(0))
        for at, buffer in enumerate(inputs):
            owner.set_arg(at, buffer.data)
        owner.set_res(0, output.data)
        self._buffers = inputs, output, evaluate, owner

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self._function,)

    def __call__(self, *arguments: Vector) -> Vector:
        """The result lives in a buffer that this thread's next call overwrites."""
        inputs, output, evaluate, _ = self._buffers
        for at, argument in enumerate(arguments):
            inputs[at][:] = argument
        try:
            evaluate()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            output[:] = np.nan
        return output
