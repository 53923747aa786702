"""The multipliers that are stationary to within a band: the feasible set of the paper's LPs."""

import math

import numpy as np

from degenopt.protocols import Iterate, LinearProgram, Mask, Matrix, Vector, largest


class Band:
    """All λ̃ with |∇φ + g′ᵀλ̃| ≤ width, λ̃ ≥ 0 (free for equalities), and λ̃ = 0 off `support`.

    The width η^τ soon falls below an LP solver's tolerance. So the unknowns are
    v = (λ̃ − λ)/unit with unit = √width, which keeps both the width and a change of order one
    within a few digits of 1.
    """

    def __init__(self, iterate: Iterate, support: Mask, width: float) -> None:
        self.rows = np.flatnonzero(support)
        self.unit = math.sqrt(min(width, 1.0))
        self.origin = iterate.multipliers[self.rows]
        self.is_signed = ~iterate.form.is_equality[self.rows]
        self.size = max(1.0, largest(self.origin))
        self.matrix: Matrix = iterate.jacobian[self.rows].T
        residual = iterate.gradient + self.matrix @ self.origin
        self.row_lower: Vector = (-width - residual) / self.unit
        self.row_upper: Vector = (width - residual) / self.unit
        self._count = iterate.form.rows

    def program(self, reach: float = np.inf, floor: float = 0.0) -> LinearProgram:
        """The band, with λ̃ ≥ `floor` and no multiplier moved by more than reach·max(1, ‖λ‖∞)."""
        upper = np.full(self.rows.size, reach * self.size / self.unit)
        lower = np.where(self.is_signed, (floor - self.origin) / self.unit, -upper)
        return LinearProgram(self.matrix, self.row_lower, self.row_upper, lower, upper)

    def multipliers(self, v: Vector) -> Vector:
        """λ̃, over all rows, from the unknowns."""
        values = self.origin + self.unit * v
        result = np.zeros(self._count)
        result[self.rows] = np.where(self.is_signed, np.maximum(values, 0.0), values)
        return result
