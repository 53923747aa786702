"""Sparse LDLᵀ without pivoting, made accurate by iterative refinement."""

from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt.protocols import Factorization, Matrix, Vector, parameter


@frozen
class Qdldl:
    """qdldl on a regularized matrix, with iterative refinement against the true one.

    qdldl orders for sparsity alone, so it meets the small pivots that a pivoting code would
    avoid. Both diagonal blocks are therefore moved away from zero by `regularization`.
    """

    regularization: float = parameter(1e-11, "(0, 1)")

    def factorize(
        self, upper: Matrix, primal: int, previous: Factorization | None
    ) -> Factorization | None:
        if isinstance(upper, np.ndarray):  # its pattern is that of today's nonzeros
            diagonal, previous = upper.diagonal(), None
            upper = sparse.csc_array(np.triu(upper, 1) + np.eye(len(upper)))
            upper.data[upper.indptr[1:] - 1] = diagonal
        factors = previous if isinstance(previous, _Factors) else _Factors(upper)
        return factors if factors.update(upper.data, primal, self.regularization) else None


class _Factors:
    """The factors of one sparsity pattern, whose values are updated in place."""

    def __init__(self, upper: sparse.csc_array) -> None:
        self._solver: Any = None
        self._upper, self.negatives = upper.copy(), 0
        self._diagonal = upper.indptr[1:] - 1  # each column ends in its diagonal entry
        numbered = upper.copy()
        numbered.data = np.arange(1.0, upper.nnz + 1)
        self._whole = sparse.csr_array(numbered + sparse.triu(numbered, 1).T)
        self._mirrored = self._whole.data.astype(np.intp) - 1

    def update(self, values: Vector, primal: int, regularization: float) -> bool:
        import qdldl

        self._whole.data, diagonal = values[self._mirrored], values[self._diagonal]
        diagonal[:primal] += regularization
        np.minimum(diagonal[primal:], -regularization, out=diagonal[primal:])
        self._upper.data[:] = values
        self._upper.data[self._diagonal] = diagonal
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError):
            return False
        pivots = self._solver.factors()[1]
        self.negatives = int(np.count_nonzero(pivots < 0))
        return bool(self.negatives + np.count_nonzero(pivots > 0) == pivots.size)

    def solve(self, rhs: Vector) -> Vector:
        """Refine with each correction weighted to minimize the residual (the GCR method).

        Plain refinement stalls on the few eigenvalues that are below the regularization.
        """
        solution: Vector = self._solver.solve(rhs)
        residual = rhs - self._whole @ solution
        enough = 1e-22 * rhs.dot(rhs)
        earlier: list[tuple[Vector, Vector]] = []
        while residual.dot(residual) > enough and len(earlier) < 10:
            correction = self._solver.solve(residual)
            effect = self._whole @ correction
            for old_correction, old_effect in earlier:
                overlap = effect.dot(old_effect)
                correction -= overlap * old_correction
                effect -= overlap * old_effect
            size = np.linalg.norm(effect)
            share = effect.dot(residual) / size
            if not share**2 > 0.1 * residual.dot(residual):  # the rest is rounding error
                break
            earlier.append((correction / size, effect / size))
            solution += share * earlier[-1][0]
            residual -= share * earlier[-1][1]
        return solution
