"""A fast numerical screen for dependent rows in a matrix, and a solve that tolerates them."""

import numpy as np
from scipy import sparse

from degenopt._arrays import Mask, Matrix, Vector, nonzeros, scale_in_place
from degenopt._form.kkt import KKTMatrix
from degenopt._form.sparse_lu import SparseLU

_DEPENDENT_SINGULAR_VALUE = 1e-11  # below it, rows of size 1 count as dependent
_SURVIVING = 1e-11  # what is left of a random weight in a row that is dependent
_SOLID = 0.1  # an entry that is a safe pivot in such rows
_CORRECTIONS = 2  # repeating the solve removes the effect of its damping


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
    singles = _Singles(sparse.csr_array(matrix))
    rows, columns = singles.rest.shape
    system, probes = (
        _damped(singles.rest, tolerance),
        np.random.default_rng(0).normal(size=(rows, 2)),
    )
    for _ in range(4):
        probes = system.solve(np.vstack((np.zeros((columns, 2)), -tolerance * probes)))[columns:]
    weights = np.zeros((matrix.shape[0], 2))
    weights[singles.others] = probes
    weights[singles.rows] = (matrix.T @ weights)[singles.columns] / singles.entries[:, None]
    return np.asarray(np.abs(weights).max(axis=1) > _SURVIVING)


def shortest_move(matrix: sparse.csr_array, changes: Vector) -> Vector:
    """The shortest d with matrix·d = changes, as far as rows of size about 1 are independent."""
    move = np.zeros(matrix.shape[1])
    if changes.any():
        singles = _Singles(matrix)
        move[singles.columns] = changes[singles.rows] / singles.entries
        system = _damped(singles.rest, _DEPENDENT_SINGULAR_VALUE)
        for _ in range(_CORRECTIONS):
            left = (changes - matrix @ move)[singles.others]
            move += system.solve(np.r_[0 * move, left])[: move.size]
    return move


class _Singles:
    """The rows that fix one variable, as bounds do. Left in, they make the LU factors fill in.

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


def _damped(matrix: sparse.csr_array, damping: float) -> KKTMatrix:
    """[δI, Aᵀ; A, −δI], factorized."""
    system = KKTMatrix(_ByLU())
    system.load(None, matrix, np.full(matrix.shape[0], damping))
    system.factorize(damping)
    return system


class _ByLU:
    """For a matrix whose inertia is known, and whose diagonal is too small to pivot on."""

    def factorize(self, upper: Matrix, primal: int, previous: object) -> "_ByLU":
        self.solve = SparseLU(sparse.csc_array(upper + sparse.triu(upper, 1).T)).solve
        self.negatives = upper.shape[0] - primal
        return self
