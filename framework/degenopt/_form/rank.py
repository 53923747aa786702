"""A fast numerical screen for dependent rows in a matrix, and a solve that tolerates them."""

import numpy as np
from scipy import sparse

from degenopt._arrays import Mask, Matrix, Vector
from degenopt._form.kkt import KKTMatrix
from degenopt._form.sparse_lu import SparseLU

_DEPENDENT_SINGULAR_VALUE = 1e-11  # below it, rows of size 1 count as dependent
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
    rows, columns = matrix.shape
    system, probes = _damped(matrix, tolerance), np.random.default_rng(0).normal(size=(rows, 2))
    for _ in range(4):
        probes = system.solve(np.vstack((np.zeros((columns, 2)), -tolerance * probes)))[columns:]
    return np.asarray(np.abs(probes).max(axis=1) > 1e-11)


def shortest_move(matrix: sparse.csr_array, changes: Vector) -> Vector:
    """The shortest d with matrix·d = changes, as far as rows of size about 1 are independent."""
    move = np.zeros(matrix.shape[1])
    if changes.any():
        system = _damped(matrix, _DEPENDENT_SINGULAR_VALUE)
        for _ in range(_CORRECTIONS):
            move += system.solve(np.r_[0 * move, changes - matrix @ move])[: move.size]
    return move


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
