"""Sparse LDLᵀ without pivoting, made accurate by iterative refinement."""

from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt.protocols import Factorization, Matrix, Vector, largest, parameter


@frozen
class Qdldl:
    """qdldl on a regularized matrix, with iterative refinement against the true one.

    qdldl orders for sparsity alone, so it meets the small pivots that a pivoting code would
    avoid. Both diagonal blocks are therefore moved away from zero by `regularization`.
    """

    regularization: float = parameter(1e-9, "(0, 1)")

    def factorize(
        self, upper: Matrix, primal: int, previous: Factorization | None
    ) -> Factorization | None:
        import qdldl

        matrix = sparse.csc_array(upper, copy=True)
        reusable = previous.solver if isinstance(previous, _Factors) else None
        if isinstance(upper, np.ndarray):  # its pattern is that of today's nonzeros
            matrix, reusable = sparse.csc_array(np.triu(upper) + np.eye(len(upper))), None
            matrix.data[matrix.indptr[1:] - 1] = upper.diagonal()
        ends = matrix.indptr[1:] - 1  # each column ends in its diagonal entry
        diagonal = matrix.data[ends]
        moved = diagonal.copy()
        moved[:primal] += self.regularization
        moved[primal:] = np.minimum(moved[primal:], -self.regularization)
        matrix.data[ends] = moved
        try:
            if reusable is None:
                reusable = qdldl.Solver(matrix, upper=True)
            else:
                reusable.update(matrix, upper=True)
        except (RuntimeError, ValueError):
            return None
        pivots = reusable.factors()[1]
        if not (np.isfinite(pivots).all() and pivots.all()):
            return None
        matrix.data[ends] = diagonal / 2
        return _Factors(reusable, matrix, int(np.count_nonzero(pivots < 0)))


class _Factors:
    def __init__(self, solver: Any, half: sparse.csc_array, negatives: int) -> None:
        self.solver, self._half, self._other_half, self.negatives = solver, half, half.T, negatives

    def _times(self, vector: Vector) -> Vector:
        return np.asarray(self._half @ vector + self._other_half @ vector)

    def solve(self, rhs: Vector) -> Vector:
        solution: Vector = self.solver.solve(rhs)
        residual = rhs - self._times(solution)
        error = largest(residual)
        for _ in range(10):
            if error <= 1e-13 * largest(rhs):
                break
            better = solution + self.solver.solve(residual)
            residual = rhs - self._times(better)
            previous, error = error, largest(residual)
            if error < previous:
                solution = better
            if error > 0.5 * previous:
                break
        return solution
