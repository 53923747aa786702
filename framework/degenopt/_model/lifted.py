"""A problem with its parameters as further variables, for the derivatives by them."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import Indices, Matrix, Vector
from degenopt._errors import InputError
from degenopt._model import coerce


class Functions(Protocol):
    """The functions of a problem, and their derivatives."""

    def objective(self, x: ArrayLike) -> float: ...

    def constraints(self, x: ArrayLike) -> Vector: ...

    def gradient(self, x: ArrayLike) -> Vector: ...

    def jacobian(self, x: ArrayLike) -> Matrix: ...

    def hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix: ...


class Lifted(NamedTuple):
    """Functions of x followed by the parameters. Their rows are c, and then limits that move.

    `limit_rows` has the row of each lower and each upper limit of (c, x), or −1 for a constant one.
    It is None if all are constant. `unserved` says for some parameters why these functions do not
    show all that they change. `product` multiplies the Hessian at (z, y) with a vector, and does
    not form it: among many parameters it may be dense.
    """

    functions: Functions
    limit_rows: Indices | None = None
    unserved: Mapping[int, str] = MappingProxyType({})
    product: Callable[[Vector, Vector, Vector], Vector] | None = None

    def hessian_times(self, z: Vector, y: Vector, move: Vector) -> Vector:
        """An entry that is undefined spoils nothing where the move is zero."""
        if self.product and np.isfinite(found := self.product(z, y, move)).all():
            return np.array(found, float)
        used = move.nonzero()[0]
        return np.asarray(move[used] @ self.functions.hessian(z, y)[used])


def parameter_values(given: Any) -> tuple[Vector, tuple[int, ...]]:
    """The values in a row, and the shape in which the user's functions get them."""
    array = coerce.real_array("parameters", given)
    if not array.size:
        raise InputError("parameters is empty; leave it out if there are none")
    return coerce.finite_vector("parameters", np.ravel(array)), array.shape
