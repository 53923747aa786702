"""Matrices whose pattern stays while their values change.

A pattern is analysed once. After that a matrix costs one array of values, and a product with it one
call of SciPy's compiled kernel. SciPy's constructors and operators check their arguments each time,
which takes ten times as long as the arithmetic for a matrix of a thousand entries.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse._sparsetools import coo_matvec, csc_matvec, csr_matvec

from degenopt._arrays import Indices, Matrix, Vector, distinct, maxima, totals
from degenopt._errors import InputError
from degenopt._lazy import once

CONSTANT = -1
"""The source of an entry that is the same at every point."""
_FLOAT = np.dtype(float)
# Indices, from which half the memory is worth the cast that NumPy's indexing needs.
_MANY_INDICES = 100_000


def _narrowed(*arrays: Indices) -> tuple[Indices, ...]:
    """Index arrays of one type, as the kernels need them: 32 bits if they are long and fit."""
    kind: type = np.intp
    if arrays[-1].size > _MANY_INDICES and max(it.max() for it in arrays) < 2**31 - 1:
        kind = np.int32
    return tuple([it.astype(kind, copy=False) for it in arrays])


class _Patterned:
    """A sparse matrix that a `Pattern` has made. What SciPy derives from it has no `pattern`."""

    pattern: "Pattern | None" = None
    _kernel: Any

    def dot(self: Any, other: Any) -> Any:
        if self.pattern is not None and other.__class__ is np.ndarray and other.dtype is _FLOAT:
            rows, columns = self._sizes
            if other.shape == (columns,):
                product = np.zeros(rows)
                self._kernel(rows, columns, self.indptr, self.indices, self.data, other, product)
                return product
        return self @ other

    def eliminate_zeros(self: Any) -> None:
        """SciPy would write into the index arrays, which others share."""
        self.indptr, self.indices, self.pattern = self.indptr.copy(), self.indices.copy(), None
        super().eliminate_zeros()  # type: ignore[misc]


class _ByRows(_Patterned, sparse.csr_array):  # type: ignore[misc]
    _kernel = csr_matvec


class _ByColumns(_Patterned, sparse.csc_array):  # type: ignore[misc]
    _kernel = csc_matvec


class Pattern:
    """Where the stored entries of a matrix are, row by row. Without `starts` it is dense.

    Attributes
    ----------
    starts, rows, columns
        Where each row's entries begin, as CSR's `indptr`; and the place of each stored entry.
    derived
        What others have worked out from this pattern, and want to find again.

    Examples
    --------
    >>> pattern = Pattern.of(sparse.csr_array([[1.0, 0.0], [2.0, 3.0]]))
    >>> pattern.matrix(np.array([4.0, 5.0, 6.0])).dot(np.ones(2))
    array([ 4., 11.])
    """

    def __init__(
        self, shape: tuple[int, int], starts: Indices | None = None, columns: Indices | None = None
    ) -> None:
        self.shape, self.is_dense, self.size = shape, True, shape[0] * shape[1]
        self.derived: dict[str, Any] = {}
        if starts is not None and columns is not None:
            self.is_dense, self.size = False, columns.size
            self.starts, self.columns = _narrowed(starts, columns)
            is_inside = not columns.size or 0 <= columns.min() <= columns.max() < shape[1]
            is_rising = starts.size == shape[0] + 1 and not (starts[1:] < starts[:-1]).any()
            if not (is_inside and is_rising and starts[0] == 0 and starts[-1] == columns.size):
                raise InputError(f"starts and columns are not those of a matrix of shape {shape}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Pattern, (self.shape, *(() if self.is_dense else (self.starts, self.columns)))

    @staticmethod
    @lru_cache(64)
    def full(shape: tuple[int, int]) -> "Pattern":
        return Pattern(shape)

    @staticmethod
    def holding(
        rows: Indices, columns: Indices, shape: tuple[int, int], is_dense: bool
    ) -> "tuple[Pattern, Indices]":
        """The pattern with these entries, which may repeat, and where each of them is stored."""
        try:
            keys = (
                np.ravel_multi_index((rows, columns), shape) if rows.size else np.zeros(0, np.intp)
            )
        except ValueError:
            raise InputError(f"an entry lies outside a matrix of shape {shape}") from None
        if is_dense:
            return Pattern.full(shape), keys
        keys, slots = distinct(keys)
        starts = keys.searchsorted(np.arange(shape[0] + 1) * shape[1])
        return Pattern(shape, starts, keys % shape[1]), slots

    @staticmethod
    def of(matrix: Matrix, likely: "Pattern | None" = None) -> "Pattern":
        """That of an array or a CSR matrix; the `likely` one itself if it is the same."""
        if isinstance(matrix, np.ndarray):
            return Pattern.full(matrix.shape)
        if getattr(matrix, "format", None) != "csr":
            raise InputError(f"a pattern is that of an array or a CSR matrix, got {matrix!r:.60}")
        if (own := getattr(matrix, "pattern", None)) and own.columns is matrix.indices:
            return own  # type: ignore[no-any-return]
        if likely is not None and likely.fits(matrix):
            return likely
        return Pattern(matrix.shape, matrix.indptr.copy(), matrix.indices.copy())

    def fits(self, matrix: sparse.csr_array) -> bool:
        """Whether this is a CSR matrix that stores just these entries."""
        return (matrix.__class__ is _ByRows and matrix.indices is self.columns) or (
            (getattr(matrix, "format", None), matrix.shape) == ("csr", self.shape)
            and not self.is_dense
            and np.array_equal(matrix.indptr, self.starts)
            and np.array_equal(matrix.indices, self.columns)
        )

    @once
    def starts(self) -> Indices:
        return np.arange(self.shape[0] + 1) * self.shape[1]

    @once
    def columns(self) -> Indices:
        return np.arange(self.size) % self.shape[1]

    @once
    def rows(self) -> Indices:
        each = np.arange(self.shape[0], dtype=self.starts.dtype)
        return each.repeat(self.starts[1:] - self.starts[:-1])

    @once
    def above_last_row(self) -> "Pattern":
        shape = self.shape[0] - 1, self.shape[1]
        if self.is_dense:
            return Pattern.full(shape)
        return Pattern(shape, self.starts[:-1], self.columns[: self.starts[-2]])

    def of_rows(self, rows: Indices) -> "tuple[Pattern, Indices]":
        """The pattern of some rows, and where their entries are stored. The latest is kept."""
        key, known = rows.tobytes(), self.derived.get("rows")
        if known is None or known[0] != key:
            counts, shape = self.starts[rows + 1] - self.starts[rows], (rows.size, self.shape[1])
            starts = np.concatenate(((0,), counts.cumsum()))
            places = (self.starts[rows] - starts[:-1]).repeat(counts) + np.arange(starts[-1])
            part = (
                self.full(shape) if self.is_dense else Pattern(shape, starts, self.columns[places])
            )
            known = self.derived["rows"] = key, part, places
        return known[1], known[2]

    def matrix(self, values: Vector) -> Matrix:
        """It shares `values`, and its index arrays with all others of this pattern."""
        if self.is_dense:
            return values.reshape(self.shape)
        return self._filled(_ByRows, self._by_rows, values)

    def transposed(self, values: Vector) -> Matrix:
        """The transpose of `matrix(values)`; in CSC format if it is sparse."""
        if self.is_dense:
            return values.reshape(self.shape).T
        return self._filled(_ByColumns, self._by_columns, values)

    def _filled(self, kind: type, attributes: dict[str, Any], values: Vector) -> Matrix:
        if values.shape != (self.size,):
            raise InputError(f"the pattern has {self.size} entries, got shape {values.shape}")
        matrix: Any = object.__new__(kind)
        matrix.__dict__ = {**attributes, "data": values}
        return matrix

    @once
    def _by_rows(self) -> dict[str, Any]:
        return self._attributes(_ByRows(self.shape), self.shape)

    @once
    def _by_columns(self) -> dict[str, Any]:
        return self._attributes(_ByColumns(self.shape[::-1]), self.shape[::-1])

    def _attributes(self, empty: Any, sizes: tuple[int, ...]) -> dict[str, Any]:
        empty.indptr, empty.indices, empty.pattern = self.starts, self.columns, self
        return {**vars(empty), "_sizes": sizes}

    def row_maxima(self, values: Vector) -> Vector:
        """The largest of each row's stored entries, which are ≥ 0."""
        if self.is_dense and self.size:
            return np.asarray(np.maximum.reduceat(values, self.starts[:-1]))
        return maxima(self.rows, values, self.shape[0])

    def column_maxima(self, values: Vector) -> Vector:
        if self.is_dense:
            return np.asarray(np.maximum.reduce(values.reshape(self.shape), initial=0.0))
        return maxima(self.columns, values, self.shape[1])

    def diagonal(self, values: Vector) -> Vector:
        if self.is_dense:
            return values[:: self.shape[1] + 1]
        on_diagonal = self._on_diagonal
        return totals(self.columns[on_diagonal], values[on_diagonal], self.shape[0])

    @once
    def _on_diagonal(self) -> Indices:
        return np.flatnonzero(self.rows == self.columns)

    def outer(self, of_rows: Vector, of_columns: Vector) -> Vector:
        """For each stored entry, the product of its row's factor and its column's."""
        if self.is_dense:
            return (of_rows[:, None] * of_columns).ravel()
        return np.asarray(of_rows[self.rows] * of_columns[self.columns])


class AffineMap:
    """v ↦ constant + Mv, where M has these factors at (target, source), and entries may repeat."""

    def __init__(
        self, constant: Vector, targets: Indices, sources: Indices, factors: Vector
    ) -> None:
        if targets.size > _MANY_INDICES or targets.dtype != sources.dtype:
            targets, sources = _narrowed(targets, sources)
        self._constant, self._entries = constant, (targets.size, targets, sources, factors)

    def __call__(self, vector: Vector) -> Vector:
        result = self._constant.copy()
        coo_matvec(*self._entries, vector, result)
        return result

    def add_to(self, result: Vector, vector: Vector) -> None:
        """Add Mv to an array that may be longer."""
        coo_matvec(*self._entries, vector, result)

    def scaled(self, scales: Vector) -> "AffineMap":
        """The same with each entry of the result multiplied by its scale."""
        _, targets, sources, factors = self._entries
        return AffineMap(self._constant * scales, targets, sources, factors * scales[targets])


class Assembly:
    """How a list of numbers makes up a matrix.

    The entry at (rows[k], columns[k]) gets factors[k] times the number at sources[k], or the factor
    alone if that source is `CONSTANT`. Constants are summed here, once.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        is_dense: bool,
        rows: Indices,
        columns: Indices,
        sources: Indices,
        factors: Vector,
    ) -> None:
        self.shape, self.is_dense = shape, is_dense
        if rows.size > _MANY_INDICES:
            rows, columns, sources = _narrowed(rows, columns, sources)
        self.rows, self.columns, self.sources, self.factors = rows, columns, sources, factors

    @once
    def analysed(self) -> tuple[Pattern, AffineMap]:
        """The matrix's pattern, and the map from the numbers to its stored entries."""
        pattern, slots = Pattern.holding(self.rows, self.columns, self.shape, self.is_dense)
        is_constant = self.sources == CONSTANT
        varying = (~is_constant).nonzero()[0]
        constant = totals(slots[is_constant], self.factors[is_constant], pattern.size)
        return pattern, AffineMap(
            constant, slots[varying], self.sources[varying], self.factors[varying]
        )

    def matrix(self, numbers: Vector) -> Matrix:
        pattern, entries = self.analysed
        return pattern.matrix(entries(numbers))


def split_off_gradient(pattern: Pattern, values: Vector) -> tuple[Matrix, Matrix, Vector]:
    """A matrix whose last row is a whole gradient: the rest, its transpose, and that row."""
    if pattern.is_dense:
        matrix = values.reshape(pattern.shape)
        return (rest := matrix[:-1]), rest.T, matrix[-1]
    pattern = pattern.above_last_row
    rest = values[: pattern.size]
    return pattern.matrix(rest), pattern.transposed(rest), values[pattern.size :]


def unshared(matrix: Matrix) -> Matrix:
    """A plain matrix that its receiver may change in any way."""
    return matrix if isinstance(matrix, np.ndarray) else sparse.csr_array(matrix, copy=True)
