"""The multipliers that are stationary to within a band: the feasible set of the paper's LPs."""

import math

import numpy as np
from scipy import sparse

from degenopt.protocols import (
    Indices,
    Iterate,
    LinearProgram,
    Mask,
    Matrix,
    Vector,
    largest,
    nearly_dependent_rows,
)

_MANY_ROWS = 300  # active ones, above which only dependent rows enter the LP
_LARGEST_BLOCK = 1500  # of coupled rows that still do


class Band:
    """All λ̃ with |∇φ + g′ᵀλ̃| ≤ width, λ̃ ≥ 0 (free for equalities), and λ̃ = 0 off `support`.

    The width η^τ soon falls below an LP solver's tolerance. So the unknowns are
    v = (λ̃ − λ)/unit with unit = √width, which keeps both the width and a change of order one
    within a few digits of 1.

    A multiplier can move further than the band only if its gradient depends on others. In a large
    problem the rest are therefore held fixed, which leaves a far smaller LP. So is any coupled
    block of over 1,500 multipliers, whose LP would cost far more than the steps that it serves.
    """

    def __init__(self, iterate: Iterate, support: Mask, width: float) -> None:
        self._current = np.where(support, iterate.multipliers, 0.0)
        self.rows = np.flatnonzero(support)
        self.matrix: Matrix = iterate.jacobian[self.rows].T
        residual = iterate.gradient + iterate.transposed @ self._current
        if self.rows.size > _MANY_ROWS:
            gradients = sparse.csr_array(self.matrix.T)
            movable = _movable(gradients, width)
            touched = np.unique(gradients[movable].indices)
            self.rows, self.matrix = self.rows[movable], gradients[movable][:, touched].T
            residual = residual[touched]
        self.unit = math.sqrt(min(width, 1.0))
        self.origin = iterate.multipliers[self.rows]
        self.is_signed = ~iterate.form.is_equality[self.rows]
        self.size = max(1.0, largest(self._current))
        self.row_lower: Vector = (-width - residual) / self.unit
        self.row_upper: Vector = (width - residual) / self.unit

    def program(self, reach: float = np.inf, floor: float = 0.0) -> LinearProgram:
        """The band, with λ̃ ≥ `floor` and no multiplier moved by more than reach·max(1, ‖λ‖∞)."""
        upper = np.full(self.rows.size, reach * self.size / self.unit)
        lower = np.where(self.is_signed, (floor - self.origin) / self.unit, -upper)
        return LinearProgram(self.matrix, self.row_lower, self.row_upper, lower, upper)

    def multipliers(self, v: Vector) -> Vector:
        """λ̃, over all rows, from the unknowns."""
        values = self.origin + self.unit * v
        result = self._current.copy()
        result[self.rows] = np.where(self.is_signed, np.maximum(values, 0.0), values)
        return result


def _movable(gradients: sparse.csr_array, width: float) -> Indices:
    from scipy.sparse.csgraph import connected_components

    rows = np.flatnonzero(nearly_dependent_rows(gradients, min(width, 1e-6)))
    links = gradients[rows]
    graph = sparse.block_array([[None, links], [links.T, None]])
    blocks = connected_components(graph, directed=False)[1][: rows.size]
    return np.asarray(rows[np.bincount(blocks)[blocks] <= _LARGEST_BLOCK])
