"""Dependent gradients, by a test in which the units of rows and variables cancel.

Rows are dependent if, in every variable, some combination of their entries is small beside the
terms that make it up (Oettli and Prager, 1964). Elimination on the equilibrated rows proposes
combinations, and only those that pass this test are believed.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from degenopt._arrays import Indices, Mask, Vector, column_sizes, row_sizes, scale_in_place, totals
from degenopt._local.elimination import Elimination

RANK_TOLERANCE = 1e-7  # the share of its terms that a vanishing combination may leave
_EQUILIBRATION_SWEEPS = 12  # each halves the logarithm of what a row or column is off by
_ELIMINATION_ROUNDS = 4  # each with the faint variables of the last one's failures magnified
_FAINT_ENTRY = 1e-2  # in an equilibrated row: one that elimination may have overlooked
_CARRIES = 0.1  # the share of a column's misfit from which a left-out row may be what is missing


class Combination(NamedTuple):
    """Rows, their weights, and the largest share of a variable's terms that does not cancel."""

    rows: Indices
    weights: Vector
    misfit: float


class Dependence(NamedTuple):
    """A basis of minimal dependent sets; and the rows of any that could not be confirmed."""

    combinations: list[Combination]
    unconfirmed: list[Indices]

    def basis(self, count: int) -> sparse.csc_array:
        """The combinations as the columns of a matrix with `count` rows."""
        found = self.combinations
        rows = np.concatenate([np.zeros(0, np.intp), *(it.rows for it in found)])
        weights = np.concatenate([[], *(it.weights for it in found)])
        ends = np.cumsum([0, *(it.rows.size for it in found)])
        return sparse.csc_array((weights, rows, ends), (count, len(found)))


class Gradients:
    """Rows of size about 1, and the uncertainty of each entry because the point is inexact.

    Attributes
    ----------
    matrix
        The rows, without the entries that may as well be zero.
    """

    def __init__(self, matrix: sparse.csr_array, uncertainty: sparse.csr_array) -> None:
        self._uncertainty = uncertainty
        self.matrix = sparse.csr_array(matrix.multiply(abs(matrix) > uncertainty))
        self.matrix.eliminate_zeros()

    def without(self, columns: Mask) -> "Gradients":
        """As if these variables were fixed."""
        return Gradients(scale_in_place(self.matrix.copy(), 1.0 * ~columns), self._uncertainty)

    def dependence(self, among: Mask, tolerance: float = RANK_TOLERANCE) -> Dependence:
        """The variables that are faint in a failed proposal are magnified for the next round."""
        rows = np.flatnonzero(among)
        rows = rows[_entangled(self.matrix[rows])]
        matrix, scales, rounds = self.matrix[rows], np.ones(rows.size), []
        for _ in range(_ELIMINATION_ROUNDS):
            scales *= _equilibrate(matrix)
            basis = Elimination(matrix, tolerance).basis
            rounds.append(found := self._confirmed(basis, rows, scales, tolerance))
            least = np.ones(matrix.shape[1])
            for members in found.unconfirmed:
                sizes = column_sizes(matrix[np.searchsorted(rows, members)])
                least = np.where(
                    (sizes > 0) & (sizes < _FAINT_ENTRY), np.minimum(least, sizes), least
                )
            if (least == 1).all():
                break
            scale_in_place(matrix, 1 / least)
        return min(rounds, key=lambda it: (len(it.unconfirmed), -len(it.combinations)))

    def _confirmed(
        self, basis: sparse.csc_array, rows: Indices, scales: Vector, tolerance: float
    ) -> Dependence:
        """Most sets need no weight below the tolerance, and those are checked all at once."""
        main = sparse.csr_array(basis.T.multiply(abs(basis.T) > tolerance))
        main.eliminate_zeros()
        scale_in_place(main, scales)
        misfits = row_sizes(self._misfits(main, rows))
        found = Dependence([], [])
        for at, misfit in enumerate(misfits.tolist()):
            part = slice(*main.indptr[at : at + 2])
            members, weights = rows[main.indices[part]], main.data[part]
            combination: Combination | None = _combination(members, weights, misfit)
            if misfit > tolerance:
                whole = basis.indices[part := slice(*basis.indptr[at : at + 2])]
                is_main = np.abs(basis.data[part]) > tolerance
                combination = self.trimmed(
                    rows[whole], basis.data[part] * scales[whole], tolerance, is_main
                )
            if combination is None:
                found.unconfirmed.append(members)
            else:
                found.combinations.append(combination)
        return found

    def _misfits(self, weights: sparse.csr_array, rows: Indices) -> sparse.csr_array:
        """By row of weights and by variable, the share left over beyond the uncertainty."""
        matrix, sizes = self.matrix[rows], abs(weights)
        left = (abs(weights @ matrix) - sizes @ self._uncertainty[rows]).maximum(0)
        terms = sizes @ abs(matrix)
        terms.data = 1 / terms.data
        return sparse.csr_array(left.multiply(terms))

    def trimmed(
        self,
        rows: Indices,
        weights: Vector,
        tolerance: float = RANK_TOLERANCE,
        is_kept: Mask | None = None,
    ) -> Combination | None:
        """The combination without the rows that it can spare; None if it does not vanish.

        A tiny weight may be rounding error, or the only thing that cancels a trace amount.
        """
        if is_kept is None:
            is_kept = np.abs(weights) > tolerance * np.abs(weights).max()
        matrix, uncertainty = self.matrix[rows], self._uncertainty[rows]
        sizes, owners = abs(matrix), np.repeat(np.arange(rows.size), np.diff(matrix.indptr))
        shares = np.abs(weights[owners] * matrix.data)
        while True:
            kept = weights * is_kept
            left = np.maximum(np.abs(kept @ matrix) - np.abs(kept) @ uncertainty, 0.0)
            misfits = left / (np.abs(kept) @ sizes + 1e-300)
            if (misfit := float(misfits.max(initial=0.0))) <= tolerance:
                return _combination(rows[is_kept], weights[is_kept], misfit)
            wanted = np.where(misfits > tolerance, _CARRIES * left, np.inf)
            is_missing = ~is_kept & (totals(owners, shares > wanted[matrix.indices], rows.size) > 0)
            if not is_missing.any():
                return None
            is_kept = is_kept | is_missing


def _combination(rows: Indices, weights: Vector, misfit: float) -> Combination:
    return Combination(rows, weights / np.abs(weights).max(), misfit)


def _entangled(matrix: sparse.csr_array) -> Mask:
    """The rows that may be in a dependent set: one that alone has some variable is in none."""
    by_column = matrix.tocsc()
    if not (np.diff(by_column.indptr) == 1).any():
        return np.ones(matrix.shape[0], bool)
    counts, is_left = np.diff(by_column.indptr).tolist(), [True] * matrix.shape[0]
    columns, rows = _lists(matrix), _lists(by_column)
    private = [j for j, count in enumerate(counts) if count == 1]
    while private:
        for i in (i for i in rows[private.pop()] if is_left[i]):
            is_left[i] = False
            for j in columns[i]:
                counts[j] -= 1
                if counts[j] == 1:
                    private.append(j)
    return np.array(is_left, bool)


def _lists(matrix: sparse.csr_array) -> list[list[int]]:
    indices = matrix.indices.tolist()
    return [indices[start:end] for start, end in pairwise(matrix.indptr.tolist())]


def _equilibrate(matrix: sparse.csr_array) -> Vector:
    """Bring each row's and column's largest entry near 1 (Ruiz), and return the rows' factors."""

    def inverse(sizes: Vector) -> Vector:
        return 1 / np.where(sizes > 0, sizes, 1.0)

    scales = inverse(row_sizes(matrix))
    scale_in_place(matrix, np.ones(matrix.shape[1]), scales)
    for _ in range(_EQUILIBRATION_SWEEPS):
        rows = np.sqrt(inverse(row_sizes(matrix)))
        scale_in_place(matrix, np.sqrt(inverse(column_sizes(matrix))), rows)
        scales *= rows
    return scales
