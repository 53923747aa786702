"""One uniform view of constraints, ranges and bounds."""

from functools import cached_property

import numpy as np
from scipy import sparse

from degenopt._arrays import Matrix, Vector, dense, is_small, totals
from degenopt._model.problem import Problem


class StandardForm:
    """The problem as the paper states it: minimize φ(z) subject to g(z) ≤ 0, or = 0.

    Every finite limit becomes one row of g. The equalities come first, then the other
    constraints' limits, then the bounds. A fixed variable has no row; its derivatives are
    zero instead, so no step moves it.

    Attributes
    ----------
    rows, equalities, general
        The number of rows; of equalities; of rows that are not bounds.
    is_equality
        A mask of the rows whose multipliers are free in sign.
    source, factor, limit
        Row i is factor[i] · (v[source[i]] − limit[i]), where v is c(x) followed by x.
    objective_scale
        φ is this multiple of f, negative for a maximization.
    """

    def __init__(
        self,
        problem: Problem,
        objective_scale: float = 1.0,
        constraint_scales: Vector | None = None,
    ) -> None:
        self.problem, self.n = problem, problem.n
        self.objective_scale = -objective_scale if problem.maximize else objective_scale
        self.small = is_small(problem.n, problem.m)
        self.is_unscaled = objective_scale == 1.0 and constraint_scales is None
        m = problem.m
        self.lower = np.concatenate((problem.constraint_lower, problem.lower))
        self.upper = np.concatenate((problem.constraint_upper, problem.upper))
        equal = self.lower == self.upper
        self.fixed = equal[m:].nonzero()[0]

        sides = np.empty((equal.size, 2))  # flattened: each entry's upper limit, then its lower
        sides[:, 0], sides[:, 1] = self.upper, self.lower
        sides[equal] = np.inf
        equalities = equal[:m].nonzero()[0]
        chosen = np.concatenate((2 * equalities, np.isfinite(sides.ravel()).nonzero()[0]))
        self.source, is_lower = np.divmod(chosen, 2)
        self.limit = np.where(is_lower, self.lower[self.source], self.upper[self.source])
        self.factor = 1.0 - 2.0 * is_lower

        self.rows, self.equalities = chosen.size, equalities.size
        self.general = k = int(np.count_nonzero(self.source < m))
        self.is_equality = np.arange(self.rows) < self.equalities
        self.bound_variables, self.bound_signs = self.source[k:] - m, self.factor[k:]
        if constraint_scales is not None:
            self.factor[:k] *= constraint_scales[self.source[:k]]
        self.limit_sizes = np.maximum(1.0, np.abs(self.factor * self.limit))

        if self.small:
            self._bound_rows: Matrix = np.zeros((self.rows, self.n))
            self._bound_rows[np.arange(k, self.rows), self.bound_variables] = self.bound_signs
        else:
            layout = self.bound_signs, self.bound_variables, np.arange(self.rows - k + 1)
            self._bound_rows = sparse.csr_array(layout, shape=(self.rows - k, self.n))

    @cached_property
    def names(self) -> list[str]:
        """The name of the constraint or variable behind each row."""
        names = self.problem.constraint_names + self.problem.variable_names
        return [names[source] for source in self.source.tolist()]

    def gradient(self, raw: Vector) -> Vector:
        """∇φ from ∇f."""
        result = self.objective_scale * raw
        result[self.fixed] = 0.0
        return result

    def jacobian(self, raw: Matrix) -> Matrix:
        """g′ from c′."""
        k = self.general
        if self.small:
            result = self._bound_rows.copy()
            np.multiply(dense(raw).take(self.source[:k], 0), self.factor[:k, None], result[:k])
        else:
            general = sparse.csr_array(raw)[self.source[:k]]
            general.data *= np.repeat(self.factor[:k], np.diff(general.indptr))
            result = sparse.vstack((general, self._bound_rows), format="csr")
        if self.fixed.size:
            self._clear_fixed(result, rows_too=False)
        return result

    def hessian(self, x: Vector, multipliers: Vector) -> Matrix:
        """The Hessian of φ + λ·g."""
        k, scale = self.general, self.objective_scale
        y = totals(self.source[:k], multipliers[:k] * self.factor[:k], self.problem.m)
        raw = self.problem.hessian(x, y / scale)
        result = dense(raw) if self.small else sparse.csr_array(raw)
        if scale != 1.0:
            result *= scale
        if self.fixed.size:
            self._clear_fixed(result, rows_too=True)
        return result

    def _clear_fixed(self, matrix: Matrix, rows_too: bool) -> None:
        if isinstance(matrix, np.ndarray):
            matrix[:, self.fixed] = 0.0
            if rows_too:
                matrix[self.fixed] = 0.0
        else:
            is_fixed = self.problem.lower == self.problem.upper
            matrix.data[is_fixed[matrix.indices]] = 0.0
            if rows_too:
                matrix.data[np.repeat(is_fixed, np.diff(matrix.indptr))] = 0.0

    def to_user(self, multipliers: Vector) -> Vector:
        """The user's multipliers, y followed by z, from λ."""
        stacked = totals(self.source, multipliers * self.factor, self.lower.size)
        return stacked / abs(self.objective_scale)

    def from_user(self, stacked: Vector) -> Vector:
        """λ from y followed by z. A multiplier whose sign matches no limit is dropped."""
        multipliers = stacked[self.source] * abs(self.objective_scale) / self.factor
        return np.where(self.is_equality, multipliers, np.maximum(multipliers, 0.0))
