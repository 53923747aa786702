"""Sparse LU factors that stay sparse where a few rows are dense."""

import math

import numpy as np
from scipy import sparse

from degenopt._arrays import Indices, Mask, Vector
from degenopt._errors import InputError

_DENSE = 10.0  # times √n entries, as for COLAMD
_LEAST_DENSE = 300  # entries; a shorter row cannot cause much fill
_PIECE = 8  # entries of a stretched row: more make the band wider, and fewer make it longer


class SparseLU:
    """The factors of a square sparse matrix. A pivot of exactly 0 raises `RuntimeError`.

    Rounding can hide one, so a singular matrix may instead give huge solutions.

    Once partial pivoting picks a dense row, such as a sum over all stages, every later row fills
    in. So such a row is stretched into a chain of partial sums (Grcar, 1990).
    """

    def __init__(self, matrix: sparse.csr_array | sparse.csc_array) -> None:
        from scipy.sparse.linalg import splu

        if not sparse.issparse(matrix) or matrix.shape != (matrix.shape[0],) * 2:
            raise InputError(f"SparseLU needs a square sparse matrix, got {matrix!r:.120}")
        matrix = matrix.tocsc().astype(float, copy=False)
        self._size = n = matrix.shape[0]
        most = max(_DENSE * math.sqrt(n), _LEAST_DENSE)
        is_dense = np.bincount(matrix.indices, minlength=n) > most
        if 0 < np.count_nonzero(is_dense) <= math.sqrt(n):  # more make a dense block in any case
            matrix = _stretched(matrix, is_dense, np.diff(matrix.indptr) > most)
        self._factors = splu(matrix)

    @property
    def nnz(self) -> int:
        """The number of entries in the factors."""
        return int(self._factors.nnz)

    def solve(self, rhs: Vector, transposed: bool = False) -> Vector:
        """The solution for one right-hand side, or for each column."""
        if (rhs := np.asarray(rhs)).shape[:1] != (self._size,):
            raise InputError(f"rhs must have {self._size} rows, got shape {rhs.shape}")
        if added := self._factors.shape[0] - self._size:
            rhs = np.concatenate((rhs, np.zeros((added, *rhs.shape[1:]))))
        return np.asarray(self._factors.solve(rhs, "T" if transposed else "N")[: self._size])


def _stretched(
    matrix: sparse.csc_array, is_dense_row: Mask, is_dense_column: Mask
) -> sparse.csc_array:
    """Each dense row keeps one piece. New rows take the others, and new variables link them."""
    entries, size = matrix.tocoo(), matrix.shape[0]
    rows, columns, values = [entries.row.copy()], [entries.col], [entries.data]
    is_local = ~is_dense_row[entries.row] & ~is_dense_column[entries.col]
    places = _places_in_a_band(entries.row[is_local], entries.col[is_local], size)
    for row in np.flatnonzero(is_dense_row):
        own = np.flatnonzero(entries.row == row)
        own = own[places[entries.col[own]].argsort()]
        links = size + np.arange((own.size - 1) // _PIECE)
        pieces, weight = np.append(row, links), np.abs(entries.data[own]).max()
        rows[0][own] = pieces[np.arange(own.size) // _PIECE]
        rows += [pieces[:-1], pieces[1:]]
        columns += [links, links]
        values += [np.full(links.size, weight), np.full(links.size, -weight)]
        size += links.size
    layout = np.concatenate(rows), np.concatenate(columns)
    return sparse.csc_array((np.concatenate(values), layout), shape=(size, size))


def _places_in_a_band(rows: Indices, columns: Indices, size: int) -> Indices:
    """Columns with near places are near in the matrix's graph, so linking them adds little fill."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = sparse.csr_array((np.ones(rows.size), (columns, size + rows)), shape=(2 * size,) * 2)
    return np.asarray(reverse_cuthill_mckee(graph).argsort()[:size])
