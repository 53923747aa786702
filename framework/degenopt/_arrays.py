"""Array types, and the few helpers that treat dense and sparse matrices alike."""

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
    magnitudes = np.abs(vector)
    size: float = magnitudes.item(magnitudes.argmax())  # much faster than max() when short
    return size


def dense(matrix: Matrix) -> Vector:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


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


def totals(indices: Indices, values: Vector, size: int) -> Vector:
    """The sum of the values that belong to each index below `size`."""
    return np.bincount(indices, values, size).astype(np.float64, copy=False)


def with_entries(pattern: Any, values: Vector) -> Any:
    """A sparse matrix that shares another's index arrays; SciPy's constructor is slow."""
    matrix = object.__new__(type(pattern))
    vars(matrix).update(vars(pattern), data=values)
    return matrix


def same_pattern(one: sparse.csr_array, other: sparse.csr_array) -> bool:
    return one.indices is other.indices or (
        np.array_equal(one.indptr, other.indptr) and np.array_equal(one.indices, other.indices)
    )
