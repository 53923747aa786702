"""The points of a finite difference for a whole Jacobian, and what their values show."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from degenopt._arrays import Indices, Matrix, Vector
from degenopt._model.differences import coloured

Batch = Callable[[list[Vector]], list[Vector]]


class Estimate(NamedTuple):
    """For each entry of a Jacobian, the slope and the second difference; for each column, h."""

    slopes: Vector
    second_differences: Vector | None
    steps: Vector


class Stencil:
    """Which entries a Jacobian has, and which variables can be moved together to find them."""

    def __init__(self, shape: tuple[int, int], pattern: Matrix | None = None) -> None:
        self.shape, self._is_dense = shape, pattern is None
        self.rows: Indices
        if pattern is None:
            self.rows, self.columns = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
            self._colours = np.arange(shape[1])
        else:
            by_column = sparse.csc_array(pattern != 0)
            self._colours = coloured(np.split(by_column.indices, by_column.indptr[1:-1]), shape[0])
            self.rows, self.columns = sparse.csr_array(by_column).tocoo().coords

    def matrix(self, entries: Vector) -> Matrix:
        if self._is_dense:
            return entries.reshape(self.shape).copy()
        return sparse.csr_array((entries, (self.rows, self.columns)), shape=self.shape)

    def most(self, entries: Vector) -> Vector:
        """The largest of each column's entries; NaN if one is."""
        result = np.zeros(self.shape[1])
        np.maximum.at(result, self.columns, entries)
        return result

    def slope_errors(self, of_rows: Vector, steps: Vector) -> Vector:
        """The error in each column's sum of slopes, from that in each row's differences."""
        sums = np.bincount(self.columns, of_rows[self.rows], self.shape[1])
        return np.asarray(sums / np.where(steps > 0, steps, np.inf))

    def estimate(
        self,
        batch: Batch,
        x: Vector,
        box: tuple[Vector, Vector],
        sizes: Vector,
        order: int,
        nearby: Estimate | None = None,
    ) -> Estimate:
        """To first or second order, within the box; the latter central where there is room.

        The second differences of a `nearby` estimate make the first order as good as the second.
        Where the function is undefined on one side the other is used, and then a shorter step.
        """
        lower, upper = box
        ahead, behind = upper - x, x - lower
        sizes = np.minimum(sizes, np.maximum(ahead, behind) / 2)
        usual = np.where(ahead >= behind, sizes, -sizes)
        has_room = np.minimum(ahead, behind) >= 2 * sizes
        first, second = usual, np.where(np.minimum(ahead, behind) >= sizes, -usual, 2 * usual)
        for retry in (usual, np.where(has_room, -usual, usual), usual / 1000, None):
            near, changes = self._changes(batch, x, np.clip(x + first, lower, upper))
            slopes, twice_differenced = changes / near, None
            if order == 2:
                far, others = self._changes(batch, x, np.clip(x + second, lower, upper))
                halves = (others / far - slopes) / np.where(far == near, np.inf, far - near)
                slopes, twice_differenced = slopes - halves * near, 2 * halves * near**2
            elif (
                nearby is not None and (twice_differenced := nearby.second_differences) is not None
            ):
                earlier = np.where(nearby.steps > 0, nearby.steps, np.inf)[self.columns]
                slopes = slopes - twice_differenced / (2 * earlier**2) * near
            is_undefined = ~np.isfinite(self.most(np.abs(slopes)))
            if retry is None or not is_undefined.any():
                break
            first = np.where(is_undefined, retry, first)
            second = np.where(is_undefined, 2 * retry, second)
        return Estimate(slopes, twice_differenced, np.abs(first))

    def _changes(self, batch: Batch, x: Vector, ends: Vector) -> tuple[Vector, Vector]:
        """For each entry, its variable's move and its row's change. No move counts as 1."""
        colours = np.unique(self._colours[ends != x])
        base, *values = batch([x, *(np.where(self._colours == it, ends, x) for it in colours)])
        changes = np.zeros((self._colours.max() + 1, self.shape[0]))
        changes[colours] = np.reshape(values, (colours.size, self.shape[0])) - base
        moves = (ends - x)[self.columns]
        found = np.where(moves != 0, changes[self._colours[self.columns], self.rows], 0.0)
        return np.where(moves != 0, moves, 1.0), found
