"""Minimal dependent sets among the rows of a sparse matrix.

Gaussian elimination with rook pivoting reduces the rows until few or dense ones are left, and a
pivoted QR factorization finishes. A row that reduces to nothing, traced back through its
eliminations, is a vanishing combination of itself and of independent rows, and so is minimal.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from degenopt._arrays import EPSILON, Indices, Mask, Vector, generic, row_sizes, scale_in_place
from degenopt._form.rank import Singles, nearly_dependent_rows
from degenopt._local.conditions import ULPS

_FEW_ROWS = 150  # up to so many, a dense QR factorization is the faster
_LONG_ROW = 40  # as it is once the shortest row has filled in to so many entries
_MOST_DENSE_ROWS = 3000  # unless more rows than these are left
_CANCELLED_SHARE = 1e-14  # of the terms of an entry, which is then taken for a zero
_NEGLIGIBLE_WEIGHT = 1e-20  # in a combination; it is not traced back any further
_SAFE = 100.0  # the multiple of the tolerance from which an entry is safely nonzero
# A discretized model can be ill-conditioned throughout, and elimination would then fill it in. So
# if the first screen leaves too many rows, only those that are dependent to rounding are examined.
_SCREEN = 1e-6  # the singular value up to which a row is a suspect
_MOST_SUSPECTS = 1000  # that elimination is given
_FINE_SCREEN = 1e-10  # the singular value of the second screen
_PIVOT_SHARE_OF_ROW = 0.3  # a pivot may be so small beside its row's largest, to keep sparsity
_COLUMN_OVER_PIVOT = 10.0  # and its column's largest may exceed it so many times
_TALL = 4  # variables for each row, from which a QR without pivoting first saves time
_TIE_BREAK = 1e-4  # a bias on the QR's columns, so that rounding does not choose among equal ones
_SAME_ANGLE = 1e-6  # between two rows' projections on a random plane, if the rows may be parallel


class Elimination:
    """The rank decisions on a matrix whose rows are of size about 1.

    Attributes
    ----------
    basis
        A sparse matrix whose columns span the vanishing combinations of the rows. Each column
        has largest entry 1, and is a minimal dependent set but for weights that are mere rounding.
    margins
        For each row, what is left of it after the rows chosen before it: at most the
        tolerance if it is dependent, and infinite if a first screen has cleared it.
    """

    def __init__(self, matrix: sparse.csr_array, tolerance: float) -> None:
        count = matrix.shape[0]
        self._tolerance = tolerance
        self.margins: Vector = row_sizes(matrix)
        # Ties are broken by the rows' content, so their order in the model does not matter.
        content = np.abs(matrix @ generic(matrix.shape[1])).round(7)
        self._priority: list[int] = np.argsort(np.argsort(content, kind="stable")).tolist()
        self._rows: dict[int, dict[int, float]] = {}
        self._columns: dict[int, set[int]] = defaultdict(set)
        self._history: dict[int, list[tuple[int, float]]] = defaultdict(list)
        self._pivot_order: dict[int, int] = {}
        self._circuits: list[dict[int, float]] = []
        suspects = np.ones(count, bool)
        if count > _FEW_ROWS:
            suspects = nearly_dependent_rows(matrix, max(tolerance, _SCREEN))
            if np.count_nonzero(suspects) > _MOST_SUSPECTS:
                suspects = nearly_dependent_rows(matrix, _FINE_SCREEN)
            self.margins[~suspects] = np.inf
        for first, i, ratio, margin in _parallel_rows(matrix, suspects, tolerance):
            self._trace({first: -ratio, i: 1.0})
            suspects[i], self.margins[i] = False, margin
        places = np.flatnonzero(suspects)
        singles = Singles(matrix[places])
        rest, others = singles.rest, places[singles.others]
        self.margins[others] = row_sizes(rest)
        is_left = self.margins[others] > tolerance
        self._circuits += [{i: 1.0} for i in others[~is_left].tolist()]
        rest, others = rest[is_left], others[is_left]
        if others.size > _FEW_ROWS:
            rest, others = self._eliminated(rest, others)
        self._finish_densely(rest, others)

        rows = [i for circuit in self._circuits for i in circuit]
        weights = [weight for circuit in self._circuits for weight in circuit.values()]
        ends = np.cumsum([0, *map(len, self._circuits)])
        basis = sparse.csc_array((weights, rows, ends), (count, len(self._circuits)), float)
        # The single rows cancel what the others leave in their variables.
        theirs = sparse.csr_array(matrix.T)[singles.columns]
        left, terms = theirs @ basis, abs(theirs) @ abs(basis)
        layout = -1 / singles.entries, (places[singles.rows], np.arange(singles.rows.size))
        cancelling = sparse.csr_array(layout, (count, singles.rows.size))
        basis = basis + cancelling @ left.multiply(abs(left) > _CANCELLED_SHARE * terms)
        basis = sparse.csr_array(basis.T)
        self.basis = sparse.csc_array(scale_in_place(basis, np.ones(count), 1 / row_sizes(basis)).T)
        self.basis.sort_indices()

    def _eliminated(
        self, rows: sparse.csr_array, names: Indices
    ) -> tuple[sparse.csr_array, Indices]:
        """The rows that are left, as they then are, and which they were."""
        starts, columns, values = (it.tolist() for it in (rows.indptr, rows.indices, rows.data))
        for i, (start, end) in zip(names.tolist(), pairwise(starts), strict=True):
            self._rows[i] = dict(zip(columns[start:end], values[start:end], strict=True))
            for j in self._rows[i]:
                self._columns[j].add(i)
        self._eliminate()
        left = self._rows.values()
        layout = [it for row in left for it in row.values()], [j for row in left for j in row]
        ends, shape = np.cumsum([0, *map(len, left)]), (len(left), rows.shape[1])
        return sparse.csr_array((*layout, ends), shape, float), np.array(list(self._rows), np.intp)

    def _eliminate(self) -> None:
        queue = [(len(row), self._priority[i], i) for i, row in self._rows.items()]
        heapq.heapify(queue)
        private = [j for j, members in self._columns.items() if len(members) == 1]
        while len(self._rows) > _FEW_ROWS:
            if private:  # a row that alone has some variable is in no dependent set
                j = private.pop()
                if len(self._columns[j]) == 1:
                    [i] = self._columns[j]
                    if abs(self._rows[i][j]) > _SAFE * self._tolerance:
                        self.margins[i] = abs(self._rows[i][j])
                        self._retire(i, private)
                continue
            length, _, i = heapq.heappop(queue)
            if i not in self._rows or len(self._rows[i]) != length:
                continue
            if length > _LONG_ROW and len(self._rows) <= _MOST_DENSE_ROWS:
                return
            self.margins[i] = max(map(abs, self._rows[i].values()), default=0.0)
            if self.margins[i] <= self._tolerance:
                self._retire(i, private)
                self._trace({i: 1.0})
                continue
            for changed in {i, *self._pivot(*self._rook(i), private)} & self._rows.keys():
                heapq.heappush(queue, (len(self._rows[changed]), self._priority[changed], changed))

    def _rook(self, i: int) -> tuple[int, int]:
        """An entry, sought from row i, that is large in both its row and its column."""
        while True:
            row = self._rows[i]
            least = _PIVOT_SHARE_OF_ROW * max(map(abs, row.values()))
            _, j = min(
                (len(self._columns[j]), j) for j, value in row.items() if abs(value) >= least
            )
            size, _, rival = max(
                (abs(self._rows[k][j]), self._priority[k], k) for k in self._columns[j]
            )
            if size <= _COLUMN_OVER_PIVOT * abs(row[j]):
                return i, j
            i = rival

    def _pivot(self, i: int, j: int, private: list[int]) -> list[int]:
        """Eliminate variable j from all other rows, and return those."""
        self._pivot_order[i], self.margins[i] = len(self._pivot_order), abs(self._rows[i][j])
        row = self._retire(i, private)
        pivot, others = row.pop(j), sorted(self._columns[j])
        self._columns[j].clear()
        for k in others:
            other = self._rows[k]
            factor = other.pop(j) / pivot
            self._history[k].append((i, factor))
            for column, value in row.items():
                other[column] = other.get(column, 0.0) - factor * value
                self._columns[column].add(k)
                if abs(other[column]) <= _CANCELLED_SHARE * abs(factor * value):
                    del other[column]
                    self._columns[column].discard(k)
        return others

    def _retire(self, i: int, private: list[int]) -> dict[int, float]:
        row = self._rows.pop(i)
        for j in row:
            self._columns[j].discard(i)
            if len(self._columns[j]) == 1:
                private.append(j)
        return row

    def _finish_densely(self, rows: sparse.csr_array, names: Indices) -> None:
        if not names.size:
            return
        order = np.argsort(np.take(self._priority, names))
        names, matrix = names[order], rows[order][:, np.union1d(rows.indices, [0])].toarray().T
        if len(matrix) > _TALL * names.size:
            matrix = np.linalg.qr(matrix, mode="r")
        bias = 1 - _TIE_BREAK * np.arange(names.size) / names.size
        triangle, order = linalg.qr(matrix * bias, mode="r", pivoting=True)
        triangle, names = triangle / bias[order], names[order]
        rank = int(np.count_nonzero(np.abs(triangle.diagonal()) > self._tolerance))
        self.margins[names[:rank]] = np.abs(triangle.diagonal()[:rank])
        self.margins[names[rank:]] = np.linalg.norm(triangle[rank:, rank:], axis=0)
        shares = linalg.solve_triangular(triangle[:rank, :rank], -triangle[:rank, rank:])
        shares[np.abs(shares) <= ULPS * EPSILON] = (
            0.0  # rounding, which would be traced through all
        )
        for i, share in zip(names[rank:].tolist(), shares.T, strict=True):
            self._trace({i: 1.0, **dict(zip(names[:rank].tolist(), share.tolist(), strict=True))})

    def _trace(self, weights: dict[int, float]) -> None:
        """Record a combination of reduced rows as one of the original rows."""
        latest = len(self._pivot_order)
        queue = [(-self._pivot_order.get(i, latest), i) for i in weights]
        heapq.heapify(queue)
        while queue:
            _, i = heapq.heappop(queue)
            if abs(weights[i]) > _NEGLIGIBLE_WEIGHT:
                for pivot_row, factor in self._history.get(i, ()):
                    if pivot_row not in weights:
                        heapq.heappush(queue, (-self._pivot_order[pivot_row], pivot_row))
                    weights[pivot_row] = weights.get(pivot_row, 0.0) - weights[i] * factor
        size = max(map(abs, weights.values()))
        kept = {
            i: w / size for i, w in sorted(weights.items()) if abs(w) > _NEGLIGIBLE_WEIGHT * size
        }
        self._circuits.append(kept)


def _parallel_rows(
    matrix: sparse.csr_array, among: Mask, tolerance: float
) -> Iterator[tuple[int, int, float, float]]:
    """Each row that is a multiple of another: that other, the row, the ratio, and what is left.

    They are taken out first, or a repeated constraint could hide inside larger dependent sets.
    """
    rows = np.flatnonzero(among & (row_sizes(matrix) > tolerance))
    shadows = matrix[rows] @ np.random.default_rng(0).normal(size=(matrix.shape[1], 2))
    angles = np.arctan2(*shadows.T) % np.pi  # parallel rows cast parallel shadows
    order, first = np.argsort(angles.round(7), kind="stable").tolist(), -1
    for at in order:
        if first >= 0 and abs(angles[at] - angles[first]) <= _SAME_ANGLE:
            ratio = float(shadows[at] @ shadows[first] / (shadows[first] @ shadows[first]))
            left = _largest_difference(matrix, rows[at], ratio, rows[first])
            if left <= tolerance * min(1.0, abs(ratio)):
                yield int(rows[first]), int(rows[at]), ratio, left
                continue
        first = at


def _largest_difference(matrix: sparse.csr_array, row: int, ratio: float, other: int) -> float:
    """Between a row and a multiple of another, without SciPy's slow indexing."""
    left: dict[int, float] = defaultdict(float)
    for at, factor in ((row, 1.0), (other, -ratio)):
        part = slice(*matrix.indptr[at : at + 2])
        for j, value in zip(matrix.indices[part].tolist(), matrix.data[part].tolist(), strict=True):
            left[j] += factor * value
    return max(map(abs, left.values()))
