"""Dense symmetric indefinite factorization."""

import numpy as np
from attrs import frozen
from scipy.linalg.blas import ddot
from scipy.linalg.lapack import dsytrf, dsytrs

from degenopt.protocols import Factorization, Matrix, Vector, dense

_BLOCK = 32  # columns of workspace, for LAPACK's blocked code


@frozen
class Lapack:
    """LAPACK's Bunch–Kaufman factorization, which pivots and so needs no regularization."""

    def factorize(
        self, upper: Matrix, primal: int, previous: Factorization | None
    ) -> Factorization | None:
        factors = LapackFactors(dense(upper))
        return None if factors.is_singular else factors


class LapackFactors:
    def __init__(self, upper: Vector) -> None:
        size = upper.shape[0]  # the transpose is the lower triangle, in Fortran's order
        factors, pivots, self.is_singular = dsytrf(upper.T, 1, _BLOCK * size)
        self._factors, self._pivots = factors, pivots
        # A negative pivot index marks a 2×2 block, which has one eigenvalue of either sign.
        signature = ddot(np.sign(factors.diagonal()), pivots > 0)
        self.negatives = (size - int(signature)) // 2 if signature == signature else -1

    def solve(self, rhs: Vector) -> Vector:
        solution: Vector = dsytrs(self._factors, self._pivots, rhs, 1)[0]
        return solution
