"""Sparse LDLᵀ without pivoting, made accurate by iterative refinement."""

from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt.protocols import Factorization, Matrix, Vector, parameter
from degenopt_plugins.linear_solver._refinement import Symmetric, compressed


@frozen
class Qdldl:
    """qdldl on a regularized matrix, with iterative refinement against the true one.

    qdldl orders for sparsity alone, so it meets the small pivots that a pivoting code would
    avoid. Both diagonal blocks are therefore moved away from zero by `regularization`.
    """

    regularization: float = parameter(1e-11, "(0, 1)")

    @property
    def _least_softness(self) -> float:
        return self.regularization

    def factorize(
        self, upper: Matrix, primal: int, previous: Factorization | None
    ) -> "QdldlFactors | None":
        if isinstance(upper, np.ndarray):  # its pattern is that of today's nonzeros
            upper, previous = compressed(upper), None
        factors = previous if isinstance(previous, QdldlFactors) else QdldlFactors(upper)
        is_regular = factors.update(upper.data, primal, self.regularization, self._least_softness)
        return factors if is_regular else None


class QdldlFactors:
    """The factors of one sparsity pattern. `residual` is that of the latest solve."""

    def __init__(self, upper: sparse.csc_array) -> None:
        self._solver: Any = None
        layout = np.empty(upper.nnz), upper.indices, upper.indptr
        self._upper = sparse.csc_matrix(layout, upper.shape)  # qdldl converts an array each time
        self._matrix = Symmetric(upper)
        self.negatives, self.residual = 0, 0.0

    def update(self, values: Vector, primal: int, shift: float, least_softness: float) -> bool:
        import qdldl

        self._matrix.update(values)
        diagonal = values[self._matrix.diagonal]
        diagonal[:primal] += shift
        self._dual, self._least_softness = diagonal[primal:].copy(), least_softness
        np.minimum(self._dual, -least_softness, out=diagonal[primal:])
        self._upper.data[:] = values
        self._upper.data[self._matrix.diagonal] = diagonal
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError):
            return False
        pivots = self._solver.factors()[1]
        self.negatives = (pivots < 0).nonzero()[0].size
        return bool(self.negatives + (pivots > 0).nonzero()[0].size == pivots.size)

    @property
    def softened_rows(self) -> bool:
        """Whether the regularization is more than some row's own softness."""
        return bool((self._dual > -self._least_softness).any())

    def solve(self, rhs: Vector) -> Vector:
        solution, self.residual = self._matrix.solve(self._solver.solve, rhs)
        return solution
