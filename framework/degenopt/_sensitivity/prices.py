"""The optimal multipliers that price a change of the data highest.

The objective's derivative is their price (Gauvin and Tolle, 1977), and theirs is the curvature that
the solution then feels (Ralph and Dempe, 1995). Only dependent sets that the change touches need an
LP: in the others every multiplier gives the same price.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from degenopt._arrays import Indices, Vector, generic, largest, totals
from degenopt._errors import InputError
from degenopt._form.values import LinearProgram, LPSolution
from degenopt._local.multiplier_set import MultiplierSet
from degenopt._method.roles import LPBackend

_ZERO = 1e-9  # a multiplier beside the largest of its dependent set, or a weight in a ray
_REACH = 10.0  # times that multiplier: how far a point inside an unbounded set is looked for


class UnboundedError(Exception):
    """A price without limit. `rows` are those of a combination along which it grows."""

    def __init__(self, rows: Indices) -> None:
        self.rows = rows


class Prices:
    """The multiplier set as λ + N·t, with each column of N of the size of its block's multipliers.

    Attributes
    ----------
    block_of_column, block_of_row
        The independent block that each belongs to; −1 for a row that is in none.
    """

    def __init__(self, optimal: MultiplierSet, lp: LPBackend) -> None:
        self.optimal, self.lp, basis = optimal, lp, optimal.basis
        self.block_of_row, sizes = np.full(basis.shape[0], -1), np.zeros(len(optimal.blocks) + 1)
        for at, (rows, _) in enumerate(optimal.blocks):
            self.block_of_row[rows] = at
        np.maximum.at(sizes, self.block_of_row, np.abs(optimal.multipliers))
        self.block_of_column: Indices = self.block_of_row[basis.indices[basis.indptr[:-1]]]
        self.sizes: Vector = np.where(sizes > _ZERO**2, sizes, 1.0)
        self.basis = sparse.csc_array(basis @ sparse.diags_array(self.sizes[self.block_of_column]))

    @cached_property
    def center(self) -> Vector:
        """A multiplier away from the vertices, at which the curvature may vanish."""
        everything = np.arange(self.block_of_column.size)
        return Face(self, self.optimal.multipliers, everything).inside()

    @cached_property
    def is_bounded(self) -> bool:
        """Whether it is certain that no combination can be added at will, as where MFCQ holds."""
        signed = self.optimal.signed
        for rows, part in self.optimal.blocks:
            if not signed[rows].all() and (not signed[rows].any() or part.shape[1] > 1):
                return False  # the equalities alone are dependent, or may be
        return self.optimal.ray() is None

    def columns_with(self, costs: Vector) -> Indices:
        """All those of the blocks that have a cost."""
        return np.flatnonzero(np.isin(self.block_of_column, self.block_of_column[costs != 0]))

    def highest(self, costs: Vector) -> Vector:
        """A multiplier with the greatest costs·t, away from the vertices of all such."""
        if not (columns := self.columns_with(costs)).size:
            return self.center
        best = Face(self, self.center, columns).highest(costs)
        is_vertex = np.bincount(self.block_of_column[columns]).max() == 1
        return best if is_vertex else Face(self, best, columns, costs).inside()


class Face:
    """The multipliers that these columns reach from an origin, at no loss in any `costs`."""

    def __init__(
        self, prices: Prices, origin: Vector, columns: Indices, costs: Vector | None = None
    ) -> None:
        self._prices, self._origin, self._columns = prices, origin, columns
        self._part, self._blocks = prices.basis[:, columns], prices.block_of_column[columns]
        rows = np.unique(self._part.indices)
        self._rows = rows = rows[prices.optimal.signed[rows]]
        self._sizes = prices.sizes[prices.block_of_row[rows]]
        self._matrix = sparse.diags_array(1 / self._sizes) @ sparse.csr_array(self._part)[rows]
        self._lower = np.minimum(-origin[rows] / self._sizes, 0.0)
        if costs is not None:
            blocks = np.unique(self._blocks, return_inverse=True)[1]
            kept = sparse.csr_array((self._evened(costs), (blocks, np.arange(columns.size))))
            self._matrix = sparse.vstack((self._matrix, kept), format="csr")
            self._lower = np.r_[self._lower, np.zeros(kept.shape[0])]

    def highest(self, costs: Vector) -> Vector:
        cost = -self._evened(costs)
        found = self._over(self._lower, np.inf)(cost)
        if found.x is not None:
            return self._at(found.x)
        ray = self._over(0 * self._lower, 1.0)(cost).x
        if ray is None or not cost.dot(ray) < 0:
            raise InputError("the LP backend failed on the set of optimal multipliers")
        weights = np.abs(
            self._part @ (ray * (totals(self._blocks, cost * ray, 0)[self._blocks] < -_ZERO))
        )
        raise UnboundedError(np.flatnonzero(weights > _ZERO * largest(weights)))

    def inside(self) -> Vector:
        """Between two vertices that lie opposite each other."""
        if not self._rows.size:
            return self._origin
        minimize, cost = self._over(self._lower, _REACH), generic(self._columns.size)
        ends = [it for it in (minimize(cost).x, minimize(-cost).x) if it is not None]
        return self._at(np.mean(ends, axis=0)) if ends else self._origin

    def _evened(self, costs: Vector) -> Vector:
        """The blocks are independent, so each may have costs of size 1."""
        sizes = np.full(self._prices.sizes.size, 1e-300)
        np.maximum.at(sizes, self._blocks, np.abs(costs[self._columns]))
        return np.asarray(costs[self._columns] / sizes[self._blocks])

    def _over(self, lower: Vector, reach: float) -> Callable[[Vector], LPSolution]:
        box = np.full(self._columns.size, reach)
        program = LinearProgram(self._matrix, lower, np.full(lower.size, np.inf), -box, box)
        return self._prices.lp.load(program, np.inf)

    def _at(self, t: Vector) -> Vector:
        found: Vector = self._origin + self._part @ t
        found[self._rows[found[self._rows] <= _ZERO * self._sizes]] = 0.0
        return found
