"""Array types, and the few helpers that treat dense and sparse matrices alike."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.lapack import dlange

from degenopt._lazy import shallow_copy

Vector: TypeAlias = NDArray[Any]  # of float64, which NumPy's own annotations do not keep track of
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Matrix: TypeAlias = Vector | sparse.csr_array

EPSILON = float(np.finfo(float).eps)
_SHORT_VECTOR = 128  # entries, up to which one call of LAPACK is faster than two of NumPy
_SPAN_OF_ENTRIES = 1e100  # in a matrix; from about 1e150, the QR iteration underflows and can fail


def is_small(variables: int, constraints: int) -> bool:
    """Whether dense arrays are faster than sparse ones for a problem of this size."""
    return variables <= 100 and variables * constraints <= 10_000


def largest(vector: Vector) -> float:
    """The maximum norm: zero for an empty vector, NaN if an entry is NaN."""
    if vector.size <= _SHORT_VECTOR:
        return dlange("M", vector)  # type: ignore[no-any-return]
    sizes = np.abs(vector)
    return float(sizes.item(sizes.argmax()))


def eigenpairs(matrix: Vector) -> tuple[Vector, Vector]:
    """NumPy's `eigh`, for a finite matrix whose entries may be as far apart as exp makes them."""
    sizes = np.abs(matrix)
    is_kept = sizes >= sizes.max(initial=0.0) / _SPAN_OF_ENTRIES
    return np.linalg.eigh(np.where(is_kept, matrix, 0.0))


def generic(size: int, seed: int = 0) -> Vector:
    """Fixed numbers between −1 and 1 with no pattern that a model is likely to share."""
    return np.sin(np.arange(1.0 + seed, 1.0 + seed + size) ** 2)


def dense(matrix: Matrix) -> Vector:
    """A NumPy array, from a matrix of any kind that an iterate has."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def stacked(blocks: list[Matrix]) -> Matrix:
    """One above the other: sparse if any of them is."""
    if all(isinstance(block, np.ndarray) for block in blocks):
        return np.vstack(blocks)
    return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")


def summed(terms: list[Matrix]) -> Matrix:
    """Their sum: dense if any of them is."""
    if any(isinstance(term, np.ndarray) for term in terms):
        terms = [dense(term) for term in terms]
    return sum(terms[1:], terms[0])


def entries(matrix: Matrix) -> Vector:
    """The stored entries of a matrix, as a flat view."""
    return matrix.ravel() if isinstance(matrix, np.ndarray) else np.asarray(matrix.data)


def rows_of(matrix: sparse.csr_array) -> Indices:
    """The row of each stored entry."""
    if (pattern := getattr(matrix, "pattern", None)) and pattern.columns is matrix.indices:
        return pattern.rows  # type: ignore[no-any-return]
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def maxima(indices: Indices, values: Vector, size: int) -> Vector:
    """The largest of the values that belong to each index below `size`, and at least 0."""
    result = np.zeros(size)
    np.maximum.at(result, indices, values)
    return result


def row_sizes(matrix: Matrix) -> Vector:
    """The maximum norm of each row."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.maximum.reduce(np.abs(matrix), 1, initial=0.0))
    return maxima(rows_of(matrix), np.abs(matrix.data), matrix.indptr.size - 1)


def column_sizes(matrix: Matrix) -> Vector:
    """The maximum norm of each column."""
    if isinstance(matrix, np.ndarray):
        return row_sizes(matrix.T)
    return maxima(matrix.indices, np.abs(matrix.data), matrix.shape[1])


def scale_in_place(matrix: Matrix, columns: Vector, rows: Vector | None = None) -> Matrix:
    """The matrix itself, with its columns and rows multiplied by these factors."""
    if isinstance(matrix, np.ndarray):
        matrix *= columns if rows is None else np.outer(rows, columns)
    else:
        matrix.data *= columns[matrix.indices]
        if rows is not None:
            matrix.data *= rows[rows_of(matrix)]
    return matrix


def magnitudes(matrix: Matrix) -> Matrix:
    """The absolute value of each entry."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix)
    return with_entries(matrix, np.abs(matrix.data))


def nonzeros(matrix: Matrix) -> tuple[Indices, Indices, Vector]:
    """The rows, columns and values of the entries that are not zero."""
    if isinstance(matrix, np.ndarray):
        rows, columns = matrix.nonzero()
        return rows, columns, matrix[rows, columns]
    kept = matrix.data.nonzero()[0]
    return rows_of(matrix)[kept], matrix.indices[kept].astype(np.intp), matrix.data[kept]


def totals(indices: Indices, values: Vector, size: int) -> Vector:
    """The sum of the values that belong to each index below `size`."""
    return np.bincount(indices, values, size) if indices.size else np.zeros(size)


def distinct(keys: Indices) -> tuple[Indices, Indices]:
    """The keys in ascending order without repeats, and each given one's place among them."""
    order = keys.argsort(kind="stable")  # which gains by the runs that are already sorted
    keys = keys[order]
    is_new = np.ones(keys.size, bool)
    np.not_equal(keys[1:], keys[:-1], out=is_new[1:])
    slots = np.empty(keys.size, np.intp)
    slots[order] = is_new.cumsum() - 1
    return keys[is_new], slots


def with_entries(pattern: Any, values: Vector) -> Any:
    """A sparse matrix that shares another's index arrays; SciPy's constructor is slow."""
    matrix = shallow_copy(pattern)
    matrix.data = values
    return matrix
