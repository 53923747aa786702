"""A fast numerical screen for dependent rows in a matrix, and a solve that tolerates them."""

import numpy as np
from scipy import sparse

from degenopt._arrays import Mask, Matrix, Vector, largest, nonzeros, scale_in_place
from degenopt._form.sparse_lu import SparseLU

_DEPENDENT_SINGULAR_VALUE = 1e-11  # below it, rows of size 1 count as dependent
_SURVIVING = 1e-11  # what is left of a random weight in a row that is dependent
_SOLID = 0.1  # an entry that is a safe pivot in such rows
_FILTERINGS = 4  # of those weights, each by δ²/σ²
_LONG_ROW = 20  # entries in the average row, and
_WIDE = 4  # variables for each row, from which a matrix counts as wide
_LEAST_SQUARED_DAMPING = 1e-14  # beside AAᵀ
_REFINEMENT_STEPS = 2  # repeating the solve removes the effect of its damping


def nearly_dependent_rows(matrix: Matrix, tolerance: float) -> Mask:
    """The rows that take part in a combination of size up to some 30 times `tolerance`.

    A dense matrix gets an SVD. For a sparse one, a factorization applies δ²(AAᵀ + δ²I)⁻¹, which
    keeps a vanishing combination of the rows and damps any other by δ²/σ². What survives of
    random vectors marks the rows sought.
    """
    if isinstance(matrix, np.ndarray):
        vectors, values, _ = np.linalg.svd(matrix)
        small = vectors[:, np.count_nonzero(values > tolerance) :]
        return np.asarray(np.abs(small).max(axis=1, initial=0.0) > tolerance)
    singles = Singles(sparse.csr_array(matrix))
    damped, weights = _Damped(singles.rest, tolerance), np.zeros((matrix.shape[0], 2))
    probes = np.random.default_rng(0).normal(size=(singles.others.size, 2))
    for _ in range(_FILTERINGS):
        probes = damped.solve(probes)[1]
    weights[singles.others] = probes
    weights[singles.rows] = (matrix.T @ weights)[singles.columns] / singles.entries[:, None]
    return np.asarray(np.abs(weights).max(axis=1) > _SURVIVING)


def shortest_move(matrix: sparse.csr_array, changes: Vector) -> Vector:
    """The shortest d with matrix·d = changes, as far as rows of size about 1 are independent."""
    move = np.zeros(matrix.shape[1])
    if changes.any():
        singles = Singles(matrix)
        move[singles.columns] = changes[singles.rows] / singles.entries
        damped = _Damped(singles.rest, _DEPENDENT_SINGULAR_VALUE)
        for _ in range(_REFINEMENT_STEPS):
            move += damped.solve((changes - matrix @ move)[singles.others])[0]
    return move


class Singles:
    """The rows that fix one variable, as bounds do. They are eliminated all at once.

    Attributes
    ----------
    rows, columns, entries
        One such row for each of these variables.
    others, rest
        The other rows, and their matrix with those variables taken out.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        rows, columns, values = nonzeros(matrix)
        is_single = (np.bincount(rows)[rows] == 1) & (np.abs(values) >= _SOLID)
        self.columns, first = np.unique(columns[is_single], return_index=True)
        self.rows, self.entries = rows[is_single][first], values[is_single][first]
        self.others = np.delete(np.arange(matrix.shape[0]), self.rows)
        is_kept = np.bincount(self.columns, minlength=matrix.shape[1]) == 0
        self.rest = sparse.csr_array(scale_in_place(matrix[self.others], 1.0 * is_kept))
        self.rest.eliminate_zeros()


class _Damped:
    """Damped least squares for the rows of A, by LU factors of [δI, Aᵀ; A, −δI].

    Pivoting on long rows, such as a transport model has, would fill those in. There AAᵀ + δ²I is
    factorized instead, with no less a δ than its rounding allows.
    """

    def __init__(self, matrix: sparse.csr_array, damping: float) -> None:
        (rows, columns), self._matrix = matrix.shape, matrix
        self._is_wide = matrix.nnz > _LONG_ROW * rows and columns > _WIDE * rows
        if self._is_wide:
            squares = matrix @ matrix.T
            self._damping = max(damping**2, _LEAST_SQUARED_DAMPING * largest(squares.data))
            whole = squares + self._damping * sparse.eye_array(rows)
        else:
            self._damping, signs = damping, np.repeat([1.0, -1.0], (columns, rows))
            whole = sparse.block_array([[None, matrix.T], [matrix, None]])
            whole = whole + sparse.diags_array(damping * signs)
        self._factors = SparseLU(sparse.csc_array(whole))

    def solve(self, rhs: Vector) -> tuple[Vector, Vector]:
        """Aᵀu and δ²u, where u = (AAᵀ + δ²I)⁻¹·rhs."""
        if self._is_wide:
            return self._matrix.T @ (u := self._factors.solve(rhs)), self._damping * u
        n = self._matrix.shape[1]
        found = self._factors.solve(np.concatenate((np.zeros((n, *rhs.shape[1:])), rhs)))
        return found[:n], -self._damping * found[n:]
