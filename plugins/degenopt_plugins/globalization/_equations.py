"""Linear equations for Newton's method: square ones by LU, and any by damped least squares."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from degenopt.protocols import (
    Context,
    Indices,
    KKTMatrix,
    Mask,
    Matrix,
    Pattern,
    SparseLU,
    Vector,
    entries,
    largest,
)

Solve = Callable[[Vector], Vector]


class Equations:
    """Some rows A of one Jacobian after another. What depends on their pattern alone is kept."""

    def __init__(self, context: Context) -> None:
        self._least_squares = KKTMatrix(context.linear_solver, context.analysis)
        self._note_factorization = context.note_factorization

    def take(self, jacobian: Matrix, rows: Indices) -> None:
        self._pattern, places = Pattern.of(jacobian).of_rows(rows)
        self._entries = entries(jacobian)[places]

    def square_solves(self, is_free: Mask) -> tuple[Solve, Solve] | None:
        """With A's free columns and with their transpose; None unless they are nonsingular."""
        columns = is_free.nonzero()[0]
        if columns.size != self._pattern.shape[0]:
            return None
        self._note_factorization()
        solve = self._dense_lu(columns) if self._pattern.is_dense else self._sparse_lu(is_free)
        if solve is None:
            return None

        def step(rhs: Vector) -> Vector:
            whole = np.zeros(is_free.size)
            whole[columns] = solve(rhs, False)
            return whole

        return step, lambda rhs: solve(rhs[columns], True)

    def _dense_lu(self, columns: Indices) -> Callable[[Vector, bool], Vector] | None:
        factors, pivots, info = lapack.dgetrf(self._pattern.matrix(self._entries)[:, columns])
        if info:
            return None
        return lambda rhs, transposed: lapack.dgetrs(factors, pivots, rhs, transposed)[0]

    def _sparse_lu(self, is_free: Mask) -> Callable[[Vector, bool], Vector] | None:
        if not largest(self._entries) < np.inf:
            return None
        is_kept = (self._entries != 0) & is_free[self._pattern.columns]
        known = self._pattern.derived
        key, found = is_kept.tobytes() + is_free.tobytes(), known.get("square")
        if found is None or found[0] != key:
            found = known["square"] = key, *self._by_columns(is_kept.nonzero()[0], is_free)
        _, pattern, places = found
        try:
            return SparseLU(pattern.transposed(self._entries[places])).solve if pattern else None
        except RuntimeError:
            return None

    def _by_columns(self, kept: Indices, is_free: Mask) -> tuple[Pattern | None, Indices]:
        """The pattern of these entries' transpose; None if singular, which SuperLU cannot take."""
        from scipy.sparse.csgraph import structural_rank

        size, columns = self._pattern.shape[0], (is_free.cumsum() - 1)[self._pattern.columns[kept]]
        pattern, slots = Pattern.holding(columns, self._pattern.rows[kept], (size, size), False)
        places = np.empty_like(kept)
        places[slots] = kept
        is_regular = structural_rank(pattern.matrix(np.ones(kept.size))) == size
        return pattern if is_regular else None, places

    def weigh(self, sizes: Vector) -> None:
        """For least squares, multiply the columns by these sizes, and give the rows length 1.

        A size of 0 holds its variable.
        """
        pattern, self._sizes = self._pattern, sizes
        scaled = self._entries * sizes[pattern.columns]
        squares = np.bincount(pattern.rows, scaled * scaled, pattern.shape[0])
        self._norms = np.sqrt(squares + (squares == 0))
        self._weighted = pattern.matrix(scaled / self._norms[pattern.rows])

    def norm(self, violation: Vector) -> float:
        relative = violation / self._norms
        return float(relative.dot(relative) ** 0.5)

    def least_squares(self, damping: float) -> Solve:
        """By [δI, Aᵀ; A, −δI], which does not square the condition. It holds until the next."""
        matrix, sizes, norms = self._least_squares, self._sizes, self._norms
        matrix.load(None, self._weighted, np.full(norms.size, damping))
        matrix.factorize(damping)
        zeros = np.zeros(sizes.size)
        return lambda rhs: sizes * matrix.solve(np.concatenate((zeros, rhs / norms)))[: sizes.size]
