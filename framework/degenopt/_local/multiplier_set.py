"""The polyhedron of optimal multipliers, and the questions that linear programs answer about it."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import combinations, repeat

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from degenopt._arrays import Indices, Mask, Vector
from degenopt._form.values import LinearProgram, LPSolution
from degenopt._method.roles import LPBackend

_MOST_DENSE_ROWS = 200  # of a block that is kept as a dense array
_MOST_SUBSETS = 500  # that are tried, to list all of a block's dependent sets
_NEGLIGIBLE_WEIGHT = 1e-7  # beside the largest in a combination
_NEGLIGIBLE_MULTIPLIER = 1e-13  # what rounding leaves at the end of a range that reaches zero


class MultiplierSet:
    """All λ + N·t that are nonnegative in the signed rows.

    N spans the vanishing combinations of the active gradients, so stationarity holds exactly and
    the paper's band η^τ is not needed. Dependent sets that share no row are independent blocks.
    """

    def __init__(
        self, multipliers: Vector, signed: Mask, basis: sparse.csc_array, lp: LPBackend
    ) -> None:
        self.multipliers, self.signed, self.basis, self._lp = multipliers, signed, basis, lp
        self._by_row = sparse.csr_array(basis)
        self.involved: Mask = np.diff(self._by_row.indptr) > 0
        self._limiting = np.flatnonzero(signed & self.involved)

    def _over(
        self, matrix: sparse.csr_array, low: Vector, high: float = np.inf, reach: float = np.inf
    ) -> Callable[[Vector], LPSolution]:
        box = np.full(matrix.shape[1], reach)
        return self._lp.load(LinearProgram(matrix, low, np.full(low.size, high), -box, box), np.inf)

    def attainable(self, threshold: float) -> Vector:
        """For each row, a multiplier that reaches the threshold if any does: ID0's loop."""
        highest, rows = self.multipliers.copy(), self._limiting
        undecided, matrix = highest[rows] < threshold, self._by_row[rows]
        if undecided.any():
            minimize = self._over(matrix, -self.multipliers[rows], reach=1.0)
        while undecided.any() and (t := minimize(-(matrix.T @ (1.0 * undecided))).x) is not None:
            highest[rows] = np.maximum(highest[rows], self.multipliers[rows] + matrix @ t)
            if not (undecided & (highest[rows] >= threshold)).any():
                break
            undecided &= highest[rows] < threshold
        return highest

    def ray(self) -> Vector | None:
        """A vanishing combination that is nonnegative, and not zero, in the signed rows."""
        rows = self._limiting
        if not rows.size:
            return None
        matrix = self._by_row[rows]
        t = self._over(matrix, np.zeros(rows.size), high=1.0)(-(matrix.T @ np.ones(rows.size))).x
        is_found = t is not None and (matrix @ t).sum() >= 0.5  # the LP's value is 0 or at least 1
        return np.asarray(self.basis @ t) if is_found else None

    def consistent_decreases(self) -> Vector | None:
        """Rates ≥ 1 for the signed rows, and 0 for the others, that some direction can realize."""
        rates, rows = 1.0 * self.signed, self._limiting
        if rows.size:
            zero, one = np.zeros(self.basis.shape[1]), np.ones(rows.size)
            program = LinearProgram(self._by_row[rows].T, zero, zero, one, np.inf * one)
            if (found := self._lp.load(program, np.inf)(one).x) is None:
                return None
            rates[rows] = found
        return rates

    @cached_property
    def blocks(self) -> list[tuple[Indices, sparse.csr_array | Vector]]:
        """The rows of each independent block, and its part of N: dense unless that is large."""
        basis, pattern = self.basis, abs(self.basis)
        if not basis.shape[1]:
            return []
        graph = sparse.block_array([[None, pattern.T], [pattern, None]])
        labels = connected_components(graph, directed=False)[1][: basis.shape[1]]
        order = np.argsort(labels, kind="stable")
        blocks = []
        for columns in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            if columns.size == 1:
                at = slice(*basis.indptr[columns[0] : columns[0] + 2])
                blocks.append((basis.indices[at], basis.data[at, None]))
            else:
                rows = np.unique(basis[:, columns].indices)
                part = self._by_row[rows][:, columns]
                blocks.append((rows, part.toarray() if rows.size <= _MOST_DENSE_ROWS else part))
        return blocks

    def circuits(self) -> Iterator[tuple[Indices, Vector, bool]]:
        """Minimal dependent sets: all of a small block, a basis of a large.

        Each comes with its weights, and whether it is a column of N. If not, weights that should
        be zero are rounding error.
        """
        for rows, part in self.blocks:
            size, nullity = part.shape
            if nullity == 1:
                yield rows, part.ravel(), True
                continue
            columns = sparse.csc_array(part)
            members = np.split(rows[columns.indices], columns.indptr[1:-1])
            yield from zip(members, np.split(columns.data, columns.indptr[1:-1]), repeat(True))
            if size <= _MOST_DENSE_ROWS and math.comb(size, nullity - 1) <= _MOST_SUBSETS:
                seen = {it.tobytes() for it in members}
                for absent in combinations(range(size), nullity - 1):
                    directions = linalg.null_space(part[list(absent)], rcond=_NEGLIGIBLE_WEIGHT)
                    weights = np.abs(part @ directions[:, 0])
                    key = rows[weights > _NEGLIGIBLE_WEIGHT * weights.max()].tobytes()
                    if directions.shape[1] == 1 and key not in seen:
                        seen.add(key)
                        yield rows, part @ directions[:, 0], False

    def ranges(self, wanted: Mask) -> tuple[Vector, Vector]:
        """The least and the greatest multiplier of the wanted rows; NaN where an LP fails."""
        low, high = self.multipliers.copy(), self.multipliers.copy()
        for rows, part in self.blocks:
            if not wanted[rows].any():
                continue
            signed, here = self.signed[rows], self.multipliers[rows]
            if part.shape[1] == 1:
                weights = part.ravel()
                stops = -here / weights
                back = stops[signed & (weights > 0)].max(initial=-np.inf)
                forth = stops[signed & (weights < 0)].min(initial=np.inf)
                low[rows], high[rows] = np.sort([here + back * weights, here + forth * weights], 0)
                continue
            part = sparse.csr_array(part)
            minimize = self._over(part, np.where(signed, -here, -np.inf))
            for at in np.flatnonzero(wanted[rows]):
                weights = part[[at]].toarray().ravel()
                for sign, ends in ((1.0, low), (-1.0, high)):
                    solution = minimize(sign * weights)
                    if solution.x is not None:
                        ends[rows[at]] += weights @ solution.x
                    else:  # t = 0 is feasible, so the LP can only be unbounded
                        ends[rows[at]] = np.nan if solution.status == "failed" else -sign * np.inf
        return np.where(
            self.signed & self.involved & (low < _NEGLIGIBLE_MULTIPLIER), 0.0, low
        ), high
