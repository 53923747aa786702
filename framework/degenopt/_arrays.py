"""Array types, and the few helpers that treat dense and sparse matrices alike."""

import copy
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Vector: TypeAlias = NDArray[Any]  # of float64, which NumPy's own annotations do not keep track of
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Matrix: TypeAlias = Vector | sparse.csr_array

EPSILON = float(np.finfo(float).eps)


def is_small(variables: int, constraints: int) -> bool:
    """Whether dense arrays are faster than sparse ones for a problem of this size."""
    return variables <= 100 and variables * constraints <= 10_000


def largest(vector: Vector) -> float:
    """The maximum norm: zero for an empty vector, NaN if an entry is NaN."""
    if not vector.size:
        return 0.0
    sizes = np.abs(vector)
    size: float = sizes.item(sizes.argmax())  # much faster than max() when short
    return size


def generic(size: int, seed: int = 0) -> Vector:
    """Fixed numbers between −1 and 1 with no pattern that a model is likely to share."""
    return np.sin(np.arange(1.0 + seed, 1.0 + seed + size) ** 2)


def dense(matrix: Matrix) -> Vector:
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


def row_sizes(matrix: Matrix) -> Vector:
    """The maximum norm of each row."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.abs(matrix).max(axis=1, initial=0.0))
    sizes = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    sizes[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return sizes


def column_sizes(matrix: Matrix) -> Vector:
    """The maximum norm of each column."""
    if isinstance(matrix, np.ndarray):
        return row_sizes(matrix.T)
    sizes = np.zeros(matrix.shape[1])
    np.maximum.at(sizes, matrix.indices, np.abs(matrix.data))
    return sizes


def scale_in_place(matrix: Matrix, columns: Vector, rows: Vector | None = None) -> Matrix:
    """The matrix itself, with its columns and rows multiplied by these factors."""
    if isinstance(matrix, np.ndarray):
        matrix *= columns if rows is None else np.outer(rows, columns)
    else:
        matrix.data *= columns[matrix.indices]
        if rows is not None:
            matrix.data *= np.repeat(rows, np.diff(matrix.indptr))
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
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows[kept], matrix.indices[kept].astype(np.intp), matrix.data[kept]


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
    matrix = copy.copy(pattern)
    matrix.data = values
    return matrix


def same_pattern(one: sparse.csr_array, other: sparse.csr_array) -> bool:
    return one.indices is other.indices or (
        one.indptr.tobytes() == other.indptr.tobytes()
        and one.indices.tobytes() == other.indices.tobytes()
    )
