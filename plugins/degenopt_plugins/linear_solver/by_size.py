"""The default linear solver."""

import numpy as np
from attrs import frozen

from degenopt.protocols import Factorization, Matrix
from degenopt_plugins.linear_solver.lapack import Lapack
from degenopt_plugins.linear_solver.qdldl import Qdldl

_DENSE, _SPARSE = Lapack(), Qdldl()


@frozen
class BySize:
    """LAPACK for systems that are small or mostly filled, and qdldl for the large, sparse ones."""

    def factorize(
        self, upper: Matrix, primal: int, previous: Factorization | None
    ) -> Factorization | None:
        is_dense = isinstance(upper, np.ndarray) or upper.data.size > 0.15 * upper.shape[0] ** 2
        solver = _DENSE if is_dense else _SPARSE
        return solver.factorize(upper, primal, previous)
