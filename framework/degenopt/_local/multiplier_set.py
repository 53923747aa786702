"""The polyhedron of optimal multipliers, and the questions that linear programs answer about it."""

import math
from collections.abc import Callable, Iterator
from itertools import combinations, repeat

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from degenopt._arrays import Indices, Mask, Vector, dense, largest, maxima, totals
from degenopt._errors import InputError
from degenopt._form.values import LinearProgram, LPSolution
from degenopt._lazy import once
from degenopt._method.roles import LPBackend

_MOST_DENSE_ROWS = 200  # of a block that is kept as a dense array
_MOST_SUBSETS = 500  # that are tried, to list all of a block's dependent sets
_NEGLIGIBLE_WEIGHT = 1e-7  # beside the largest in a combination
_SINGULAR_CONDITION = 1e10  # of rows that meet in no vertex
# These are relative to the largest multiplier of a block.
_LP_ROUNDING = 1e-9  # what an LP leaves of a zero
_RANGE_ROUNDING = 1e-13  # what rounding leaves at the end of a range that reaches zero
_WELL_INSIDE = 1e-3  # a multiplier that need not be raised for a point away from the vertices
_INTERIOR_REACH = 10.0  # how far such a point is looked for in an unbounded set


class UnboundedError(Exception):
    """A price without limit. It grows along `ray`, a change of the multipliers."""

    def __init__(self, ray: Vector) -> None:
        self.ray = ray


class MultiplierSet:
    """All λ + N·t that are nonnegative in the signed rows.

    N spans the vanishing combinations of the active gradients, so stationarity holds exactly and
    the paper's band η^τ is not needed. Dependent sets that share no row are independent blocks.

    Parameters
    ----------
    sizes
        The multipliers' sizes, as far as they count. Each block's columns of N get its largest.
    zero
        A multiplier that counts as none, beside that size or 1, whichever is less.

    Attributes
    ----------
    involved
        The rows that are in some dependent set.
    block_of_row, block_of_column
        A label for each. A row that is not involved has one of its own.
    """

    def __init__(
        self,
        multipliers: Vector,
        signed: Mask,
        basis: sparse.csc_array,
        sizes: Vector,
        zero: float,
        lp: LPBackend,
    ) -> None:
        self.multipliers, self.signed, self.lp, pattern = multipliers, signed, lp, abs(basis)
        graph = sparse.block_array([[None, pattern], [pattern.T, None]])
        count, labels = connected_components(graph, directed=False)
        self.block_of_row, self.block_of_column = labels[: signed.size], labels[signed.size :]
        of_blocks = maxima(self.block_of_row, sizes, count)
        of_blocks[of_blocks == 0] = 1.0
        self.sizes: Vector = of_blocks[self.block_of_row]
        self.zeros: Vector = zero * np.minimum(self.sizes, 1.0)
        self.basis = sparse.csc_array(basis @ sparse.diags_array(of_blocks[self.block_of_column]))
        self.basis.sort_indices()
        self.involved: Mask = np.bincount(basis.indices, minlength=signed.size) > 0
        self.columns: Indices = np.arange(basis.shape[1])

    @once
    def center(self) -> Vector:
        """A multiplier that is positive in every row in which any is."""
        return Slice(self, self.multipliers, self.columns).interior()

    @once
    def ray(self) -> Vector:
        """A vanishing combination that is nonnegative in the signed rows, and positive in all
        those that are unbounded."""
        return Slice(self, 0 * self.multipliers, self.columns).interior()

    def columns_with(self, costs: Vector) -> Indices:
        """All those of the blocks that have a cost."""
        return np.flatnonzero(np.isin(self.block_of_column, self.block_of_column[costs != 0]))

    def highest(self, costs: Vector) -> Vector:
        """A multiplier with the greatest costs·t, which is positive wherever any such is."""
        if not (columns := self.columns_with(costs)).size:
            return self.center
        best = Slice(self, self.center, columns).highest(costs)
        is_vertex = np.bincount(self.block_of_column[columns]).max() == 1
        return best if is_vertex else Slice(self, best, columns, costs).interior()

    def consistent_decreases(self) -> Vector | None:
        """Rates ≥ 1 for the signed rows, and 0 for the others, that some direction can realize."""
        rates, whole = 1.0 * self.signed, Slice(self, self.multipliers, self.columns)
        if whole.rows.size:
            zero, one = np.zeros(self.columns.size), np.ones(whole.rows.size)
            program = LinearProgram(whole.matrix.T, zero, zero, one, np.inf * one)
            if (found := self.lp.load(program, np.inf)(one).x) is None:
                return None
            rates[whole.rows] = found
        return rates

    @once
    def blocks(self) -> list[tuple[Indices, Indices, sparse.csr_array | Vector]]:
        """The rows and columns of each block, and its part of N: dense unless that is large."""
        basis, order, blocks = self.basis, np.argsort(self.block_of_column, kind="stable"), []
        ends = np.flatnonzero(np.diff(self.block_of_column[order])) + 1
        for columns in np.split(order, ends) if order.size else ():
            if columns.size == 1:
                at = slice(*basis.indptr[columns[0] : columns[0] + 2])
                blocks.append((basis.indices[at], columns, basis.data[at, None]))
            else:
                rows = np.unique(basis[:, columns].indices)
                part = sparse.csr_array(basis[:, columns])[rows]
                blocks.append(
                    (rows, columns, part if rows.size > _MOST_DENSE_ROWS else dense(part))
                )
        return blocks

    def circuits(self) -> Iterator[tuple[Indices, Vector, bool]]:
        """Minimal dependent sets: all of a small block, a basis of a large.

        Each comes with its weights, and whether it is a column of N. If not, weights that should
        be zero are rounding error.
        """
        for rows, _, part in self.blocks:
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

    def vertices(self, rows: Indices, part: Vector, reach: float) -> list[Vector]:
        """The change in a block's multipliers to each of its vertices, within a finite reach."""
        size, signed, found = part.shape[1], self.signed[rows], {}
        matrix = part[signed] / self.sizes[rows[0]]
        offsets = self.center[rows][signed] / self.sizes[rows[0]]
        if reach < math.inf:
            matrix = np.vstack((matrix, np.eye(size), -np.eye(size)))
            offsets = np.r_[offsets, np.full(2 * size, reach)]
        for tight in map(list, combinations(range(len(matrix)), size)):
            if np.linalg.cond(matrix[tight]) < _SINGULAR_CONDITION:
                t = np.linalg.solve(matrix[tight], -offsets[tight])
                if (offsets + matrix @ t >= -_LP_ROUNDING * max(1.0, largest(t))).all():
                    found[tuple(t.round(9))] = part @ t
        return list(found.values())

    def ranges(self, wanted: Mask) -> Vector:
        """The least and the greatest multiplier of the wanted rows; NaN where an LP fails."""
        ends = np.array([self.multipliers, self.multipliers])
        for rows, columns, part in self.blocks:
            if not wanted[rows].any():
                continue
            if columns.size == 1:
                signed, here, weights = self.signed[rows], self.multipliers[rows], part.ravel()
                back = (-here / weights)[signed & (weights > 0)].max(initial=-np.inf)
                forth = (-here / weights)[signed & (weights < 0)].min(initial=np.inf)
                ends[:, rows] = np.sort([here + back * weights, here + forth * weights], 0)
                continue
            minimize = (block := Slice(self, self.multipliers, columns)).within(np.inf)
            for at in np.flatnonzero(wanted[rows]):
                weights = dense(part[[at]]).ravel()
                for end, sign in enumerate((1.0, -1.0)):
                    solution = minimize(cost := sign * weights / largest(weights))
                    if solution.x is not None:
                        ends[end, rows[at]] += weights @ solution.x
                    else:  # t = 0 is feasible, so the LP can only be unbounded, or too hard
                        is_endless = solution.status != "failed" or block.descent(cost) is not None
                        ends[end, rows[at]] = -sign * np.inf if is_endless else np.nan
        is_zero = self.involved & (np.abs(ends) < _RANGE_ROUNDING * self.sizes)
        return np.where(is_zero, 0.0, ends)


class Slice:
    """The multipliers that some columns of N reach from an origin, at no loss in any `costs`.

    Attributes
    ----------
    rows, matrix
        The signed rows that these columns change, and how, relative to their blocks' sizes.
    """

    def __init__(
        self, whole: MultiplierSet, origin: Vector, columns: Indices, costs: Vector | None = None
    ) -> None:
        self._whole, self._origin, self._columns = whole, origin, columns
        self._part = whole.basis[:, columns]
        self._blocks = np.unique(whole.block_of_column[columns], return_inverse=True)[1]
        rows = np.unique(self._part.indices)
        self.rows = rows = rows[whole.signed[rows]]
        scaled = sparse.diags_array(1 / whole.sizes[rows]) @ sparse.csr_array(self._part)[rows]
        self.matrix = self._limits = sparse.csr_array(scaled)
        self._lower = np.minimum(-origin[rows] / whole.sizes[rows], 0.0)
        if costs is not None:
            kept = sparse.csr_array((self._evened(costs), (self._blocks, np.arange(columns.size))))
            self._limits = sparse.vstack((self.matrix, kept), format="csr")
            self._lower = np.r_[self._lower, np.zeros(kept.shape[0])]

    def within(self, reach: float, is_cone: bool = False) -> Callable[[Vector], LPSolution]:
        """The LP in t. With `is_cone` it is over the directions that have no end."""
        box, lower = np.full(self._columns.size, reach), self._lower * (not is_cone)
        program = LinearProgram(self._limits, lower, np.full(lower.size, np.inf), -box, box)
        return self._whole.lp.load(program, np.inf)

    def descent(self, cost: Vector) -> Vector | None:
        """A direction without end along which cost·t falls, if one is found."""
        t = self.within(1.0, is_cone=True)(cost).x
        return t if t is not None and cost.dot(t) < -_LP_ROUNDING else None

    def highest(self, costs: Vector) -> Vector:
        """A vertex with the greatest costs·t."""
        cost = -self._evened(costs)
        if (t := self.within(np.inf)(cost).x) is not None:
            return self._at(t)
        if (t := self.descent(cost)) is None:
            raise InputError("the LP backend failed on the set of optimal multipliers")
        ray = self._part @ (t * (totals(self._blocks, cost * t, 0)[self._blocks] < -_LP_ROUNDING))
        raise UnboundedError(ray * (np.abs(ray) > _LP_ROUNDING * self._whole.sizes))

    def interior(self) -> Vector:
        """The mean of vertices that raise the small multipliers, until no more can rise.

        That is the loop of Wright's ID0.
        """
        points, sizes = [self._at(np.zeros(self._columns.size))], self._whole.sizes[self.rows]
        is_small = self._origin[self.rows] < _WELL_INSIDE * sizes
        minimize = self.within(_INTERIOR_REACH) if is_small.any() else None
        while minimize and (t := minimize(-(self.matrix.T @ (1.0 * is_small))).x) is not None:
            has_risen = is_small & ((point := self._at(t))[self.rows] > 0)
            points += [point] * bool(has_risen.any())
            if not (has_risen.any() and (is_small := is_small & ~has_risen).any()):
                break
        return np.asarray(np.mean(points, axis=0))

    def _evened(self, costs: Vector) -> Vector:
        """The blocks are independent, so each may have costs of size 1."""
        sizes = maxima(self._blocks, np.abs(own := costs[self._columns]), own.size)
        return np.asarray(own / (sizes[self._blocks] + 1e-300))

    def _at(self, t: Vector) -> Vector:
        found: Vector = self._origin + self._part @ t
        found[self.rows[found[self.rows] <= self._whole.zeros[self.rows]]] = 0.0
        return found
