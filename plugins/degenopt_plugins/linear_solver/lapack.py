"""Dense symmetric indefinite factorization."""

import math

import numpy as np
from attrs import frozen
from scipy.linalg import lapack

from degenopt.protocols import Factorization, Matrix, Vector, dense


@frozen
class Lapack:
    """LAPACK's Bunch–Kaufman factorization, which pivots and so needs no regularization."""

    def factorize(
        self, upper: Matrix, primal: int, previous: Factorization | None
    ) -> Factorization | None:
        matrix = dense(upper).T  # the lower triangle, in Fortran's order
        factors, pivots, info = lapack.dsytrf(matrix, 1, 32 * len(matrix))
        return None if info else _Factors(factors, pivots)


class _Factors:
    def __init__(self, factors: Vector, pivots: Vector) -> None:
        self._factors, self._pivots = factors, pivots
        # A negative pivot index marks a 2×2 block, which has one eigenvalue of either sign.
        signature = np.sign(factors.diagonal()).dot(pivots > 0)
        self.negatives = (pivots.size - int(signature)) // 2 if math.isfinite(signature) else -1

    def solve(self, rhs: Vector) -> Vector:
        solution: Vector = lapack.dsytrs(self._factors, self._pivots, rhs, 1)[0]
        return solution
