"""A CasADi function that is computed in NumPy."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from degenopt._arrays import Vector

Shapes = Mapping[str, tuple[int, int]]


class Callback(ca.Callback):  # type: ignore[misc]
    """`evaluate` takes and gives the entries of dense matrices, by columns.

    They pass through buffers, since CasADi converts an array entry by entry.
    """

    def __init__(
        self, name: str, inputs: Shapes, outputs: Shapes, evaluate: Callable[..., list[Vector]]
    ) -> None:
        super().__init__()
        self._inputs, self._outputs = list(inputs.items()), list(outputs.items())
        self._evaluate = evaluate
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_name_in(self, at: int) -> str:
        return self._inputs[at][0]

    def get_name_out(self, at: int) -> str:
        return self._outputs[at][0]

    def get_sparsity_in(self, at: int) -> Any:
        return ca.Sparsity.dense(self._inputs[at][1])

    def get_sparsity_out(self, at: int) -> Any:
        return ca.Sparsity.dense(self._outputs[at][1])

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
        """CasADi gives no buffer for an input that is zero, or for an output that is not used."""
        values = (
            np.frombuffer(it).copy() if it else np.zeros(rows * columns)
            for it, (_, (rows, columns)) in zip(arguments, self._inputs, strict=True)
        )
        for buffer, found in zip(results, self._evaluate(*values), strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = found
        return 0
