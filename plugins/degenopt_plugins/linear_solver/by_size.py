"""The default linear solver."""

import numpy as np
from attrs import frozen

from degenopt.protocols import Factorization, Matrix
from degenopt_plugins.linear_solver.lapack import Lapack
from degenopt_plugins.linear_solver.qdldl import Qdldl

_DENSE, _SPARSE = Lapack(), Qdldl()


@frozen
class BySize:
    """LAPACK for the dense systems of small problems, and qdldl for the sparse ones of large."""

    def factorize(
        self, upper: Matrix, primal: int, previous: Factorization | None
    ) -> Factorization | None:
        solver = _DENSE if isinstance(upper, np.ndarray) else _SPARSE
        return solver.factorize(upper, primal, previous)
