"""Linear equations for Newton's method: square ones by LU, and any by damped least squares."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from degenopt.protocols import Factorization, Indices, LinearSolver, Matrix, SparseLU, Vector

Solve = Callable[[Vector], Vector]


def square_solves(matrix: Matrix) -> tuple[Solve, Solve] | None:
    """The solves with a square matrix and with its transpose; None if it is singular."""
    if isinstance(matrix, np.ndarray):
        factors, pivots, info = lapack.dgetrf(matrix)
        if info:
            return None
        return (
            lambda rhs: lapack.dgetrs(factors, pivots, rhs)[0],
            lambda rhs: lapack.dgetrs(factors, pivots, rhs, 1)[0],
        )
    from scipy.sparse.csgraph import structural_rank

    matrix = matrix.tocsc()
    matrix.eliminate_zeros()
    # SuperLU is not safe on a matrix that is singular by its pattern.
    if not np.isfinite(matrix.data).all() or structural_rank(matrix) < matrix.shape[0]:
        return None
    try:
        factors = SparseLU(matrix)
    except RuntimeError:
        return None
    return factors.solve, lambda rhs: factors.solve(rhs, transposed=True)


class LeastSquares:
    """Damped least squares for one matrix after another, by the run's linear solver.

    The system is [δI, Aᵀ; A, −δI], which does not square the condition. The solver's analysis of
    it is kept from step to step.
    """

    def __init__(self, solver: LinearSolver) -> None:
        self._solver = solver
        self._upper: Matrix = np.zeros((0, 0))
        self._factors: Factorization | None = None

    def load(self, matrix: Matrix, sizes: Vector) -> None:
        """A has these columns times the variables' sizes, in rows of length 1. Size 0 holds one."""
        self._sizes, (m, n) = sizes, matrix.shape
        if isinstance(matrix, np.ndarray):
            scaled = matrix * sizes
            self._norms = _lengths((scaled * scaled).sum(axis=1))
            self._upper, self._factors = np.zeros((n + m, n + m)), None
            self._upper[:n, n:] = scaled.T / self._norms
            return
        matrix.sort_indices()
        rows = np.repeat(np.arange(m), np.diff(matrix.indptr))
        entries = matrix.data * sizes[matrix.indices]
        self._norms = _lengths(np.bincount(rows, entries * entries, m))
        starts, indices = _upper_pattern(matrix)
        if not self._has_pattern(starts, indices):
            self._upper = sparse.csc_array((np.zeros(indices.size), indices, starts), (n + m,) * 2)
            self._factors = None
        self._upper.data[n + rows + np.arange(rows.size)] = entries / self._norms[rows]

    def norm(self, violation: Vector) -> float:
        return float(np.linalg.norm(violation / self._norms))

    def solver(self, damping: float) -> Solve:
        """It holds until the next one is made."""
        sizes, norms, upper, n = self._sizes, self._norms, self._upper.copy(), self._sizes.size
        diagonal = np.where(np.arange(upper.shape[0]) < n, damping, -damping)
        if isinstance(upper, np.ndarray):
            np.fill_diagonal(upper, diagonal)
        else:
            upper.data[upper.indptr[1:] - 1] = diagonal
        if (factors := self._solver.factorize(upper, n, self._factors)) is None:
            return lambda rhs: np.full(n, math.nan)
        self._factors = factors
        return lambda rhs: sizes * factors.solve(np.append(np.zeros(n), rhs / norms))[:n]

    def _has_pattern(self, starts: Indices, indices: Indices) -> bool:
        upper = self._upper
        return (
            not isinstance(upper, np.ndarray)
            and np.array_equal(upper.indptr, starts)
            and np.array_equal(upper.indices, indices)
        )


def _lengths(squares: Vector) -> Vector:
    return np.where(squares == 0, 1.0, np.sqrt(squares))


def _upper_pattern(matrix: sparse.csr_array) -> tuple[Indices, Indices]:
    """The triangle by columns: n of the diagonal alone, then each row of A and the diagonal."""
    m, n = matrix.shape
    starts = np.append(np.arange(n), n + matrix.indptr + np.arange(m + 1))
    indices = np.insert(matrix.indices, matrix.indptr[1:], n + np.arange(m))
    return starts, np.append(np.arange(n), indices)
